import { describe, expect, it } from 'vitest';
import { newFolder, newRedis, record, untilState, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';

const context = useServer({ persistence: false });
const redis = (...command) => context.server.call(...command);
const connect = (fallback = {}, options = {}) =>
  redisBehindProxy(context.server, { fallback: { durability: 'write', checkInterval: 10, ...fallback }, ...options });

describe('a replay', () => {
  it('moves, with a key, what others wrote to it meanwhile', async () => {
    const { client, cut, mend } = await connect();
    await client.set('hits', 10, 'EX', 500);
    await client.rpush('queue', 'a');
    await cut();
    await Promise.all([redis('INCRBY', 'hits', 5), redis('RPUSH', 'queue', 'b'), redis('SADD', 'draft', 'theirs')]);
    await client.incr('hits');
    await client.rename('hits', 'archive');
    await client.incr('hits');
    expect(await client.copy('queue', 'backup', 'REPLACE')).toBe(1);
    await client.sadd('draft', 'ours');
    await client.rename('draft', 'live');
    expect(await client.mget('archive', 'hits')).toEqual(['11', '1']);
    expect([await client.smembers('live'), await client.exists('draft')]).toEqual([['ours'], 0]);
    await mend();
    expect(await redis('MGET', 'archive', 'hits')).toEqual(['16', '1']);
    expect([await redis('TTL', 'archive'), await redis('TTL', 'hits')]).toEqual([expect.closeTo(500, -2), -1]);
    expect(await redis('LRANGE', 'backup', 0, -1)).toEqual(['a', 'b']);
    expect((await redis('SMEMBERS', 'live')).sort()).toEqual(['ours', 'theirs']);
    expect(client.stats().counters.discarded).toBe(0);
  });

  it('keeps a moved value for as long as its new key lives, and no longer', async () => {
    const { client, cut, mend } = await connect();
    await redis('SET', 'brief', 'old');
    await cut();
    await client
      .multi()
      .set('a', 'v', 'PX', 60)
      .copy('a', 'copied', 'REPLACE')
      .rename('a', 'kept')
      .persist('copied')
      .persist('kept')
      .exec();
    await client.multi().set('b', 'v', 'PX', 60).rename('b', 'brief').exec();
    await expect.poll(() => client.get('brief')).toBeNull();
    await mend();
    expect(await redis('MGET', 'a', 'b', 'copied', 'kept', 'brief')).toEqual([null, null, 'v', 'v', null]);
    expect(client.stats().counters.discarded).toBe(0);
  });

  it('does not give a moved value the deadline of the one that it replaced', async () => {
    const { client, cut, mend } = await connect();
    await client.mset('a', 'v', 'brief', 'old');
    await cut();
    await client.set('long', 'old', 'EX', 500);
    await client.multi().set('short', 'old', 'PX', 60).copy('a', 'long', 'REPLACE').rename('a', 'short').exec();
    await client.set('b', 'v', 'PX', 500);
    await client.rename('b', 'brief');
    await expect.poll(() => client.get('brief'), { timeout: 5000 }).toBeNull();
    await mend();
    expect([await redis('MGET', 'long', 'short', 'brief'), await redis('TTL', 'long')]).toEqual([['v', 'v', null], -1]);
  });

  it('adds to a stream that it knows with NOMKSTREAM, and reports an event whose stream has gone', async () => {
    const { client, cut, mend } = await connect();
    const discarded = record(client, 'discarded');
    for (const key of ['log', 'gone']) await client.xadd(key, '5-5', 'n', '1');
    await client.xtrim('log', 'MAXLEN', 10);
    await cut();
    await redis('DEL', 'gone');
    await expect(client.xadd('log', '5-5', 'n', '1')).rejects.toThrow(/equal or smaller/);
    for (const key of ['log', 'gone']) expect(await client.xadd(key, 'NOMKSTREAM', '5-6', 'n', '2')).toBe('5-6');
    await mend();
    expect([await redis('XLEN', 'log'), await redis('EXISTS', 'gone')]).toEqual([2, 0]);
    expect(discarded.map(({ key }) => key)).toEqual(['gone']);
  });

  it('merges the bits, elements, events and scores of two processes', async () => {
    const apps = [await connect(), await connect()];
    await Promise.all([
      redis('XADD', 'log', '*', 'n', 'first'),
      redis('PFADD', 'seen', 'x'),
      redis('SETBIT', 'bits', 0, 1),
    ]);
    for (const [app, { client, cut }] of apps.entries()) {
      await cut();
      const ids = await Promise.all([0, 1, 2].map((n) => client.xadd('log', 'MAXLEN', 6, '*', 'n', `${app}.${n}`)));
      expect(new Set(ids.filter((id) => /^\d{13}-\d+$/.test(id))).size).toBe(3);
      expect([await client.pfadd('seen', 'both', app), await client.pfadd('seen', app)]).toEqual([1, 0]);
      await client.setbit('bits', app + 1, 1);
      await client.setrange('text', app * 2, `<${app}`);
      await client.zadd('top', app, `low${app}`, 10 + app, `high${app}`);
      await client.zremrangebyrank('top', 0, -3);
    }
    for (const { mend } of apps) await mend();
    const events = (await redis('XRANGE', 'log', '-', '+')).map(([, [, n]]) => n);
    expect(events).toEqual(['0.0', '0.1', '0.2', '1.0', '1.1', '1.2']);
    expect([await redis('PFCOUNT', 'seen'), await redis('BITCOUNT', 'bits'), await redis('GET', 'text')]).toEqual([
      4,
      3,
      '<0<1',
    ]);
    expect(await redis('ZRANGE', 'top', 0, -1)).toEqual(['high0', 'high1']);
  });

  it('takes away only the items that the caller was given', async () => {
    const { client, cut, mend } = await connect({ exclusive: 'local' });
    await client.rpush('jobs', 'a', 'b');
    await client.del('pool');
    await client.sadd('pool', 'x', 'y');
    await client.ping();
    await cut();
    await Promise.all([redis('LPUSH', 'jobs', 'theirs'), redis('SADD', 'pool', 'theirs')]);
    expect([await client.lmove('jobs', 'busy', 'LEFT', 'RIGHT'), await client.rpoplpush('jobs', 'busy')]).toEqual([
      'a',
      'b',
    ]);
    expect([await client.smove('pool', 'taken', 'x'), await client.spop('pool')]).toEqual([1, 'y']);
    await mend();
    expect([await redis('LRANGE', 'jobs', 0, -1), await redis('LRANGE', 'busy', 0, -1)]).toEqual([
      ['theirs'],
      ['b', 'a'],
    ]);
    expect([await redis('SMEMBERS', 'pool'), await redis('SMEMBERS', 'taken')]).toEqual([['theirs'], ['x']]);
  });

  it('reports each write that no longer finds its place, and goes on', async () => {
    const { client, cut, mend } = await connect();
    const discarded = record(client, 'discarded');
    await client.rpush('list', 'a');
    await client.set('source', 'v');
    await cut();
    await Promise.all([redis('DEL', 'list', 'source'), redis('XADD', 'log', '9-9', 'f', 'v')]);
    await client.lset('list', 0, 'b');
    await client.linsert('list', 'AFTER', 'b', 'c');
    await client.rpushx('list', 'd');
    await client.rename('source', 'destination');
    await client.xadd('log', '5-5', 'f', 'v');
    await client.set('after', '1');
    await mend();
    expect([discarded.length, await redis('GET', 'after')]).toEqual([5, '1']);
  });

  it('builds a bitmap that is too large to hold', async () => {
    const { client, cut, mend } = await connect();
    await cut();
    expect([await client.setbit('bits', 2 ** 27, 1), await client.strlen('bits')]).toEqual([0, 0]);
    await mend();
    expect(await redis('GETBIT', 'bits', 2 ** 27)).toBe(1);
  });

  it('keeps events in order, and a moved value readable, across a restart', async () => {
    const dir = newFolder();
    const { client, proxy, cut } = await connect({ dir });
    await client.rpush('old', 'a');
    await cut();
    await client.xadd('log', '*', 'n', '1');
    await client.rename('old', 'new');
    await client.close();
    const successor = newRedis(proxy, { fallback: { dir, unknownKeys: 'reject' } });
    await untilState(successor, 'any', 'degraded');
    await successor.xadd('log', '*', 'n', '2');
    expect([await successor.lrange('new', 0, -1), await successor.exists('old')]).toEqual([['a'], 0]);
    await proxy.restore();
    await successor.whenSynced({ timeout: 20_000 });
    expect((await redis('XRANGE', 'log', '-', '+')).map(([, [, n]]) => n)).toEqual(['1', '2']);
  });
});

describe('on a degraded slot', () => {
  it('what promises one winner is refused by default', async () => {
    const { client, cut } = await connect();
    await cut();
    for (const line of ['renamenx a b', 'copy a b', 'lmove a b LEFT LEFT', 'rpoplpush a b', 'smove a b m', 'spop a']) {
      await expect(client.call(...line.split(' ')), line).rejects.toThrow(/cannot pick one winner/);
    }
  });

  it('no value is served that a healthy write had changed', async () => {
    const { client, cut } = await connect();
    await client.mset('from', 'new', 'to', 'old', 'copy', 'old', 'text', 'hello', 'bits', 'a');
    await client.del('left', 'right', 'pool');
    await Promise.all([client.rpush('left', 'a', 'b'), client.rpush('right', 'c'), client.sadd('pool', 'x', 'y')]);
    await Promise.all([
      client.copy('from', 'copy', 'REPLACE'),
      client.rename('from', 'to'),
      client.lmove('left', 'right', 'LEFT', 'LEFT'),
    ]);
    await Promise.all([client.setrange('text', 0, 'J'), client.setbit('bits', 6, 1)]);
    const popped = await client.spop('pool');
    await cut();
    expect(await client.mget('from', 'to', 'copy', 'text', 'bits')).toEqual([null, null, null, 'Jello', 'c']);
    expect([await client.llen('left'), await client.llen('right')]).toEqual([0, 0]);
    expect(await client.smembers('pool')).toEqual([popped === 'x' ? 'y' : 'x']);
  });

  it('one field that was read does not pass for the hash', async () => {
    const { client, cut } = await connect();
    await redis('HSET', 'user', 'name', 'Ada', 'role', 'admin');
    await client.hget('user', 'name');
    await cut();
    expect([await client.hgetall('user'), await client.hget('user', 'name')]).toEqual([{}, 'Ada']);
    await client.hset('user', 'seen', '1');
    expect([await client.hgetall('user'), await client.hlen('user')]).toEqual([{ seen: '1' }, 1]);
  });

  it('a remembered deadline that has passed does not prove that the key is gone', async () => {
    const { client, cut } = await connect();
    await client.set('lease', 'v', 'PX', 300);
    await redis('SET', 'lease', 'v', 'EX', 500);
    await cut();
    await expect.poll(() => client.get('lease')).toBeNull();
    await expect(client.withOptions({ unknownKeys: 'reject' }).get('lease')).rejects.toMatchObject({
      code: 'KEY_UNKNOWN',
    });
  });

  it.each([{}, { replyMapping: 'resp3' }, { protocol: 2 }])(
    'replies have the shapes that Redis gives with %j',
    async (options) => {
      const { client, cut } = await connect({ exclusive: 'local' }, options);
      const lines = [
        ...['hset h f v', 'sadd s m', 'zadd z 19.99 m', 'hrandfield h', 'hrandfield h -2 WITHVALUES'],
        ...['zrandmember z 1', 'zrandmember z -2 WITHSCORES', 'zrank z m WITHSCORE', 'zrevrank z none WITHSCORE'],
        ...['hscan h 0', 'sscan s 0', 'zscan z 0', 'zscore z m', 'zrangebylex z - +', 'sinter s s', 'srandmember s'],
        ...['hpersist h FIELDS 1 f', 'httl h FIELDS 2 f g', 'spop s 1', 'spop s 1', 'spop s', 'zpopmin z'],
      ];
      const run = () => Promise.all(lines.map((line) => client.call(...line.split(' ')).catch(String)));
      const outcomes = () => client.del('h', 's', 'z').then(run);
      const expected = await outcomes();
      await cut();
      expect(await outcomes()).toStrictEqual(expected);
    },
  );
});
