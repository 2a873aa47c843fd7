import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { FallbackError } from '../../../src/index.js';
import { record, untilState, useServer } from '../../support/clients.js';
import { failureOf } from '../../support/healthy.js';
import { callsOf, redisBehindProxy } from '../../support/networks.js';

const context = useServer({ persistence: false });
const INCR = `return redis.call('incr', KEYS[1])`;

async function connect(options = {}) {
  const parts = await redisBehindProxy(context.server, options);
  const discarded = record(parts.client, 'discarded');
  return { ...parts, discarded, server: context.server, lua: parts.client.withOptions({ scripts: 'local' }) };
}

/** Waits for the read that follows a script, which takes a second round trip if the server lacks its source. */
async function untilRead(client) {
  await client.ping();
  await client.ping();
}

describe('on a degraded slot', () => {
  it('a script is refused unless the client or the view opts in', async () => {
    const { client, lua, cut } = await connect({ enableOfflineQueue: false });
    const everywhere = await connect({ enableOfflineQueue: false, fallback: { scripts: 'local' } });
    await Promise.all([cut(), everywhere.cut()]);
    expect(await lua.eval(INCR, 1, 'n')).toBe(1);
    expect(await everywhere.client.eval(INCR, 1, 'n')).toBe(1);
    const refusals = [client, everywhere.client.withOptions({ scripts: 'reject' })].map((each) =>
      failureOf(each.eval(INCR, 1, 'n')),
    );
    for (const error of await Promise.all(refusals)) {
      expect(error).toMatchObject({ code: 'SLOT_UNAVAILABLE', message: expect.stringContaining('fallback.scripts') });
    }
  });

  it('every way to call a script works, and its effects are one pending write', async () => {
    const { client, lua, server, cut, mend } = await connect({ keyPrefix: 'app:' });
    await cut();
    lua.defineCommand('both', { numberOfKeys: 2, lua: `redis.call('set', KEYS[2], ARGV[1]) ${INCR}` });
    const bytes = Buffer.from([0, 255, 13, 10]);
    expect(await lua.both('n', 'bytes', bytes)).toBe(1);
    expect(client.stats().pending.writes).toBe(1);
    expect(await lua.evalsha(await lua.script('LOAD', INCR), 1, 'n')).toBe(2);
    expect(await lua.evalBuffer(`return redis.call('get', KEYS[1])`, 1, 'bytes')).toEqual(bytes);
    expect((await lua.pipeline().both('n', 'x', 1).get('n').exec()).flat()).toEqual([null, 3, null, '3']);
    const replies = await lua.multi().incr('n').eval(INCR, 1, 'n').eval(`error('mine')`, 0).get('n').exec();
    expect(replies).toMatchObject([[null, 4], [null, 5], [{ message: expect.stringContaining('mine') }], [null, '5']]);
    expect((await failureOf(lua.evalsha('f'.repeat(40), 1, 'n'))).message).toMatch(/^NOSCRIPT/);
    await mend();
    expect([await server.call('GET', 'app:n'), await client.getBuffer('bytes')]).toEqual(['5', bytes]);
  });

  it.each([{ protocol: 2 }, { replyMapping: 'resp3' }, { stringNumbers: true }])(
    'replies have the shapes that Redis gave, with %o',
    async (options) => {
      const { lua, cut } = await connect(options);
      const source = `redis.setresp(3) return {1, 'é', true, false, {double = 1.5}, {map = {a = 1}}, {ok = 'FINE'}, 2^60}`;
      const healthy = await lua.eval(source, 1, 'k');
      await cut();
      expect(await lua.eval(source, 1, 'k')).toEqual(healthy);
    },
  );

  it("a script's own error leaves what it wrote before, as on Redis", async () => {
    const { lua, server, cut, mend } = await connect();
    await cut();
    const error = await failureOf(lua.eval(`redis.call('set', KEYS[1], 'a') redis.call('incr', KEYS[1])`, 1, 'k'));
    expect(error).toMatchObject({ name: 'ReplyError', message: expect.stringContaining('not an integer') });
    expect((await failureOf(lua.eval(`return redis.error_reply('NO way')`, 1, 'k'))).message).toBe('NO way');
    await mend();
    expect(await server.call('GET', 'k')).toBe('a');
  });

  it.each([
    ['is stopped', 'while true do pcall(function() while true do end end) end', 'SLOT_UNAVAILABLE'],
    ['calls what the local tier lacks', `redis.pcall('publish', 'c', 'm')`, 'SLOT_UNAVAILABLE'],
    ['uses a key that it did not declare', `redis.pcall('get', 'other')`, 'SLOT_UNAVAILABLE'],
    ['reads an unknown key where that is refused', `pcall(redis.call, 'get', KEYS[4])`, 'KEY_UNKNOWN'],
    ['writes too much', `redis.call('set', KEYS[4], string.rep('x', 5000))`, 'INVALID_VALUE'],
  ])('a script that %s writes nothing, nor does its transaction', async (_, ending, code) => {
    const { client, server, cut, mend } = await connect({ limits: { localValueBytes: 4096 } });
    const lua = client.withOptions({ scripts: 'local', unknownKeys: 'reject' });
    await client.set('remembered', '1');
    await cut();
    await client.set('pending', '1');
    const source = `redis.call('incr', KEYS[1]) redis.call('incr', KEYS[2]) redis.call('set', KEYS[3], 1) ${ending}`;
    const call = [source, 4, 'remembered', 'pending', 'new', 'unknown'];
    for (const attempt of [
      () => lua.eval(...call),
      () =>
        lua
          .multi()
          .incr('pending')
          .eval(...call)
          .exec(),
    ]) {
      const error = await failureOf(attempt());
      expect([error instanceof FallbackError, error.code]).toEqual([true, code]);
      expect(await client.mget('remembered', 'pending', 'new')).toEqual(['1', '1', null]);
    }
    await mend();
    expect(await server.call('MGET', 'remembered', 'pending', 'new', 'unknown')).toEqual(['1', '1', null, null]);
  });
});

describe('a write that rested on a guess', () => {
  const get = `redis.call('get', KEYS[1])`;
  const set = (value, more = '') => `redis.call('set', KEYS[1], ${value}${more})`;
  const CASES = [
    ['a default', `if not ${get} then ${set("'default'")} end`, ['SET', 'k', 'real'], ['GET', 'k'], 'default'],
    ['a sum made in Lua', set(`(${get} or 0) + 1`), ['SET', 'k', '17'], ['GET', 'k'], '3'],
    [
      'a time',
      set(`(${get} or 1766203200000) + 100`, ", 'px', 60000"),
      ['SET', 'k', '5'],
      ['GET', 'k'],
      '1766203200300',
    ],
    [
      'a delete',
      `if redis.call('exists', KEYS[1]) == 0 then redis.call('del', KEYS[1]) end`,
      ['SET', 'k', 'real'],
      ['GET', 'k'],
      null,
    ],
    [
      'a bucket of tokens',
      `redis.call('hset', KEYS[1], 'tokens', (redis.call('hmget', KEYS[1], 'tokens')[1] or 10) - 1) redis.call('expire', KEYS[1], 60)`,
      ['HSET', 'k', 'tokens', '2'],
      ['HGET', 'k', 'tokens'],
      '7',
    ],
    [
      'a field that HMSET writes',
      `redis.call('hmset', KEYS[1], 'n', (redis.call('hget', KEYS[1], 'n') or 0) + 1)`,
      ['HSET', 'k', 'n', '17'],
      ['HGET', 'k', 'n'],
      '3',
    ],
    [
      'a field that was removed',
      `if not redis.call('hget', KEYS[1], 'n') then redis.call('hdel', KEYS[1], 'n') end`,
      ['HSET', 'k', 'n', '17'],
      ['HGET', 'k', 'n'],
      null,
    ],
    [
      'a hash that is read whole',
      `redis.call('hset', KEYS[1], 'n', (redis.call('hgetall', KEYS[1])[2] or 0) + 1)`,
      ['HSET', 'k', 'n', '17'],
      ['HGET', 'k', 'n'],
      '3',
    ],
    [
      'a score',
      `redis.call('zadd', KEYS[1], (redis.call('zscore', KEYS[1], 'm') or 0) + 1, 'm')`,
      ['ZADD', 'k', '17', 'm'],
      ['ZCOUNT', 'k', '3', '3'],
      1,
    ],
    [
      'a score in a set that was just trimmed',
      `local n = redis.call('zscore', KEYS[1], 'm') or 0
       redis.call('zremrangebyscore', KEYS[1], 0, 1) redis.call('zadd', KEYS[1], n + 1, 'm')`,
      ['ZADD', 'k', '17', 'm'],
      ['ZCOUNT', 'k', '3', '3'],
      1,
    ],
  ];

  it.each(CASES)(
    '%s applies if the guess was right, and otherwise leaves the value alone',
    async (_, source, seed, read, result) => {
      const { lua, server, cut, mend, discarded } = await connect();
      const on = (key, command) => server.call(...command.with(1, key));
      await on('taken', seed);
      const before = await on('taken', read);
      await cut();
      for (const key of ['free', 'taken', 'free', 'taken', 'free', 'taken']) await lua.eval(source, 1, key);
      await mend();
      expect([await on('free', read), await on('taken', read)]).toEqual([result, before]);
      expect(await server.call('PTTL', 'taken')).toBe(-1);
      expect(new Set(discarded.map(({ key }) => key))).toEqual(new Set(['taken']));
    },
  );

  it('is one too when only a part of the hash was known', async () => {
    const { client, lua, server, cut, mend } = await connect();
    await server.call('HSET', 'k', 'n', '17');
    await client.hget('k', 'n');
    await cut();
    await lua.eval(`if #redis.call('hgetall', KEYS[1]) == 0 then redis.call('hset', KEYS[1], 'n', 1) end`, 1, 'k');
    await mend();
    expect(await server.call('HGET', 'k', 'n')).toBe('17');
  });

  it('is one too later in a transaction, and among many', async () => {
    const { lua, server, cut, mend } = await connect();
    await server.call('MSET', 'twice', '17', 'k0', 'real', 'k199', 'real');
    await cut();
    const sum = [set(`(${get} or 0) + 1`), 1, 'twice'];
    await lua
      .multi()
      .eval(...sum)
      .eval(...sum)
      .exec();
    const keys = Array.from({ length: 200 }, (_, index) => `k${index}`);
    const fill = `for i, value in ipairs(redis.call('mget', unpack(KEYS))) do redis.call('set', KEYS[i], value or 0) end`;
    await lua.eval(fill, keys.length, ...keys);
    await mend();
    expect(await server.call('MGET', 'twice', 'k0', 'k1', 'k199')).toEqual(['17', 'real', '0', 'real']);
  });

  it('stays one when memory has let the key go', async () => {
    const { client, lua, server, cut, mend } = await connect({ memory: { maxBytes: 65_536 } });
    await server.call('SET', 'k', '17');
    await cut();
    for (const sum of ['1', '2']) {
      await lua.eval(set(`(${get} or 0) + 1`), 1, 'k');
      await Promise.all(Array.from({ length: 20 }, (_, index) => client.set(`filler${index}`, 'x'.repeat(8000))));
      expect(await client.get('k')).toBe(sum);
    }
    await mend();
    expect(await server.call('GET', 'k')).toBe('17');
  });

  it('does not overwrite another key either, while writes that rested on nothing apply', async () => {
    const { lua, server, cut, mend } = await connect();
    await server.call('MSET', 'done', '1', 'state', 'shipped', 'hits', '5', 'last', 'old');
    await cut();
    await lua.eval(`if not ${get} then redis.call('set', KEYS[2], 'new') end`, 2, 'done', 'state');
    await lua.eval(`redis.call('incr', KEYS[1]) redis.call('set', KEYS[2], 'new')`, 2, 'hits', 'last');
    await mend();
    expect(await server.call('MGET', 'state', 'hits', 'last')).toEqual(['shipped', '6', 'new']);
  });

  it('is added up when it opens a count, and not when it fills a bucket', async () => {
    const { lua, server, cut, mend } = await connect();
    await server.call('MSET', 'count', '13', 'costly', '13', 'tokens', '3');
    await cut();
    for (let hit = 0; hit < 2; hit++) {
      await lua.eval(`if ${set(1, ", 'nx', 'ex', 60")} then return 1 end ${INCR}`, 1, 'count');
      await lua.eval(
        `if ${get} then redis.call('incrby', KEYS[1], 5) else redis.call('setex', KEYS[1], 60, 5) end`,
        1,
        'costly',
      );
      await lua.eval(`if not ${get} then ${set(100)} end redis.call('decr', KEYS[1])`, 1, 'tokens');
    }
    await mend();
    expect(await server.call('MGET', 'count', 'costly', 'tokens')).toEqual(['15', '23', '1']);
  });
});

describe('the keys that a script touched while healthy', () => {
  it('are remembered with their TTL, whatever their type, on a view that opts in', async () => {
    const { client, lua, cut } = await connect({ fallback: { unknownKeys: 'reject' } });
    const source = `
      redis.call('set', KEYS[1], 'é', 'ex', 100) redis.call('hset', KEYS[2], 'a', 1) redis.call('zadd', KEYS[3], 1.5, 'm')
      redis.call('set', KEYS[5], string.rep('x', 100000))`;
    await client.set('large', 'old');
    await lua.eval(source, 5, 'string', 'hash', 'zset', 'absent', 'large');
    await client.eval(INCR, 1, 'other');
    await untilRead(client);
    await cut();
    const reads = [client.get('string'), client.hgetall('hash'), client.zscore('zset', 'm'), client.get('absent')];
    expect(await Promise.all(reads)).toEqual(['é', { a: '1' }, '1.5', null]);
    expect(await client.ttl('string')).toBeGreaterThan(60);
    for (const key of ['large', 'other']) expect((await failureOf(client.get(key))).code).toBe('KEY_UNKNOWN');
  });

  it.each([{ track: true }, { serveReads: true }])('are up to date with %o', async (memory) => {
    const { client, lua, cut } = await connect({ memory });
    await client.set('n', '10');
    await client.get('n');
    for (const count of [11, 12]) {
      expect(await Promise.all([lua.eval(INCR, 1, 'n'), client.get('n')])).toEqual([count, `${count}`]);
    }
    await lua.eval(INCR, 1, 'n');
    await untilRead(client);
    await cut();
    expect(await lua.eval(INCR, 1, 'n')).toBe(14);
  });

  it('include a sliding window that is too large to read, if the client has followed it', async () => {
    const { client, lua, cut } = await connect();
    await client.del('hits');
    await client.zadd('hits', ...Array.from({ length: 1100 }, (_, hit) => [hit, hit]).flat());
    await lua.multi().zremrangebyscore('hits', 0, 9).zcard('hits').exec();
    await untilRead(client);
    await cut();
    expect(await client.zcard('hits')).toBe(1090);
  });

  it('are read again when the server had lost the script', async () => {
    const { client, lua, server, cut } = await connect();
    lua.defineCommand('hit', { numberOfKeys: 1, lua: INCR });
    await lua.hit('n');
    await server.call('SCRIPT', 'FLUSH');
    await lua.hit('n');
    await untilRead(client);
    await cut();
    expect(await lua.hit('n')).toBe(3);
  });

  it('are forgotten, and the client says so, if it may not read them', async () => {
    await context.server.call('ACL', 'SETUSER', 'app', 'on', '>secret', '~*', '+@all', '-strlen');
    const { client, lua, cut } = await connect({ username: 'app', password: 'secret' });
    const errors = record(client, 'backgroundError');
    await client.set('n', '5');
    expect(await lua.eval(INCR, 1, 'n')).toBe(6);
    await waitFor(() => errors.some(({ source }) => source === 'scripts'));
    await cut();
    expect(await client.get('n')).toBe(null);
  });

  it('cost one read for the calls of a turn, and never hide a later write', async () => {
    const { client, lua, server, cut } = await connect();
    await lua.eval(INCR, 1, 'n');
    await untilRead(client);
    await server.call('CONFIG', 'RESETSTAT');
    await Promise.all(Array.from({ length: 20 }, () => lua.eval(INCR, 1, 'n')));
    await untilRead(client);
    expect(await callsOf(server, 'strlen')).toBe(1);
    const script = lua.eval(INCR, 1, 'n');
    await Promise.resolve();
    await Promise.all([script, client.set('n', 'later')]);
    await cut();
    expect(await client.get('n')).toBe('later');
  });

  it('keep their count when a hit is in flight as the master goes', async () => {
    const { client, lua, server, proxy } = await connect();
    for (let hit = 0; hit < 2; hit++) await lua.eval(INCR, 1, 'n');
    await untilRead(client);
    await proxy.dropReplies();
    const lost = failureOf(lua.eval(INCR, 1, 'n'));
    await waitFor(async () => (await server.call('GET', 'n')) === '3');
    proxy.refuse();
    expect((await lost).code).toBe('OUTCOME_UNKNOWN');
    await untilState(client, 'n', 'degraded');
    expect(await lua.eval(INCR, 1, 'n')).toBe(3);
  });
});
