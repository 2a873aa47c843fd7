import { expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import { A, readyCluster, untilState, useCluster } from '../../support/clients.js';
import { callsOf, clusterBehindProxies } from '../../support/networks.js';

const context = useCluster({ failover: false, nodeTimeout: 5000 });
const options = { memory: { serveReads: true } };
const key = `${A}k`;

/** Reads the key until memory answers. */
async function warm(client, expected) {
  await waitFor(async () => {
    const before = client.stats().counters.memoryCalls;
    return (await client.get(key)) === expected && client.stats().counters.memoryCalls > before;
  });
}

async function setUp(connect = async () => ({ client: await readyCluster(context.cluster, options) })) {
  const master = await context.cluster.masterOf(slot(key));
  const connected = await connect();
  await master.call('SET', key, 'one');
  await warm(connected.client, 'one');
  return { ...connected, master };
}

it("answers from memory until someone else's write invalidates the key", async () => {
  const { client, master } = await setUp();
  const before = await callsOf(master, 'get');
  for (let read = 0; read < 100; read++) expect(await client.get(key)).toBe('one');
  expect(await callsOf(master, 'get')).toBe(before);
  await master.call('SET', key, 'two');
  await warm(client, 'two');
});

it('serves the known part of a hash, and asks Redis for the rest', async () => {
  const { client, master } = await setUp();
  await master.call('HSET', `${A}h`, 'a', 1, 'b', 2);
  await client.hget(`${A}h`, 'a');
  const before = await callsOf(master, 'hget');
  expect([await client.hget(`${A}h`, 'a'), await client.hget(`${A}h`, 'b')]).toEqual(['1', '2']);
  expect(await callsOf(master, 'hget')).toBe(before + 1);
});

it("reads the caller's own writes, awaited or not", async () => {
  const { client } = await setUp();
  for (let round = 0; round < 100; round++) {
    const [, , value] = await Promise.all([client.get(key), client.set(key, `a${round}`), client.get(key)]);
    expect(value).toBe(`a${round}`);
    await client.multi().set(key, `b${round}`).set(`${A}other`, 1).exec();
    expect(await client.get(key)).toBe(`b${round}`);
    await client.eval("redis.call('SET', KEYS[1], ARGV[1])", 1, key, `c${round}`);
    expect(await client.get(key)).toBe(`c${round}`);
  }
});

it('is never left with a stale value when invalidations race with replies', async () => {
  const { client, master } = await setUp();
  for (let round = 0; round < 200; round++) {
    await Promise.all([
      master.call('SET', key, 'racing'),
      client.get(key),
      master.call('SET', key, round),
      client.get(key),
    ]);
    // The PING's reply comes behind every invalidation that Redis has sent so far.
    await client.bindKeys(key).ping();
    expect(await client.get(key)).toBe(`${round}`);
  }
});

it('lets invalidations in under a caller that does nothing but read', async () => {
  const { client, master } = await setUp();
  const write = master.call('SET', key, 'two');
  let value = 'one';
  for (let reads = 0; value === 'one' && reads < 5e7; reads++) value = await client.get(key);
  expect(value).toBe('two');
  await write;
});

it('trusts nothing that was tracked on a lost connection', async () => {
  const { client, master, network } = await setUp(() => clusterBehindProxies(context.cluster, options));
  await network.proxyOf(master).blackhole();
  await master.call('SET', key, 'two');
  await untilState(client, key, 'degraded');
  network.proxyOf(master).resetConnections();
  await network.proxyOf(master).restore();
  await client.whenSynced();
  expect(await client.get(key)).toBe('two');
  await warm(client, 'two');
});

it('follows FLUSHALL and expiry', async () => {
  const { client, master } = await setUp();
  await master.call('FLUSHALL');
  await waitFor(async () => (await client.get(key)) === null);
  await master.call('SET', key, 'again');
  await warm(client, 'again');
  expect((await client.pipeline().flushall().get(key).exec())[1]).toEqual([null, null]);

  // With active expiry off, no invalidation comes: the deadline alone must do.
  await master.call('DEBUG', 'SET-ACTIVE-EXPIRE', 0);
  await master.call('SET', key, 'brief', 'PX', 700);
  await warm(client, 'brief');
  await waitFor(async () => (await client.get(key)) === null);
  await master.call('DEBUG', 'SET-ACTIVE-EXPIRE', 1);
});

it('follows a slot move', async () => {
  const { cluster } = context;
  const { client, master } = await setUp();
  const target = (await cluster.masters()).find((node) => node !== master);
  await cluster.moveSlot(slot(key), target);
  await target.call('SET', key, 'two');
  await warm(client, 'two');
  await target.call('SET', key, 'three');
  await warm(client, 'three');
  await cluster.moveSlot(slot(key), master);
});

it('follows a failover', async () => {
  const { cluster } = context;
  const { client, master } = await setUp();
  const [replica] = await cluster.replicasOf(master);
  await cluster.failover(replica);
  await replica.call('SET', key, 'two');
  await warm(client, 'two');
  await replica.call('SET', key, 'three');
  await warm(client, 'three');
});
