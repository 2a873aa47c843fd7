import { connect } from 'node:net';
import { pipeline } from 'node:stream';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startServer } from '../../scripts/cluster/index.js';
import { startTwemproxy } from '../../scripts/cluster/twemproxy.js';
import { newRedis, record, untilState, useServer } from '../support/clients.js';
import { newListener, newScriptedProxy } from '../support/networks.js';

const context = useServer();
const PLAIN = { protocol: 2, enableReadyCheck: false, disableClientInfo: true };

describe('twemproxy', () => {
  async function newTwemproxy(servers = [context.server]) {
    const proxy = await startTwemproxy(servers);
    onTestFinished(() => proxy.stop());
    return proxy;
  }

  it.each([[{}], [false]])('works as with ioredis, with fallback %j', async (fallback) => {
    const client = newRedis(await newTwemproxy(), { ...PLAIN, fallback });
    await context.server.call('SET', 'live', 'value');
    const replies = await Promise.all([client.get('live'), client.incr('count'), client.eval('return 7', 1, 'key')]);
    expect(replies).toEqual(['value', 1, 7]);
    expect(await context.server.call('GET', 'count')).toBe('1');
  });

  it('has an outage when a server behind it dies, and gets each write to the server of its key', async () => {
    const other = await startServer();
    onTestFinished(() => other.stop());
    const proxy = await newTwemproxy([context.server, other]);
    const client = newRedis(proxy, PLAIN);
    const keys = Array.from({ length: 10 }, (_, index) => `key${index}`);
    await Promise.all(keys.map((key) => client.set(key, 1)));
    const [lost] = await other.call('KEYS', 'key*');
    await other.kill();
    expect(await client.get(lost)).toBe('1');
    await untilState(client, lost, 'degraded');
    await Promise.all(keys.map((key) => client.incr(key)));
    await other.restart();
    await client.whenSynced({ timeout: 10_000 });
    const witness = newRedis(proxy, { ...PLAIN, fallback: false });
    expect(await witness.mget(keys)).toEqual(keys.map(() => '2'));
  });

  it('is reported as a mistake in the set-up when the options do not suit it', async () => {
    const client = newRedis(await newTwemproxy());
    const error = { code: 'INVALID_OPTION', message: expect.stringContaining('disableClientInfo') };
    await expect(client.ready()).rejects.toMatchObject(error);
    await expect(client.set('key', 'value')).rejects.toMatchObject(error);
  });
});

describe('a proxy that has lost its server', () => {
  it.each(['no upstream host', 'ERR no server connection avaliable'])('is an outage when it says %s', async (words) => {
    let down = false;
    const proxy = await newScriptedProxy(context.server, ([name]) =>
      down && name !== 'ping' ? `-${words}\r\n` : undefined,
    );
    const client = newRedis(proxy, PLAIN);
    await client.set('count', 1);
    down = true;
    expect(await client.incr('count')).toBe(2);
    expect(client.slotState(0)).toBe('degraded');
    down = false;
    await client.whenSynced();
    expect(await context.server.call('GET', 'count')).toBe('2');
  });

  it('is an outage when it says so for one key of an MGET', async () => {
    const proxy = await newScriptedProxy(context.server, ([name]) =>
      name === 'mget' ? '*2\r\n$1\r\na\r\n-no upstream host\r\n' : undefined,
    );
    const client = newRedis(proxy, PLAIN);
    await client.mset('first', 'a', 'second', 'b');
    expect(await client.mget('first', 'second')).toEqual(['a', 'b']);
  });

  it('does not repeat a write that it may have passed on', async () => {
    const proxy = await newScriptedProxy(context.server, (words, forward) =>
      words[0] === 'incr' ? forward(words).then(() => '-upstream failure\r\n') : undefined,
    );
    const client = newRedis(proxy, PLAIN);
    await expect(client.incr('count')).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    await client.whenSynced();
    expect(await context.server.call('GET', 'count')).toBe('1');
  });
});

it.each([
  ['client info hello command ping', 'an error', '-ERR unsupported command\r\n'],
  ['client info hello command ping', 'a hang-up', null],
  ['client info hello command ping', 'nothing', ''],
  ['ping', 'a hang-up', null],
  ['command', 'a hang-up', null],
])('works with a server that answers %s with %s', async (names, _, reply) => {
  const proxy = await newScriptedProxy(context.server, ([name]) =>
    names.split(' ').includes(name) ? reply : undefined,
  );
  await context.server.call('SET', 'live', 'value');
  const client = newRedis(proxy, { ...PLAIN, fallback: { timeout: 250 } });
  await client.whenSynced();
  expect(await client.get('live')).toBe('value');
  await expect(client.call('module.get', 'key')).rejects.toThrow('unknown command');
});

it('gives each caller its own reply when the server ignores COMMAND INFO', async () => {
  const proxy = await newScriptedProxy(context.server, ([name]) => (name === 'command' ? '' : undefined));
  const client = newRedis(proxy, { fallback: { timeout: 250 } });
  await client.ready();
  const [unknown, echo] = await Promise.allSettled([client.call('module.get', 'key'), client.echo('mine')]);
  expect([unknown.reason?.message, echo.value]).toEqual([expect.stringContaining('unknown command'), 'mine']);
});

describe('a server that answers but cannot be used', () => {
  it.each(["ERR unknown command 'select'", 'NOPERM no', 'invalid request'])('refuses SELECT with %s', async (words) => {
    const proxy = await newScriptedProxy(context.server, ([name]) => (name === 'select' ? `-${words}\r\n` : undefined));
    const client = newRedis(proxy, { db: 2 });
    await expect(client.ready()).rejects.toThrow(words);
    await expect(client.set('key', 'value')).rejects.toThrow(words);
  });

  it('has SELECT disabled', async () => {
    const server = await startServer({ config: { 'rename-command': 'SELECT ""' } });
    onTestFinished(() => server.stop());
    const client = newRedis(server, { db: 2 });
    await expect(client.set('key', 'value')).rejects.toThrow(/unknown command .select/);
    expect(client.status).not.toBe('ready');
  });

  it.each([[{}], [PLAIN]])('speaks another protocol, with options %j', async (options) => {
    const web = await newListener((socket) => socket.once('data', () => socket.write('HTTP/1.1 400 Bad Request\r\n')));
    const client = newRedis(web, options);
    await expect(client.set('key', 'value')).rejects.toMatchObject({
      code: 'INVALID_OPTION',
      message: expect.stringContaining('not the Redis protocol'),
    });
  });

  it.each(['garbage', '$abc\r\n'])('answers one command with %j, which fails that call alone', async (bytes) => {
    const proxy = await newScriptedProxy(context.server, ([name]) => (name === 'strlen' ? bytes : undefined));
    const client = newRedis(proxy);
    const errors = record(client, 'backgroundError');
    await context.server.call('SET', 'live', 'value');
    const [broken, next] = await Promise.allSettled([client.strlen('live'), client.get('live')]);
    expect(broken.reason.message).toContain('not the Redis protocol');
    expect(next.value).toBe('value');
    expect(errors.map(({ source }) => source)).toContain('connection');
  });
});

describe('at maxclients', () => {
  async function allowMoreClients(count) {
    const connected = Number(/connected_clients:(\d+)/.exec(await context.server.call('INFO', 'clients'))[1]);
    await context.server.call('CONFIG', 'SET', 'maxclients', connected + count);
  }
  const lift = () => context.server.call('CONFIG', 'SET', 'maxclients', 1000);

  it.each([[{}], [PLAIN]])(
    'names the cause to a call that needs its own connection, with options %j',
    async (options) => {
      const client = newRedis(context.server, options);
      await client.ready();
      await allowMoreClients(0);
      await expect(client.blpop('list', 1).finally(lift)).rejects.toThrow(/max number of clients.*Raise maxclients/);
      expect(await client.incr('count')).toBe(1);
    },
  );

  it.each([[{}], [PLAIN]])('is failing with no connection and replays with one, with options %j', async (options) => {
    onTestFinished(lift);
    await allowMoreClients(0);
    const client = newRedis(context.server, options);
    await client.set('key', 'value');
    expect(client.health().status).toBe('failing');
    await allowMoreClients(1);
    await client.whenSynced({ timeout: 5000 });
    expect(await context.server.call('GET', 'key')).toBe('value');
    expect(client.health().status).toBe('healthy');
  });
});

it('a server that restarts behind a stalling network is not taken for a proxy that dislikes the handshake', async () => {
  // The first handshake is hung up on, and the second is left unanswered.
  let count = 0;
  const listener = await newListener((socket) =>
    socket.once('data', (first) => {
      const handshake = first.includes('hello') ? ++count : 0;
      if (handshake === 1) socket.resetAndDestroy();
      if (handshake === 1 || handshake === 2) return;
      const upstream = connect(context.server.port, context.server.host);
      upstream.write(first);
      pipeline(socket, upstream, socket, () => {});
    }),
  );
  const client = newRedis(listener, { fallback: { timeout: 300 } });
  const errors = record(client, 'error');
  await client.ready();
  await client.whenSynced();
  expect([count > 2, errors]).toEqual([true, []]);
});
