import { type LocalCluster, type LocalClusterOptions, launchCluster } from '../../src/testing/servers/local-cluster.js';
import type { LocalNode } from '../../src/testing/servers/local-node.js';
import { nativeRunner } from '../../src/testing/servers/runner.js';
import { type Launch, type ServerOptions, startNodes } from '../../src/testing/servers/start-nodes.js';
import { dockerRunner } from './docker-runner.js';
import { findRedis } from './find-redis.js';

/** The testing kit needs an installed server. Here one may also come from Debian's packages, or from Docker. */
const launch: Launch = async (ports, { tls, host }) => {
  const redis = await findRedis();
  if (redis !== 'docker') return nativeRunner(redis);
  if (tls || host === '::1') {
    throw new Error('Servers in Docker offer neither TLS nor IPv6. Install redis-server, or name one in REDIS_SERVER.');
  }
  return dockerRunner(ports);
};

/** Starts a real cluster on free loopback ports, and resolves when every node agrees on the map. */
export function startCluster(options: LocalClusterOptions = {}): Promise<LocalCluster> {
  return launchCluster(options, launch);
}

/** Starts one standalone server on a free loopback port. */
export async function startServer(options: ServerOptions = {}): Promise<LocalNode> {
  const [node] = await startNodes(1, options, launch);
  return node as LocalNode;
}
