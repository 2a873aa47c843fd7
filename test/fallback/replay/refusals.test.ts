import { readFileSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startServer, waitFor } from '../../../scripts/cluster/index.js';
import { memoryLogger, newRedis, record, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';

const context = useServer();

/** The rights that version 0.1 documented, for a standalone server, and the commands of these tests. */
const RIGHTS = `~app:* ~__rcf:* +ping +client|info +client|kill +info +wait +eval +evalsha +multi +exec +setrange
  +get +set +del +exists +pexpire +persist +pttl +incrby +type +strlen +mget +incr +expire +sadd +srem`.split(/\s+/);
const LOGIN = { username: 'app', password: 'secret' };

async function setUser(...changes) {
  await context.server.call('ACL', 'SETUSER', 'app', 'reset', 'on', '>secret', ...RIGHTS, ...changes);
}

async function configure(name, value) {
  const { server } = context;
  const [, before] = await server.call<string[]>('CONFIG', 'GET', name);
  await server.call('CONFIG', 'SET', name, value);
  onTestFinished(() => server.call('CONFIG', 'SET', name, before));
}

describe('under the rights that version 0.1 asked for', () => {
  it('writes are ordered, and no script is denied anything', async () => {
    const { server } = context;
    await setUser();
    await server.call('ACL', 'LOG', 'RESET');
    const [a, b] = await Promise.all([1, 2].map(() => redisBehindProxy(server, LOGIN)));
    await Promise.all([a.cut(), b.cut()]);
    await a.client.multi().set('app:k', 'a').sadd('app:s', 'x').exec();
    await b.client.multi().del('app:k').srem('app:s', 'x').exec();
    await b.mend();
    await a.mend();
    expect(await server.call('KEYS', 'app:*')).toEqual([]);
    expect((await server.call<string[][]>('ACL', 'LOG')).filter((entry) => entry.includes('lua'))).toEqual([]);
  });

  it.each(['exists', 'pttl', 'pexpire', 'del'])(
    'a transaction is applied once, though %s comes late',
    async (right) => {
      const { server } = context;
      await setUser();
      const { client, proxy, cut, mend } = await redisBehindProxy(server, LOGIN);
      const errors = record(client, 'backgroundError');
      await client.set('app:cart', 'x', 'EX', 100);
      await cut();
      await client.multi().incr('app:orders').expire('app:cart', 500).exec();
      await server.call('ACL', 'SETUSER', 'app', `-${right}`);
      await proxy.restore();
      await waitFor(() => client.stats().pending.writes === 0 || errors.some(({ source }) => source === 'resync'));
      await server.call('ACL', 'SETUSER', 'app', `+${right}`);
      await mend();
      expect([await server.call('GET', 'app:orders'), client.stats().counters.discarded]).toEqual(['1', 0]);
      expect(await server.call('TTL', 'app:cart')).toBeGreaterThan(400);
      await waitFor(() => client.health().status === 'healthy');
    },
  );

  it('a write that the user may not make is a dead letter, with all of its transaction', async () => {
    const { server } = context;
    await setUser();
    await server.call('SET', 'other:k', 'theirs');
    const { client, cut, mend } = await redisBehindProxy(server, LOGIN);
    const discarded = record(client, 'discarded');
    await cut();
    await client.pipeline().incr('app:n').del('other:k').hset('app:h', 'f', 'v').exec();
    await client.multi().incr('app:n').set('other:k', 'ours').exec();
    await client.multi().incr('app:n').rpush('app:l', 'x').exec();
    await client.incr('app:n');
    await mend();
    expect(await server.call('MGET', 'app:n', 'other:k')).toEqual(['2', 'theirs']);
    expect(discarded.map(({ command }) => command)).toEqual(['del', 'hset', 'incrby', 'set', 'incrby', 'rpush']);
  });
});

describe('a server that would refuse a replay', () => {
  const complaints = (logger) =>
    logger.lines.filter((line) => line.level === 'error' && /replayed/.test(JSON.stringify(line)));

  it.each([
    ['our keys', ['resetkeys', '~app:*']],
    ['EVALSHA', ['-evalsha']],
    ['a command that the script needs', ['-pttl']],
  ])('for want of %s is reported at start', async (_, changes) => {
    await setUser(...changes);
    const logger = memoryLogger();
    const client = newRedis(context.server, { ...LOGIN, logger });
    await waitFor(() => complaints(logger).length === 1);
    expect([client.health().status, await client.set('app:k', 1)]).toEqual(['failing', 'OK']);
  });

  it('is no longer reported once it is mended', async () => {
    await setUser('-eval');
    const client = newRedis(context.server, LOGIN);
    await waitFor(() => client.health().status === 'failing');
    await context.server.call('ACL', 'SETUSER', 'app', '+eval');
    await waitFor(() => client.health().status === 'healthy');
  });

  it('is reported at start if EVAL has been renamed away', async () => {
    const server = await startServer({ config: { 'rename-command': 'EVAL ""' } });
    onTestFinished(() => server.stop());
    const logger = memoryLogger();
    const client = newRedis(server, { logger });
    await waitFor(() => complaints(logger).length === 1);
    await client.close();
  });
});

describe('a limit on the length of an argument', () => {
  it('lets through at replay whatever it lets through when healthy', async () => {
    const { server } = context;
    await configure('proto-max-bulk-len', '1mb');
    const { client, cut, mend } = await redisBehindProxy(server);
    const everyByte = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    await cut();
    await client.set(everyByte, Buffer.alloc(1_000_000));
    await client.rpush('list', ...new Array(2000).fill(Buffer.alloc(200)), everyByte);
    await mend();
    expect((await client.getBuffer(everyByte)).equals(Buffer.alloc(1_000_000))).toBe(true);
    expect([await server.call('LLEN', 'list'), await client.lindexBuffer('list', -1)]).toEqual([2001, everyByte]);
  });

  it('makes a dead letter of a write beyond it, and of that one alone', async () => {
    const { server } = context;
    await configure('proto-max-bulk-len', '1mb');
    const options = { fallback: { checkInterval: 10 }, limits: { localValueBytes: 2_000_000 } };
    const { client, cut, mend } = await redisBehindProxy(server, options);
    const discarded = record(client, 'discarded');
    await cut();
    await client.pipeline().incr('n').set('large', 'x'.repeat(1_100_000)).incr('n').exec();
    await mend();
    expect([await server.call('GET', 'n'), discarded]).toMatchObject(['2', [{ key: 'large' }]]);
    expect(readFileSync(discarded[0].file).length).toBeGreaterThan(1_100_000);
  });
});

it.each([
  ['a DEL', 1, ['del', 'large']],
  ['a DEL far down the backlog', 1000, ['del', 'large']],
  ['a passed deadline', 1, ['pexpire', 'large', 1]],
])('%s that ends a lack of memory replays, and the writes around it too', async (_, count, removal) => {
  const { server } = context;
  await server.call('SETRANGE', 'large', 20_000_000, 'x');
  const { client, cut, mend } = await redisBehindProxy(server, { fallback: { checkInterval: 10 } });
  await cut();
  await client.pipeline([...new Array(count).fill(['incr', 'before']), removal, ['set', 'after', 1]]).exec();
  await configure('maxmemory', '15mb');
  await mend();
  expect(await server.call('MGET', 'before', 'large', 'after')).toEqual([`${count}`, null, '1']);
});

it('a backlog crosses a link that is cut before a whole batch can pass', async () => {
  const { server } = context;
  const { client, proxy, cut, mend } = await redisBehindProxy(server);
  await cut();
  await Promise.all(Array.from({ length: 60 }, (_, index) => client.rpush('list', `${index}`.padEnd(10_000))));
  proxy.throttle(1_000_000);
  const cutter = setInterval(() => proxy.resetConnections(), 400);
  onTestFinished(() => clearInterval(cutter));
  await mend();
  const list = await server.call<string[]>('LRANGE', 'list', 0, -1);
  expect(list.map(Number)).toEqual(Array.from({ length: 60 }, (_, index) => index));
});

it('a replay finishes on the one connection that the server has room for', async () => {
  const { server } = context;
  const { client, cut, mend } = await redisBehindProxy(server);
  await cut();
  await client.incr('n');
  await waitFor(async () => (await server.call<string>('INFO', 'clients')).includes('connected_clients:1\r'));
  await configure('maxclients', 2);
  await mend();
  expect([await server.call('GET', 'n'), await client.incr('n')]).toEqual(['1', 2]);
});
