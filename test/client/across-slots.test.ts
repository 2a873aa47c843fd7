import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { A, B, C, untilState, useCluster } from '../support/clients.js';
import {
  askOwner,
  callsOf,
  failureOf,
  MASTERS_ONLY,
  moveAway,
  otherMaster,
  patientCluster,
  proxied,
  spareTag,
} from '../support/healthy.js';

const context = useCluster(MASTERS_ONLY);
const KEYS = Array.from({ length: 300 }, (_, index) => `key:${index}`);
const fill = (client) => client.mset(KEYS.flatMap((key) => [key, key]));

/** A client, and a way to cut it off from the second master. */
async function withCuttableB(options = {}) {
  const network = await proxied(context.cluster);
  const client = await patientCluster(network, { natMap: network.natMap, ...options });
  const proxy = network.proxyOf(context.cluster.nodes[1]);
  const cut = () => {
    proxy.refuse();
    return untilState(client, B, 'degraded');
  };
  const mend = () => proxy.restore().then(() => client.whenSynced({ timeout: 30_000 }));
  return { client, cut, mend };
}

describe('commands that split', () => {
  it('keep order and duplicates', async () => {
    const client = await patientCluster(context.cluster);
    expect(await client.mset(C, 'old', A, 'a', B, 'é', C, 'c')).toBe('OK');
    expect(await client.mget(C, A, 'none', C, B, A)).toEqual(['c', 'a', null, 'c', 'é', 'a']);
    expect(await client.mgetBuffer(B, A)).toEqual([Buffer.from('é'), Buffer.from('a')]);
    expect([await client.exists(A, B, A, 'none'), await client.touch(A, B, 'none')]).toEqual([3, 2]);
    expect([await client.del(A, B, A), await client.unlink(C, A)]).toEqual([2, 1]);
    await fill(client);
    expect(await context.cluster.connect().get('key:7')).toBe('key:7');
    expect(await client.mget(KEYS)).toEqual(KEYS);
  });

  it('span healthy and degraded slots', async () => {
    const { client, cut, mend } = await withCuttableB();
    await cut();
    await client.mset(A, 'a', B, 'b', `${B}2`, 'b2', `${B}3`, 'b3', C, 'c');
    expect(await client.mget(B, A, B, C)).toEqual(['b', 'a', 'b', 'c']);
    expect([await client.exists(A, B, B), await client.touch(B, C)]).toEqual([3, 2]);
    expect([await client.del(A, `${B}2`), await client.unlink(C, `${B}3`)]).toEqual([2, 2]);
    await mend();
    expect(await askOwner(context.cluster, 'MGET', B, `${B}2`, `${B}3`)).toEqual(['b', null, null]);
  });

  it('say which keys went through when a part fails', async () => {
    const { client, cut } = await withCuttableB({ keyPrefix: 'app:' });
    await cut();
    const error = await failureOf(client.withOptions({ fallback: false }).mset(A, 1, B, 2, C, 3));
    expect(error).toMatchObject({ code: 'SLOT_UNAVAILABLE', appliedKeys: [A, C], failedKeys: [B], slot: 6000 });
  });

  it('send nothing when they cannot be split safely', async () => {
    const client = await patientCluster(context.cluster);
    const calls = [
      client.msetnx(A, 1, B, 2),
      client.rename(A, B),
      client.sunion(A, B),
      client.blpop(A, B, 0),
      client.watch(A, B),
      client.eval('return 1', 2, A, B),
      client.multi().set(A, 1).set(B, 2).exec(),
      client.multi().mget(A, B).exec(),
    ];
    for (const error of await Promise.all(calls.map(failureOf))) expect(error.code).toBe('CROSSSLOT');
    await expect(client.mset(A, 1, B)).rejects.toThrow('wrong number of arguments');
    expect([client.stats().counters.redisCalls, await client.exists(A, B)]).toEqual([0, 0]);
  });
});

describe('pipelines', () => {
  it('span nodes, with each result in its place', async () => {
    const client = await patientCluster(context.cluster);
    const results = await client.pipeline().set(A, 'a').incr(B).incr(A).rename(A, B).mget(A, B).ping().exec();
    const outcomes = results.map(([error, value]) => error?.message.split(' ')[0] ?? value);
    expect(outcomes).toEqual(['OK', 1, 'ERR', 'CROSSSLOT', ['a', '1'], 'PONG']);
  });

  it('redirect each command alone, and repeat none', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { slotsRefreshInterval: 0 });
    const [moved, migrating] = [spareTag(), spareTag()];
    await client.set(`${migrating}stays`, 0);
    await moveAway(cluster, moved);
    const migration = await cluster.beginMigration(slot(migrating), await otherMaster(cluster, migrating));
    const keys = [A, moved, `${migrating}new`, `${migrating}stays`, C];
    const results = await client.pipeline([...keys, ...keys].map((key) => ['incr', key])).exec();
    expect(results).toEqual([...keys.map(() => [null, 1]), ...keys.map(() => [null, 2])]);
    expect(client.stats().counters).toMatchObject({ moved: 2, ask: 2 });
    await migration.finish();
  });
});

describe('transactions', () => {
  it('follow MOVED and ASK as a whole', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { slotsRefreshInterval: 0 });
    const tag = spareTag();
    const run = async () => (await client.multi().incr(tag).incr(tag).exec()).map(([, value]) => value);
    const migration = await cluster.beginMigration(slot(tag), await otherMaster(cluster, tag));
    expect(await run()).toEqual([1, 2]);
    await migration.finish();
    expect(await run()).toEqual([3, 4]);
    expect(client.stats().counters).toMatchObject({ moved: 1, ask: 1 });
  });

  it('refuse a command that would reach one master only', async () => {
    const client = await patientCluster(context.cluster);
    await expect(client.multi().set(A, 1).flushall().exec()).rejects.toMatchObject({ code: 'INVALID_VALUE' });
    expect(await client.exists(A)).toBe(0);
  });

  it('with WATCH, lose no update among contending handles', async () => {
    const client = await patientCluster(context.cluster);
    const addFive = async (dedicated) => {
      const handle = client.bindKeys([A], { dedicated });
      for (let added = 0, tries = 0; added < 5 && tries < 1000; tries++) {
        await handle.watch(A);
        const next = Number(await handle.get(A)) + 1;
        if (await handle.multi().set(A, next).exec()) added++;
      }
      await handle.close();
    };
    await Promise.all([true, true, false, false].map(addFive));
    expect(await askOwner(context.cluster, 'GET', A)).toBe('20');
  });

  it("keep a WATCH through other callers' transactions, and end it at UNWATCH", async () => {
    const client = await patientCluster(context.cluster);
    await client.watch(A);
    await client.bindKeys(A).multi().incr(A).exec();
    expect(await client.multi().incr(A).exec()).toBeNull();
    await client.watch(A);
    await client.incr(A);
    await client.unwatch();
    expect(await client.multi().incr(A).exec()).toEqual([[null, 3]]);
  });

  it.each([false, true])('abort when the connection is lost after WATCH (dedicated: %s)', async (dedicated) => {
    const client = await patientCluster(context.cluster);
    const handle = dedicated ? client.bindKeys([A], { dedicated }) : client;
    const [master] = context.cluster.nodes;
    await handle.watch(A);
    const [, id] = /^id=(\d+) .* cmd=watch /m.exec(await master.call('CLIENT', 'LIST'));
    await master.call('CLIENT', 'KILL', 'ID', id);
    await waitFor(() => client.stats().nodes.every(({ connections }) => connections === 1));
    await handle.get(A);
    expect(await handle.multi().incr(A).exec()).toBeNull();
    expect(await handle.multi().incr(A).exec()).toEqual([[null, 1]]);
  });

  it('abort when the slot moves after WATCH', async () => {
    const client = await patientCluster(context.cluster);
    const key = spareTag();
    await client.watch(key);
    await moveAway(context.cluster, key);
    expect(await client.multi().incr(key).exec()).toBeNull();
    expect(await client.exists(key)).toBe(0);
  });
});

describe('commands for every master', () => {
  it('list, count and flush', async () => {
    const client = await patientCluster(context.cluster);
    await fill(client);
    expect((await client.keys('key:*')).sort()).toEqual(KEYS.toSorted());
    expect([await client.dbsize(), await client.flushall()]).toEqual([300, 'OK']);
    expect(await Promise.all(context.cluster.nodes.map((node) => node.call('DBSIZE')))).toEqual([0, 0, 0]);
  });

  it("scan with a string cursor that ends at '0'", async () => {
    const client = await patientCluster(context.cluster);
    await fill(client);
    await client.sadd('key:set', 1);
    await askOwner(context.cluster, 'SET', '__rcf:mark', 1);
    const found = new Set();
    let cursor = '0';
    do {
      const [next, keys] = await client.scan(cursor, 'COUNT', 40, 'TYPE', 'string');
      expect(next).toBeTypeOf('string');
      for (const key of keys) found.add(key);
      cursor = next;
    } while (cursor !== '0');
    expect(found).toEqual(new Set(KEYS));
    const streamed = (await client.scanStream({ match: 'key:29?' }).toArray()).flat();
    expect(new Set(streamed)).toEqual(new Set(KEYS.slice(290)));
    expect((await client.scanBufferStream({ type: 'set' }).toArray()).flat()).toEqual([Buffer.from('key:set')]);
    await expect(client.scan('17')).rejects.toThrow('invalid cursor');
    expect(['scanIterator', 'masters'].filter((name) => name in client)).toEqual([]);
  });

  it('keep their place behind calls that are held back', async () => {
    const client = await patientCluster(context.cluster);
    // The SET waits for the MSET, which a migration could bounce.
    const writes = () => client.pipeline().mset(`${A}1`, 1, `${A}2`, 2).del(`${A}1`).set(`${A}3`, 3).set(`${A}2`, 4);
    await writes().flushall().set(B, 'after').exec();
    expect(await client.keys('*')).toEqual([B]);
    expect((await writes().dbsize().exec()).at(-1)).toEqual([null, 3]);
  });

  it('flush nothing while a master is away', async () => {
    const { client, cut } = await withCuttableB();
    await client.set(A, 1);
    await cut();
    for (const call of [client.flushall(), client.dbsize()].map(failureOf))
      expect((await call).code).toBe('SLOT_UNAVAILABLE');
    expect(await askOwner(context.cluster, 'GET', A)).toBe('1');
  });

  it('load a script everywhere, and know when it is flushed', async () => {
    const client = await patientCluster(context.cluster);
    const sha = await client.script('LOAD', 'return "é"');
    for (const node of context.cluster.nodes) expect(await node.call('SCRIPT', 'EXISTS', sha)).toEqual([1]);
    expect(await client.script('EXISTS', sha, 'f'.repeat(40))).toEqual([1, 0]);
    await client.script('FLUSH');
    await expect(client.evalsha(sha, 1, B)).rejects.toThrow('NOSCRIPT');
    await expect(client.script('LOAD', 'not lua')).rejects.toThrow('compiling');
  });

  it('load a script while a master is away, and run it there later', async () => {
    const { client, cut, mend } = await withCuttableB();
    await cut();
    const sha = await client.script('LOAD', 'return redis.call("incr", KEYS[1])');
    await expect(client.evalsha(sha, 1, B)).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
    await mend();
    expect(await client.evalsha(sha, 1, B)).toBe(1);
  });

  it('send a script by hash once a node has it, and again after someone flushed it', async () => {
    const client = await patientCluster(context.cluster);
    const [master] = context.cluster.nodes;
    client.defineCommand('bump', { lua: 'return redis.call("incrby", KEYS[1], 1)', numberOfKeys: 1 });
    await client.bump(A);
    const sources = await callsOf(master, 'eval');
    await client.bump(A);
    expect(await callsOf(master, 'eval')).toBe(sources);
    await master.call('SCRIPT', 'FLUSH');
    expect(await Promise.all([client.bump(A), client.bump(A)])).toEqual([3, 4]);
  });
});
