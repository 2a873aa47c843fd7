import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import {
  A,
  killMaster,
  newFolder,
  newRedis,
  readyCluster,
  untilState,
  useCluster,
  useServer,
} from '../../support/clients.js';
import { clusterBehindProxies, newProxy, redisBehindProxy } from '../../support/networks.js';
import { call, countReadings, numbered } from '../../support/outgrown.js';

const strict = { fallback: { unknownKeys: 'reject', durability: 'write' } };
const SEED = 1;
const UNKNOWN = { code: 'KEY_UNKNOWN' };

const member = fc.nat(60).map((index) => `m${index}`);
const small = fc.integer({ min: -5, max: 60 });
const CALLS = {
  set: {
    writes: [call('sadd', member, member), call('srem', member)],
    reads: [call('sismember', member), call('scard')],
  },
  hash: {
    writes: [call('hset', member, small), call('hdel', member, member)],
    reads: [call('hincrby', member, small), call('hmget', member, member), call('hlen'), call('hgetall')],
  },
  zset: {
    writes: [
      call('zadd', small, member),
      call('zrem', member),
      call('zremrangebyrank', fc.constant(0), fc.constant(0)),
      call('zremrangebyscore', fc.constant(58), small),
    ],
    reads: [call('zincrby', small, member), call('zscore', member), call('zcard'), call('zrange', small, small)],
  },
  list: {
    writes: [call('ltrim', fc.nat(1), fc.constant(-1)), call('lrem', fc.nat(1), member), call('lpush', member)],
    reads: [call('llen'), call('lindex', small), call('lrange', small, small)],
  },
  string: {
    writes: [call('setrange', fc.nat(9000), member)],
    reads: [call('append', member), call('strlen'), call('get')],
  },
};

async function fill(node, prefix) {
  await node.call('SADD', `${prefix}set`, ...numbered(50));
  await node.call('HSET', `${prefix}hash`, ...numbered(50, (index) => [`m${index}`, index]));
  await node.call('ZADD', `${prefix}zset`, ...numbered(50, (index) => [index, `m${index}`]));
  await node.call('RPUSH', `${prefix}list`, ...numbered(300));
  await node.call('SET', `${prefix}string`, 'x'.repeat(8000));
}

/** Makes the same random calls on the client and on a real server, and compares every reply that is no estimate. */
async function compareWith(real, client, prefix, seed) {
  const steps = Object.entries(CALLS).flatMap(([type, { writes, reads }]) =>
    [...writes, ...reads, call('exists'), call('type')].map((each) =>
      each.map((words) => ({ type, words, compared: !writes.includes(each) })),
    ),
  );
  for (const { type, words, compared } of fc.sample(fc.oneof(...steps), { seed, numRuns: 400 })) {
    const [name, ...args] = words;
    const [ours, theirs] = await Promise.all([
      client[name](prefix + type, ...args),
      real[name](`real:${prefix}${type}`, ...args),
    ]);
    if (compared) expect(ours, words.join(' ')).toEqual(theirs);
  }
}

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

describe('a value that has outgrown memory', () => {
  const context = useServer();
  const item = (index) => `${index}`.padEnd(500, '.');

  it.each([
    ['list', (index) => ['rpush', item(index)], (index) => index + 1, 'llen', 200],
    ['string', (index) => ['append', item(index)], (index) => 500 * (index + 1), 'strlen', 100_000],
    ['set', (index) => ['sadd', item(index)], () => 1, 'scard', 200],
    ['hash', (index) => ['hset', index, item(index)], () => 1, 'hlen', 200],
    ['sorted set', (index) => ['zadd', index, item(index)], () => 1, 'zcard', 200],
  ])(
    'takes writes to a %s without reading the journal, and pushes nothing out',
    async (_type, write, reply, measure, size) => {
      const { client, cut, mend } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 20_000 } });
      await client.mset(numbered(10, (index) => [`k${index}`, 'only copy']));
      await client.exists('large');
      await cut();
      const readings = countReadings();
      for (let index = 0; index < 200; index++) {
        const [method, ...args] = write(index);
        expect(await Promise.all([client[method]('large', ...args), client.expire('large', 100)])).toEqual([
          reply(index),
          1,
        ]);
      }
      expect(readings).not.toHaveBeenCalled();
      expect([await client[measure]('large'), await client.get('k0')]).toEqual([size, 'only copy']);
      await mend();
      expect(await context.server.call(measure, 'large')).toBe(size);
    },
  );

  it.each([
    ['stream', (index) => ['xadd', '*', 'field', index]],
    ['HyperLogLog', (index) => ['pfadd', item(index)]],
  ])('takes writes to a %s without reading the journal', async (_type, write) => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 3000 } });
    await cut();
    const readings = countReadings();
    const replies = await Promise.all(
      numbered(200, (index) => [client[write(index)[0]]('large', ...write(index).slice(1))]),
    );
    expect(readings).not.toHaveBeenCalled();
    expect(replies.every((reply, index) => reply === 1 || replies.indexOf(reply) === index)).toBe(true);
  });

  it.each(['known', 'unknown'])(
    'counts in a hash, set and sorted set that were %s, with no reading',
    async (before) => {
      const { server } = context;
      const options = { fallback: { durability: 'write', exclusive: 'local' }, memory: { maxBytes: 60_000 } };
      const { client, cut, mend } = await redisBehindProxy(server, options);
      const real = newRedis(server, { fallback: false });
      const types = ['hash', 'set', 'zset'];
      if (before === 'known') for (const type of types) await client.exists(type);
      await cut();
      const readings = countReadings();
      const both = async ([type, name, ...args]) => {
        const [ours, theirs] = await Promise.all([client[name](type, ...args), real[name](`real:${type}`, ...args)]);
        expect(ours, `${name} ${args}`).toEqual(theirs);
      };
      await both(['hash', 'hset', ...numbered(2000, (index) => [`m${index}`, index])]);
      await both(['set', 'sadd', ...numbered(2000)]);
      await both(['zset', 'zadd', ...numbered(2000, (index) => [index / 4, `m${index}`])]);
      const any = fc.nat(3000).map((index) => `m${index}`);
      const on = (type, ...calls) => calls.map((each) => each.map((words) => [type, ...words]));
      const calls = fc.oneof(
        ...on('hash', call('hincrby', any, small), call('hsetnx', any, small), call('hset', any, small, any, small)),
        ...on('hash', call('hdel', any), call('hmget', any, any), call('hexists', any), call('hlen')),
        ...on('set', call('sadd', any, any), call('srem', any), call('smismember', any, any), call('scard')),
        ...on('zset', call('zincrby', small, any), call('zadd', fc.constantFrom('GT', 'NX', 'XX', 'CH'), small, any)),
        ...on('zset', call('zrem', any), call('zscore', any), call('zcard')),
      );
      const samples = fc.sample(calls, { seed: SEED, numRuns: 6000 });
      for (let first = 0; first < samples.length; first += 100)
        await Promise.all(samples.slice(first, first + 100).map(both));
      expect(readings).not.toHaveBeenCalled();
      await mend();
      expect(await real.hgetall('hash')).toEqual(await real.hgetall('real:hash'));
      expect(await real.zrange('zset', 0, -1, 'WITHSCORES')).toEqual(
        await real.zrange('real:zset', 0, -1, 'WITHSCORES'),
      );
    },
  );

  it.each([
    ['large', 1500, 200_000],
    ['small', 120, 60_000],
  ])('counts in several %s values that push each other out, with no reading', async (_, size, maxBytes) => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, { ...strict, memory: { maxBytes } });
    const real = newRedis(server, { fallback: false });
    const keys = ['hash', 'set', 'zset'].flatMap((type) => numbered(4, (index) => [type + index]));
    await cut();
    await client.del(keys);
    const both = async ([key, name, ...args]) => {
      const [ours, theirs] = await Promise.all([client[name](key, ...args), real[name](`real:${key}`, ...args)]);
      expect(ours, `${name} ${key} ${args}`).toEqual(theirs);
    };
    for (let index = 0; index < 4; index++) {
      await both([`hash${index}`, 'hset', ...numbered(size, (index) => [`m${index}`, index])]);
      await both([`set${index}`, 'sadd', ...numbered(size)]);
      await both([`zset${index}`, 'zadd', ...numbered(size, (index) => [index / 4, `m${index}`])]);
    }
    const readings = countReadings();
    const any = fc.nat(size + 10).map((index) => `m${index}`);
    const on = (type, ...calls) =>
      fc.tuple(fc.nat(3), fc.oneof(...calls)).map(([index, words]) => [type + index, ...words]);
    const calls = fc.oneof(
      on('hash', call('hincrby', any, small), call('hset', any, small), call('hdel', any), call('hlen')),
      on('set', call('sadd', any), call('srem', any), call('sismember', any), call('scard')),
      on('zset', call('zincrby', small, any), call('zadd', small, any), call('zrem', any), call('zcard')),
    );
    for (const words of fc.sample(calls, { seed: SEED, numRuns: 1500 })) await both(words);
    expect(readings).not.toHaveBeenCalled();
  });

  it('pops from several lists that push each other out, with few readings', async () => {
    const options = { fallback: { ...strict.fallback, exclusive: 'local' }, memory: { maxBytes: 1_000_000 } };
    const { client, cut } = await redisBehindProxy(context.server, options);
    const lists = numbered(6);
    await cut();
    await client.del(lists);
    for (const list of lists) await client.rpush(list, ...numbered(800, (index) => [item(index)]));
    const readings = countReadings();
    for (let index = 0; index < 100; index++)
      for (const list of lists) expect(await client.lpop(list)).toBe(item(index));
    expect(readings.mock.calls.length).toBeLessThan(20);
  });

  it('keeps count through writes over text, and reads the journal only for that text or a range', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 20_000 } });
    await client.del('hash', 'zset');
    await cut();
    await client.hset('hash', ...numbered(200, (index) => [index, item(index)]), 'padded', '1.50');
    await client.zadd('zset', ...numbered(200, (index) => [index, item(index)]));
    await client.hset('hash', ...numbered(50, (index) => [`later${index}`, item(index)]));
    const readings = countReadings();
    await Promise.all([client.hset('hash', 5, 'new', 5, 'newer', 'added', 1), client.hdel('hash', 6, 'none')]);
    expect([await client.hlen('hash'), await client.hmget('hash', 5, 6)]).toEqual([251, ['newer', null]]);
    expect(readings).not.toHaveBeenCalled();
    expect([await client.hget('hash', 7), await client.hincrbyfloat('hash', 'padded', 1)]).toEqual([item(7), '2.5']);
    const [, count] = await client.multi().zremrangebyscore('zset', 0, 49).zcard('zset').exec();
    await client.zremrangebyscore('zset', 50, 99);
    expect([count, await client.zscore('zset', item(60))]).toEqual([[null, 150], null]);
  });

  it('never passes off what it counted from an unknown or partly known hash as the whole', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, { memory: { maxBytes: 20_000 } });
    await server.call('HSET', 'part', 'seen', 10, 'unseen', 20);
    await client.hget('part', 'seen');
    await cut();
    for (const key of ['part', 'unknown']) await Promise.all(numbered(600, (i) => [client.hincrby(key, `m${i}`, 2)]));
    const readings = countReadings();
    expect([await client.hincrby('part', 'seen', 1), await client.hincrby('part', 'm5', 1)]).toEqual([11, 3]);
    expect(await client.hlen('unknown')).toBe(600);
    const certain = client.withOptions({ unknownKeys: 'reject' });
    for (const refused of [certain.hget('unknown', 'm5'), certain.hlen('unknown'), certain.hget('part', 'unseen')])
      await expect(refused).rejects.toMatchObject(UNKNOWN);
    expect(readings).not.toHaveBeenCalled();
    expect([await client.hmget('part', 'seen', 'unseen'), await client.hlen('part')]).toEqual([['1', null], 601]);
  });

  it('gives what Redis gives to random calls', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, { ...strict, memory: { maxBytes: 6000 } });
    await cut();
    await client.del(Object.keys(CALLS));
    await Promise.all([fill(client, ''), fill(server, 'real:')]);
    await compareWith(newRedis(server, { fallback: false }), client, '', SEED);
  });

  it.each(['known', 'unknown'])('serves the ends of a list that was %s, with few readings', async (before) => {
    const { server } = context;
    const options = { fallback: { durability: 'write', exclusive: 'local' }, memory: { maxBytes: 128_000 } };
    const { client, cut, mend } = await redisBehindProxy(server, options);
    const real = newRedis(server, { fallback: false });
    if (before === 'known') await client.exists('list');
    await cut();
    const readings = countReadings();
    const both = async ([name, ...args]) => {
      const [ours, theirs] = await Promise.all([client[name]('list', ...args), real[name]('real', ...args)]);
      expect(ours, `${name} ${args}`).toEqual(theirs);
    };
    await both(['rpush', ...numbered(5000)]);
    const [near, head, tail] = [fc.integer({ min: -5, max: 5 }), fc.nat(3), fc.integer({ min: -4, max: -1 })];
    const calls = fc.oneof(
      ...['lpush', 'rpush', 'rpushx'].map((name) => call(name, member, member)),
      ...['lpop', 'rpop'].flatMap((name) => [call(name), call(name, fc.integer({ min: 1, max: 3 }))]),
      ...[call('lindex', near), call('lrange', head, head), call('lrange', tail, tail)],
      ...[call('llen'), call('ltrim', head, tail)],
    );
    for (const words of fc.sample(calls, { seed: SEED, numRuns: 400 })) await both(words);
    expect(readings.mock.calls.length).toBeLessThan(4);
    await Promise.all([client.lrem('list', 1, 'm2500'), real.lrem('real', 1, 'm2500')]);
    for (const words of [['llen'], ['lindex', 2600], ['lpop', 4000], ['lrange', 0, -1]]) await both(words);
    await mend();
    expect(await real.lrange('list', 0, -1)).toEqual(await real.lrange('real', 0, -1));
  });

  it('reads back the fields that were written last without reading the journal', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 320_000 } });
    await cut();
    const readings = countReadings();
    const large = (index) => `${index}`.padEnd(2000, '.');
    for (let index = 0; index < 250; index++) {
      await client.hset('hash', index, large(index));
      if (index > 0) expect(await client.hget('hash', `${index - 1}`)).toBe(large(index - 1));
    }
    expect(readings).not.toHaveBeenCalled();
  });

  it('is never rebuilt whole if the heap could not hold it', async () => {
    const [proxy, dir] = [await newProxy(context.server), newFolder()];
    const options = { fallback: { dir, ...strict.fallback }, memory: { maxBytes: 200_000 } };
    const large = (index) => `${index}`.padEnd(2000, '.');
    proxy.refuse();
    const first = newRedis(proxy, options);
    await first.del('list', 'hash');
    await Promise.all(numbered(200, (i) => [first.rpush('list', large(i)), first.hset('hash', i, large(i))]));
    await first.close();

    vi.stubEnv('NODE_OPTIONS', '--max-old-space-size=1');
    const client = newRedis(proxy, options);
    vi.unstubAllEnvs();
    expect([await client.rpush('list', 'last'), await client.lindex('list', 0)]).toEqual([201, large(0)]);
    expect(await client.hmget('hash', 7, 199, 'none')).toEqual([large(7), large(199), null]);
    const tooLarge = { ...UNKNOWN, message: expect.stringContaining('heap') };
    await expect(client.lindex('list', 100)).rejects.toMatchObject(tooLarge);
    await expect(client.withOptions({ unknownKeys: 'miss' }).hgetall('hash')).rejects.toMatchObject(tooLarge);
    await proxy.restore();
    await client.whenSynced();
    expect([await client.llen('list'), await client.hlen('hash')]).toEqual([201, 200]);
  });

  it('still reads back whole, also when others have pushed it out', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 40_000 } });
    const lists = numbered(6);
    await client.del(...lists);
    await cut();
    const readings = countReadings();
    for (let index = 0; index < 40; index++) {
      expect(await Promise.all(lists.map((list) => client.rpush(list, item(index))))).toEqual(
        lists.map(() => index + 1),
      );
    }
    expect(readings).not.toHaveBeenCalled();
    await client.ltrim('m0', 1, -1);
    expect([await client.llen('m0'), await client.lindex('m0', 0)]).toEqual([39, item(1)]);

    await client.del('hash');
    await client.hset('hash', ...numbered(100, (index) => [index, item(index)]));
    readings.mockClear();
    for (let count = 1; count <= 20; count++) {
      expect([await client.hincrby('hash', 'a', 1), await client.hincrby('hash', 'b', 1)]).toEqual([count, count]);
    }
    expect(readings).not.toHaveBeenCalled();
    expect(await client.hget('hash', '50')).toBe(item(50));
  });
});
