import { once } from 'node:events';
import { connect } from 'node:tls';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { type LocalCluster, proxyCluster, startCluster, startServer } from '../../scripts/cluster/index.js';

describe('a local cluster', () => {
  let cluster: LocalCluster;
  beforeAll(async () => {
    cluster = await startCluster({ failover: false });
  });
  afterAll(() => cluster?.stop());

  test('starts with every replica listed by every node', async () => {
    for (const node of cluster.nodes) {
      const slots = await node.call('CLUSTER', 'SLOTS');
      expect(slots.map(([first, last, ...nodes]) => [first, last, nodes.length])).toEqual([
        [0, 5460, 2],
        [5461, 10922, 2],
        [10923, 16383, 2],
      ]);
    }
  });

  test('is reachable through proxies', async () => {
    const proxied = await proxyCluster(cluster);
    const client = cluster.connect({ natMap: proxied.natMap });
    expect(await client.set('a', '1')).toBe('OK');
    const ports = client.nodes().map((node) => node.options.port);
    expect(ports.sort()).toEqual(cluster.nodes.map((node) => proxied.proxyOf(node).port).sort());
    client.disconnect();
    await proxied.close();
  });

  test('migrates a slot key by key', async () => {
    const [source, target] = await cluster.masters();
    const slot = await source.call('CLUSTER', 'KEYSLOT', 'b');
    await source.call('MSET', '{b}1', 'one', '{b}2', 'two');
    const migration = await cluster.beginMigration(slot, target);
    await migration.moveKeys(['{b}1']);
    await expect(source.call('GET', '{b}1')).rejects.toThrow(/^ASK/);
    expect(await source.call('GET', '{b}2')).toBe('two');
    await migration.finish();
    expect(await cluster.masterOf(slot)).toBe(target);
    expect(await target.call('MGET', '{b}1', '{b}2')).toEqual(['one', 'two']);
  });

  test('promotes the replica of a dead master, and heals', async () => {
    const master = await cluster.masterOf(0);
    const [replica] = await cluster.replicasOf(master);
    await master.kill();
    expect(await cluster.masterOf(0)).toBe(master);
    await cluster.failover(replica, 'force');
    expect(await cluster.masterOf(0)).toBe(replica);
    await cluster.nodes[4].freeze();
    await cluster.heal();
    expect(await cluster.replicasOf(replica)).toEqual([master]);
  });
});

test('a cluster serves TLS with a password on IPv6, under the name localhost only', async () => {
  const cluster = await startCluster({ masters: 1, tls: true, password: 'a "b" c', host: '::1' });
  onTestFinished(() => cluster.stop());
  expect(await cluster.connect().set('a', '1')).toBe('OK');
  const [error] = await once(connect({ ...cluster.startupNodes[0], ca: cluster.ca }), 'error');
  expect(error.code).toBe('ERR_TLS_CERT_ALTNAME_INVALID');
});

test('a killed server restarts with what it acknowledged, or empty on request', async () => {
  const server = await startServer();
  onTestFinished(() => server.stop());
  await server.call('SET', 'a', '1');
  await server.kill();
  expect(server.running).toBe(false);
  await expect(server.call('INCR', 'a')).rejects.toThrow('not running');
  await server.restart();
  expect(await server.call('GET', 'a')).toBe('1');
  await server.restart({ empty: true });
  expect(await server.call('GET', 'a')).toBeNull();
});

test('a server that cannot start says why', async () => {
  await expect(startServer({ config: { 'no-such-directive': '1' } })).rejects.toThrow('no-such-directive');
});
