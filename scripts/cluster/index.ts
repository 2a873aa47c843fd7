export { type LocalCluster, type LocalClusterOptions, type Migration, startCluster } from './local-cluster.js';
export type { LocalNode } from './local-node.js';
export { type Endpoint, type FaultProxy, type ProxiedCluster, proxyCluster, startProxy } from './proxy.js';
export { killOnExit, temporaryFolder } from './reaper.js';
export { type ServerOptions, startServer } from './start-nodes.js';
export { waitFor } from './wait-for.js';
