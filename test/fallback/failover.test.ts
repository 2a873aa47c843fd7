import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { A, killMaster, newCluster, readyCluster, record, untilState, useCluster } from '../support/clients.js';
import { callsOf, clusterBehindProxies } from '../support/networks.js';
import { hasFeature } from '../support/server.js';

// Replicas are promoted by hand, so that each test decides how long the outage lasts.
const context = useCluster({ failover: false });

async function shardOf(key) {
  const master = await context.cluster.masterOf(slot(key));
  const [replica] = await context.cluster.replicasOf(master);
  return { master, replica };
}

async function replicate(master, ...commands) {
  for (const command of commands) await master.call(...command);
  await waitFor(async () => (await master.call('WAIT', 1, 1000)) === 1);
}

describe('a dead master with a live replica', () => {
  it('reads keys that it never saw from the replica, and counts on from the true value', async () => {
    const { master, replica } = await shardOf(A);
    await replicate(
      master,
      ['SET', `${A}count`, 41, 'EX', 1000],
      ['HSET', `${A}user`, 'name', 'Ada', 'visits', 1],
      ['RPUSH', `${A}list`, 'a'],
      ['ZADD', `${A}ranks`, 1.5, 'a'],
    );
    const client = await readyCluster(context.cluster, { fallback: { unknownKeys: 'reject' } });
    const topology = record(client, 'topology');
    await killMaster(context.cluster, client, A);

    expect(await client.get(`${A}count`)).toBe('41');
    expect(await client.get(`${A}absent`)).toBeNull();
    expect(await client.incr(`${A}count`)).toBe(42);
    expect(await client.ttl(`${A}count`)).toBeGreaterThan(900);
    expect(await client.hincrby(`${A}user`, 'visits', 1)).toBe(2);
    expect(await client.hgetall(`${A}user`)).toEqual({ name: 'Ada', visits: '2' });
    expect(await client.rpush(`${A}list`, 'b')).toBe(2);
    expect(await client.zincrby(`${A}ranks`, 1, 'a')).toBe('2.5');
    expect(await client.withOptions({ readFrom: 'replica' }).get(`${A}count`)).toBe('42');
    await expect(client.lpush(`${A}user`, 'x')).rejects.toThrow('WRONGTYPE');

    await context.cluster.failover(replica, 'takeover');
    await client.whenSynced({ timeout: 20_000 });
    expect(await replica.call('GET', `${A}count`)).toBe('42');
    expect(await replica.call('TTL', `${A}count`)).toBeGreaterThan(900);
    expect(await replica.call('LRANGE', `${A}list`, 0, -1)).toEqual(['a', 'b']);
    expect(topology.at(-1).after.map((shard) => shard.master)).toContain(replica.address);
  });

  it('asks the replica for the field that it needs of a base above limits.baseValueBytes', async () => {
    const { master } = await shardOf(A);
    await replicate(master, ['HSET', `${A}big`, 'n', 5, 'blob', 'x'.repeat(5000)]);
    const options = { limits: { baseValueBytes: 1000 }, fallback: { unknownKeys: 'reject' } };
    const client = await readyCluster(context.cluster, options);
    await killMaster(context.cluster, client, A);
    expect(await client.hget(`${A}big`, 'n')).toBe('5');
    expect(await client.hincrby(`${A}big`, 'n', 1)).toBe(6);
  });

  it('takes a MOVED to the dead master for an outage, not a redirect loop', async () => {
    const { cluster } = context;
    const { master } = await shardOf(A);
    const other = (await cluster.masters()).find((node) => node !== master);
    const client = await readyCluster(cluster, { slotsRefreshInterval: 0, fallback: { checkInterval: 5000 } });
    const key = Array.from({ length: 50 }, (_, index) => `k${index}`).find(
      (name) => client.slots[slot(name)][0] === other.address,
    );
    await cluster.moveSlot(slot(key), master);
    await master.freeze();
    expect(await client.set(key, 'v')).toBe('OK');
    expect(client.slotState(slot(key))).toBe('degraded');
    expect(client.stats().counters.moved).toBe(1);
    await master.thaw();
    await client.whenSynced();
    expect(await master.call('GET', key)).toBe('v');
    await cluster.moveSlot(slot(key), other);
  });
});

describe('a client that is cut off from a master', () => {
  it('never counts a half-replayed backlog twice when it reads a base again', async () => {
    const { master, replica } = await shardOf(A);
    await replicate(master, ['SET', `${A}n`, 100]);
    // With no room in memory, every call reads the base again.
    const options = { memory: { maxBytes: 1 }, fallback: { timeout: 5000 } };
    const { client, network } = await clusterBehindProxies(context.cluster, options);
    const proxy = network.proxyOf(master);
    proxy.refuse();
    await untilState(client, A, 'degraded');
    for (let expected = 101; expected <= 105; expected++) expect(await client.incr(`${A}n`)).toBe(expected);

    // The batch is applied, and the link is lost while the client waits for the frozen replica to confirm it.
    await replica.freeze();
    await proxy.restore();
    await waitFor(async () => (await master.call('GET', `${A}n`)) === '105');
    expect(await client.get(`${A}n`)).toBe('105');
    proxy.refuse();
    await untilState(client, A, 'degraded');
    await replica.thaw();
    await replicate(master, ['SET', `${A}other`, 1]);
    expect(client.stats().pending.writes).toBe(5);
    expect(await client.incr(`${A}n`)).toBe(106);

    await proxy.restore();
    await client.whenSynced();
    expect(await master.call('GET', `${A}n`)).toBe('106');
  });

  it.each([
    [1, true],
    [0, false],
  ])('with waitForReplicas %i, waits for a replica before dropping a batch: %s', async (waitForReplicas, waits) => {
    const { master } = await shardOf(A);
    const { client, network } = await clusterBehindProxies(context.cluster, { fallback: { waitForReplicas } });
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    await client.incr(`${A}n`);
    const before = await callsOf(master, 'wait');
    await network.proxyOf(master).restore();
    await client.whenSynced();
    expect((await callsOf(master, 'wait')) > before).toBe(waits);
  });

  it('keeps a batch that a master took without knowing that it had been replaced', async () => {
    const { master, replica } = await shardOf(A);
    const { client, network } = await clusterBehindProxies(context.cluster, { fallback: { timeout: 200 } });
    const problems = record(client, 'backgroundError');
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    await client.incr(`${A}n`);

    // The others drop the PONG that announces the takeover, and so learn of it only from the next routine PING.
    // Redis 6 has no such filter, and there the news races the replay.
    const others = (await hasFeature(master, 'redis70'))
      ? context.cluster.nodes.filter((node) => node !== replica)
      : [];
    const filter = (type) => Promise.all(others.map((node) => node.call('DEBUG', 'DROP-CLUSTER-PACKET-FILTER', type)));
    await filter(1);
    await replica.call('CLUSTER', 'FAILOVER', 'TAKEOVER');
    await network.proxyOf(master).restore();
    await waitFor(
      () => problems.some(({ error }) => error.message.includes('taken its place')) || !client.stats().pending.writes,
    );
    await filter(-1);
    await client.whenSynced({ timeout: 20_000 });
    expect(await replica.call('GET', `${A}n`)).toBe('1');
  });

  it('bounds the wait for a replica that has frozen, and says so', async () => {
    const { master, replica } = await shardOf(A);
    const { client, network } = await clusterBehindProxies(context.cluster);
    const problems = record(client, 'backgroundError');
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    await client.set(`${A}k`, 'v');
    await replica.freeze();
    await network.proxyOf(master).restore();
    await client.whenSynced({ timeout: 10_000 });
    expect(problems.map(({ error }) => error.message).join()).toContain('Only 0 of 1 replicas');
  });
});

describe('a cluster that fails over by itself', () => {
  const automatic = useCluster({ nodeTimeout: 1000 });

  it("with inDoubt 'dedupe', gives no error and exact counts when a master dies under load", async () => {
    const { cluster } = automatic;
    const client = newCluster(cluster, { fallback: { inDoubt: 'dedupe' } });
    const master = await cluster.masterOf(slot(A));
    const [replica] = await cluster.replicasOf(master);
    const keys = Array.from({ length: 40 }, (_, index) => `counter${index}`);
    const counts = keys.map(() => 0);
    let running = true;
    const writers = keys.map(async (key, index) => {
      while (running && counts[index] < 1e6) {
        await client.incr(key);
        counts[index]++;
      }
    });
    await waitFor(() => counts.every((count) => count > 20));
    // Redis sends to its replicas before it replies, so a master that is stopped first loses nothing it acknowledged.
    await master.freeze();
    await untilState(client, A, 'degraded');
    await master.kill();
    await waitFor(async () => (await replica.call('ROLE'))[0] === 'master', { timeout: 30_000 });
    await client.whenSynced({ timeout: 20_000 });
    running = false;
    await Promise.all(writers);
    const check = cluster.connect();
    expect(await Promise.all(keys.map(async (key) => Number(await check.get(key))))).toEqual(counts);
  });
});
