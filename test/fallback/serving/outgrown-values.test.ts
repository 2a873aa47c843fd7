import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { newFolder, newRedis, useServer } from '../../support/clients.js';
import { newProxy, redisBehindProxy } from '../../support/networks.js';
import {
  CALLS,
  call,
  compareWith,
  countReadings,
  fill,
  member,
  numbered,
  SEED,
  sideBySide,
  small,
  strict,
  UNKNOWN,
} from '../../support/outgrown.js';
import { hasFeature } from '../../support/server.js';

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
      const both = sideBySide(client, real);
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
    const both = sideBySide(client, real);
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
    const both = (words) => sideBySide(client, real)(['list', ...words]);
    await both(['rpush', ...numbered(5000)]);
    const [near, head, tail] = [fc.integer({ min: -5, max: 5 }), fc.nat(3), fc.integer({ min: -4, max: -1 })];
    // Redis 6.2.6 answers a pop of 0 with null.
    const count = (await hasFeature(real, 'redis70')) ? head : fc.integer({ min: 1, max: 3 });
    const calls = fc.oneof(
      ...['lpush', 'rpush', 'rpushx'].map((name) => call(name, member, member)),
      ...['lpop', 'rpop'].flatMap((name) => [call(name), call(name, count)]),
      ...[call('lindex', near), call('lrange', head, head), call('lrange', tail, tail)],
      ...[call('llen'), call('ltrim', head, tail)],
    );
    for (const words of fc.sample(calls, { seed: SEED, numRuns: 400 })) await both(words);
    expect(readings.mock.calls.length).toBeLessThan(4);
    await Promise.all([client.lrem('list', 1, 'm2500'), real.lrem('real:list', 1, 'm2500')]);
    for (const words of [['llen'], ['lindex', 2600], ['lpop', 4000], ['lrange', 0, -1]]) await both(words);
    await mend();
    expect(await real.lrange('list', 0, -1)).toEqual(await real.lrange('real:list', 0, -1));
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
