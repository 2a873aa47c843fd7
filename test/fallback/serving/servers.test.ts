import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parseServer } from '../../../src/commands/server.js';
import { LocalTier } from '../../local/local-tier.js';
import {
  killMaster,
  newFolder,
  newRedis,
  readyCluster,
  record,
  untilState,
  useCluster,
  useServer,
} from '../../support/clients.js';
import { callsOf, redisBehindProxy } from '../../support/networks.js';
import { hasCommand } from '../../support/server.js';

const context = useServer({ persistence: false });
const redis = (...command) => context.server.call(...command);
const connect = (fallback = {}, options = {}) =>
  redisBehindProxy(context.server, { fallback: { durability: 'write', checkInterval: 10, ...fallback }, ...options });

async function userWithout(...commands) {
  await redis('ACL', 'SETUSER', 'app', 'on', '>secret', '~*', '+@all', ...commands.map((name) => `-${name}`));
  onTestFinished(() => redis('ACL', 'SETUSER', 'app', 'reset'));
  return { username: 'app', password: 'secret' };
}

describe('the local tier speaks as its server does', () => {
  const LINES = [
    ...['zadd z 19.99 m', 'zscore z m', 'zrank z m WITHSCORE', 'set k v', 'expire k 500 NX', 'set k v EX 0'],
    ...['set k w NX GET', 'expiretime z', 'bitcount k 1', 'bitcount k 0 3 BIT', 'hset h f v', 'hscan h 0 NOVALUES'],
    'hexpire h 500 FIELDS 1 f',
  ];
  const outcomesOf = async (client) => [
    await client.del('k', 'z', 'h').then(() => 'emptied'),
    await Promise.all(LINES.map((line) => client.call(...line.split(' ')).catch(String))),
    await client.multi().call('expire', 'k', 900, 'GT').call('httl', 'h', 'FIELDS', 1, 'none').exec().catch(String),
  ];

  it.each([[[]], [['info']]])('for a user who is denied %j', async (denied) => {
    const login = await userWithout(...denied);
    const { client, cut, mend } = await connect({ exclusive: 'local' }, { ...login, enableReadyCheck: false });
    const expected = await outcomesOf(client);
    await cut();
    expect(await outcomesOf(client)).toEqual(expected);
    await mend();
    expect(client.stats().counters.discarded).toBe(0);
  });

  it('in an app that starts in the outage', async () => {
    const fallback = { dir: newFolder(), exclusive: 'local' };
    const { client, proxy } = await connect(fallback);
    const expected = await outcomesOf(client);
    await client.close();
    proxy.refuse();
    expect(await outcomesOf(newRedis(proxy, { fallback }))).toEqual(expected);
  });

  it('and with no way to know it, takes every command and lets the server judge at replay', async () => {
    const dir = newFolder();
    const { client, proxy } = await connect({ dir });
    await client.close();
    writeFileSync(join(dir, readdirSync(dir)[0], 'server.json'), '{"name":');
    proxy.refuse();
    const successor = newRedis(proxy, { fallback: { dir } });
    await untilState(successor, 'any', 'degraded');
    await successor.hset('h', 'f', 'v');
    expect([
      await successor.expire('h', 500, 'NX'),
      await successor.call('hexpire', 'h', 500, 'FIELDS', 1, 'f'),
    ]).toEqual([1, [1]]);
    await successor.set('after', '1');
    await proxy.restore();
    await successor.whenSynced({ timeout: 20_000 });
    const had = [await hasCommand(context.server, 'expiretime'), await hasCommand(context.server, 'hexpire')];
    expect(successor.stats().counters.discarded).toBe(had.filter((has) => !has).length);
    expect([await redis('HGET', 'h', 'f'), await redis('GET', 'after')]).toEqual(['v', '1']);
  });

  it('and calls no option a mistake that a later server may know', () => {
    const on = (info) => new LocalTier(['k'], parseServer(info)).lenient('set k v IFEQ w');
    expect(on('redis_version:7.2.4\r\nvalkey_version:8.0.1').message).toBe('ERR syntax error');
    expect(() => on('redis_version:7.2.4\r\nvalkey_version:8.1.0')).toThrow(/needs Redis/);
    expect(() => on(['server', 'redis', 'version', '8.4.0'])).toThrow(/needs Redis/);
  });
});

it('counts in a hash field only the hits of its present window', async () => {
  const { client, cut, mend } = await connect();
  const expires = await hasCommand(context.server, 'hpexpire');
  await cut();
  async function hit(window) {
    const count = await client.hincrby('limits', 'ada', 1);
    if (expires) await client.call('hpexpire', 'limits', window, 'NX', 'FIELDS', 1, 'ada');
    return count;
  }
  await hit(100);
  await expect.poll(() => client.hget('limits', 'ada')).toBe(expires ? null : '1');
  expect([await hit(500_000), await hit(500_000)]).toEqual(expires ? [1, 2] : [2, 3]);
  await mend();
  expect(await redis('HGET', 'limits', 'ada')).toBe(expires ? '2' : '3');
  if (expires) expect(await redis('HTTL', 'limits', 'FIELDS', 1, 'ada')).toEqual([expect.closeTo(500, -2)]);
});

/** Gives a field a TTL behind the client's back, and says whether this server can. */
async function expireField(server, key, field, milliseconds) {
  const can = await hasCommand(server, 'hpexpire');
  if (can) await server.call('HPEXPIRE', key, milliseconds, 'FIELDS', 1, field);
  return can;
}

describe('a hash field that someone else gave a TTL', () => {
  it.each([
    ['HGET', (client) => client.hget('h', 'code')],
    ['HMGET', (client) => client.hmget('h', 'other', 'code')],
    ['HGETALL', (client) => client.hgetall('h')],
    ['HINCRBY', (client) => client.hincrby('h', 'code', 0)],
    ['a transaction', (client) => client.multi().hgetall('h').exec()],
  ])('is not served after it, when read by %s', async (_, read) => {
    const { client, cut } = await connect();
    await client.hset('h', 'code', '7', 'other', 'v');
    const expires = await expireField(context.server, 'h', 'code', 400);
    await read(client);
    await cut();
    await expect.poll(() => client.hget('h', 'code')).toBe(expires ? null : '7');
    const strict = await client
      .withOptions({ unknownKeys: 'reject' })
      .hget('h', 'code')
      .catch((error) => error.code);
    expect(strict).toBe(expires ? 'KEY_UNKNOWN' : '7');
  });

  it('leaves the rest of a hash that changed with it, and is asked about once', async () => {
    const { client, cut } = await connect();
    await redis('HSET', 'h', 'other', 'v');
    await client.hgetall('h');
    await redis('HSET', 'h', 'code', '7');
    const expires = await expireField(context.server, 'h', 'code', 400);
    await client.hgetall('h');
    await client.ping();
    await redis('CONFIG', 'RESETSTAT');
    for (let round = 0; round < 5; round++) await Promise.all([client.hgetall('h'), client.hget('h', 'other')]);
    expect(await callsOf(context.server, 'hpttl')).toBeLessThanOrEqual(expires ? 2 : 0);
    await cut();
    await expect.poll(() => client.hgetall('h')).toEqual(expires ? { other: 'v' } : { other: 'v', code: '7' });
  });

  it('does not come back through a pending increment', async () => {
    const { client, cut, mend } = await connect();
    await redis('HSET', 'h', 'hits', '3', 'other', 'v');
    const expires = await expireField(context.server, 'h', 'hits', 1000);
    await client.hgetall('h');
    await cut();
    expect(await client.hincrby('h', 'hits', 1)).toBe(4);
    await expect.poll(() => redis('HEXISTS', 'h', 'hits'), { timeout: 5000 }).toBe(expires ? 0 : 1);
    await mend();
    expect(await redis('HMGET', 'h', 'hits', 'other')).toEqual([expires ? null : '4', 'v']);
  });

  it('is reported once where the client may not ask', async () => {
    const expires = await hasCommand(context.server, 'hpttl');
    const { client, cut } = await connect({}, await userWithout(...(expires ? ['hpttl'] : [])));
    const errors = record(client, 'backgroundError');
    await redis('HSET', 'h', 'f', 'v');
    await Promise.all([client.hgetall('h'), client.hget('h', 'f'), client.ping()]);
    await cut();
    expect([await client.hgetall('h'), errors.length]).toEqual([{ f: 'v' }, expires ? 1 : 0]);
  });

  describe('with a replica', () => {
    const replicated = useCluster({ masters: 1, replicas: 1 });

    it('is not served after it from under pending writes', async () => {
      const { cluster } = replicated;
      const client = await readyCluster(cluster);
      const [master] = await cluster.masters();
      await master.call('HSET', 'h', 'code', '7');
      const expires = await expireField(master, 'h', 'code', 1500);
      await master.call('HSET', 'h', 'other', 'v');
      await master.call('WAIT', 1, 5000);
      await killMaster(cluster, client, 'h');
      await client.hset('h', 'seen', '1');
      const rest = { other: 'v', seen: '1' };
      await expect.poll(() => client.hgetall('h'), { timeout: 5000 }).toEqual(expires ? rest : { ...rest, code: '7' });
    });
  });
});
