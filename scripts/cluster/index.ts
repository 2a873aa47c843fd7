export type { LocalCluster, LocalClusterOptions, Migration } from '../../src/testing/servers/local-cluster.js';
export type { LocalNode } from '../../src/testing/servers/local-node.js';
export { killOnExit, temporaryFolder } from '../../src/testing/servers/reaper.js';
export type { ServerOptions } from '../../src/testing/servers/start-nodes.js';
export { waitFor } from '../../src/testing/servers/wait-for.js';
export { startCluster, startServer } from './launch.js';
export { type Endpoint, type FaultProxy, type ProxiedCluster, proxyCluster, startProxy } from './proxy.js';
