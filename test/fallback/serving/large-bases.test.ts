import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import { A, killMaster, readyCluster, untilState, useCluster } from '../../support/clients.js';
import { clusterBehindProxies } from '../../support/networks.js';
import {
  call,
  compareWith,
  countReadings,
  fill,
  numbered,
  SEED,
  small,
  strict,
  UNKNOWN,
} from '../../support/outgrown.js';

describe('with a live replica', () => {
  const context = useCluster({ masters: 2, replicas: 1, failover: false, nodeTimeout: 15_000 });

  async function cutOffMaster(options, fill) {
    const { cluster } = context;
    const { client, network } = await clusterBehindProxies(cluster, options);
    const master = await cluster.masterOf(slot(A));
    const [replica] = await cluster.replicasOf(master);
    await fill(master, client);
    await master.call('SET', `${A}filled`, 1);
    await waitFor(async () => (await replica.call('DBSIZE')) === (await master.call('DBSIZE')));
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    return { client, master, replica, network };
  }

  it('a base that is too large to fetch is still asked', async () => {
    const [set, hash, ranks, list, text] = ['set', 'hash', 'ranks', 'list', 'text'].map((name) => A + name);
    const options = { ...strict, limits: { baseValueBytes: 1000 }, memory: { maxBytes: 1_000_000 } };
    const { client } = await cutOffMaster(options, async (master) => {
      await master.call('SADD', set, ...numbered(30_000));
      await master.call('HSET', hash, ...numbered(30_000, (index) => [`m${index}`, index]));
      await master.call('ZADD', ranks, ...numbered(300, (index) => [index, `m${index}`]));
      await master.call('RPUSH', list, ...numbered(300));
      await master.call('SET', text, 'x'.repeat(5000), 'EX', 100);
    });
    const calls = [
      [['sadd', set, 'new'], 1],
      [['sismember', set, 'm7'], 1],
      [['scard', set], 30_001],
      [['sadd', set, 'm8', 'newer'], 1],
      [['srem', set, 'm9', 'never'], 1],
      [
        ['smismember', set, 'm9', 'm10', 'new', 'no'],
        [0, 1, 1, 0],
      ],
      [['scard', set], 30_001],
      [['hincrby', hash, 'm5', 10], 15],
      [['hdel', hash, 'm6'], 1],
      [
        ['hmget', hash, 'm5', 'm6', 'm7'],
        ['15', null, '7'],
      ],
      [['hlen', hash], 29_999],
      [['type', hash], 'hash'],
      [['zincrby', ranks, 1000, 'm1'], '1001'],
      [['zremrangebyscore', ranks, 10, 19], expect.any(Number)],
      [['zscore', ranks, 'm15'], null],
      [['zcard', ranks], 290],
      [
        ['zrange', ranks, -2, -1],
        ['m299', 'm1'],
      ],
      [['rpush', list, 'last'], 301],
      [['ltrim', list, 1, -1], 'OK'],
      [['llen', list], 300],
      [
        ['lrange', list, -2, -1],
        ['m299', 'last'],
      ],
      [['append', text, 'yz'], 5002],
      [['getrange', text, -3, -1], 'xyz'],
    ];
    for (const [[method, ...args], reply] of calls) expect(await client[method](...args), method).toEqual(reply);

    // Of these there is too much even for a command that needs it all.
    await expect(client.smembers(set)).rejects.toMatchObject(UNKNOWN);
    expect((await client.withOptions({ unknownKeys: 'miss' }).smembers(set)).sort()).toEqual(['m8', 'new', 'newer']);
    expect([await client.sismember(set, 'm11'), await client.scard(set)]).toEqual([1, 30_001]);
  });

  it('counts on in a large base once the members in use have outgrown memory too, with no reading', async () => {
    const options = { ...strict, limits: { baseValueBytes: 100 }, memory: { maxBytes: 30_000 } };
    const [hash, real] = [`${A}hash`, context.cluster.connect()];
    const fields = numbered(1500, (index) => [`m${index}`, index % 10 === 0 ? 'text' : index]);
    const { client, replica, network } = await cutOffMaster(options, (master) =>
      Promise.all([hash, `${A}real`].map((key) => master.call('HSET', key, ...fields))),
    );
    const both = async ([name, ...args]) => {
      const [ours, theirs] = await Promise.all([client[name](hash, ...args), real[name](`${A}real`, ...args)]);
      if (!/^h(set|del)$/.test(name)) expect(ours, `${name} ${args}`).toEqual(theirs);
    };
    await both(['hincrby', 'm1', 1]);
    const readings = countReadings();
    const any = fc.nat(2000).map((index) => `m${index}`);
    const counter = any.filter((field) => !field.endsWith('0'));
    const calls = fc.oneof(
      ...[call('hincrby', counter, small), call('hmget', counter, counter), call('hlen')],
      ...[call('hset', any, small), call('hdel', any)],
    );
    for (const words of fc.sample(calls, { seed: SEED, numRuns: 1500 })) await both(words);
    expect(readings).not.toHaveBeenCalled();

    // A write that the replica could not be asked about makes the count unknown, until it can be asked again.
    network.proxyOf(replica).refuse();
    await both(['hset', 'unasked', 1]);
    await expect(client.hlen(hash)).rejects.toMatchObject(UNKNOWN);
    await network.proxyOf(replica).restore();
    await waitFor(() => client.hlen(hash).catch(() => false));
    for (const words of [['hlen'], ['hget', 'unasked'], ['hmget', ...numbered(2000)]]) await both(words);
  });

  it('random calls on large bases give what Redis gives', async () => {
    const options = { ...strict, limits: { baseValueBytes: 100 } };
    const { client } = await cutOffMaster(options, (master) =>
      Promise.all([fill(master, A), fill(master, `real:${A}`)]),
    );
    await compareWith(context.cluster.connect(), client, A, SEED);
  });

  it.each([
    ['zremrangebyrank', 0, 9],
    ['zremrangebyscore', '-inf', 9],
  ])('a large sorted set is still asked after %s', async (removal, ...range) => {
    const { client } = await cutOffMaster({ ...strict, limits: { baseValueBytes: 100 } }, async (master) => {
      for (const key of ['a', 'b', 'c'])
        await master.call('ZADD', A + key, ...numbered(12, (index) => [index, `m${index}`]));
    });
    for (const key of ['a', 'b', 'c']) await client[removal](A + key, ...range);
    expect(await client.zcard(`${A}a`)).toBe(2);
    expect(await client.zmscore(`${A}b`, 'm9', 'm10')).toEqual([null, '10']);
    expect(await client.exists(`${A}c`)).toBe(1);
  });

  it('any read is answered there, unless its keys have pending writes', async () => {
    const { client } = await cutOffMaster({ enableOfflineQueue: false }, async (master) => {
      await master.call('XADD', `${A}log`, '1-1', 'a', 'b');
      await master.call('PFADD', `${A}seen`, 'x', 'y');
      await master.call('GEOADD', `${A}places`, 13, 38, 'here');
    });
    expect(await client.xrange(`${A}log`, '-', '+')).toEqual([['1-1', ['a', 'b']]]);
    expect(await client.pfcount(`${A}seen`)).toBe(2);
    expect(await client.geodist(`${A}places`, 'here', 'here')).toBe('0.0000');
    expect(await client.multi().xlen(`${A}log`).get(`${A}filled`).exec()).toEqual([
      [null, 1],
      [null, '1'],
    ]);
    await expect(client.xlen(`${A}seen`)).rejects.toThrow('WRONGTYPE');
    await client.del(`${A}places`);
    await expect(client.geodist(`${A}places`, 'here', 'here')).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
  });

  it('values of degraded slots leave memory last', async () => {
    const { client, replica, network } = await cutOffMaster({ ...strict, memory: { maxBytes: 50_000 } }, (_, client) =>
      client.mset(numbered(20, (index) => [`${A}k${index}`, 'only copy'])),
    );
    network.proxyOf(replica).refuse();
    const healthy = numbered(2000, (index) => [`key${index}`]).filter(
      (key) => client.slotState(slot(key)) === 'healthy',
    );
    await Promise.all(healthy.map((key) => client.set(key, 'x'.repeat(200))));
    expect(client.stats().memory.bytes).toBeLessThanOrEqual(50_000);
    expect(await client.mget(numbered(20, (index) => [`${A}k${index}`]))).toEqual(numbered(20, () => ['only copy']));
  });

  it('a replica that has lost its data does not outrank memory', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, strict);
    await client.mset(`${A}name`, 'Ada', `${A}count`, 100);
    const [replica] = await cluster.replicasOf(await cluster.masterOf(slot(A)));
    await replica.kill();
    await killMaster(cluster, client, A);
    await replica.restart({ empty: true });
    await waitFor(async () => (await replica.call('CLUSTER', 'INFO')).includes('cluster_state:ok'));
    expect([await client.get(`${A}name`), await client.incr(`${A}count`)]).toEqual(['Ada', 101]);
    await expect(client.get(`${A}never`)).rejects.toMatchObject(UNKNOWN);
  });
});
