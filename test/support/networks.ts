import { onTestFinished } from 'vitest';
import { proxyCluster, startProxy } from '../../scripts/cluster/index.js';
import { newRedis, readyCluster, untilState } from './clients.js';

export async function newProxy(server) {
  const proxy = await startProxy(server);
  onTestFinished(() => proxy.close());
  return proxy;
}

/** A client of a standalone server, with a network between them that the test can cut and mend. */
export async function redisBehindProxy(server, options = {}) {
  const proxy = await newProxy(server);
  const client = newRedis(proxy, options);
  await client.ready();
  return {
    client,
    proxy,
    async cut() {
      proxy.refuse();
      await untilState(client, 'any', 'degraded');
    },
    async mend() {
      await proxy.restore();
      await client.whenSynced({ timeout: 20_000 });
    },
  };
}

export async function clusterBehindProxies(cluster, options = {}) {
  const network = await proxyCluster(cluster);
  onTestFinished(() => network.close());
  return { network, client: await readyCluster(network, { natMap: network.natMap, ...options }) };
}

/** How many times a node has run a command since its statistics were last reset. */
export async function callsOf(node, command) {
  const stats = await node.call('INFO', 'commandstats');
  return Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
}
