import { connect } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { startServer, waitFor } from '../../scripts/cluster/index.js';
import { newRedis, record, untilState, useServer } from '../support/clients.js';
import { callsOf, newProxy, redisBehindProxy } from '../support/networks.js';

const context = useServer();
const fallback = { timeout: 400 };
const MB = 1_000_000;

async function userWithout(right) {
  await context.server.call('ACL', 'SETUSER', 'limited', 'reset', 'on', '>secret', '~*', '+@all', right);
  onTestFinished(() => context.server.call('ACL', 'DELUSER', 'limited'));
  return { username: 'limited', password: 'secret' };
}

it.each([
  ['more than the kernel holds', 5 * MB, 4 * MB],
  ['that the kernel takes at once', 100_000, 100_000],
])('sends a write %s over a slow link, once and with no outage', async (_, size, speed) => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback });
  const degraded = record(client, 'degraded');
  proxy.throttle(speed);
  expect(await Promise.all([client.append('big', 'x'.repeat(size)), client.incr('next')])).toEqual([size, 1]);
  expect(await context.server.call('STRLEN', 'big')).toBe(size);
  expect(degraded).toEqual([]);
});

it('gives a large write time by its size where the server does not tell how much has arrived', async () => {
  // Redis 6.2 cannot deny one subcommand.
  const { client, proxy } = await redisBehindProxy(context.server, { fallback, ...(await userWithout('-client')) });
  proxy.throttle(MB);
  expect(await client.append('big', 'x'.repeat(MB))).toBe(MB);
  expect(await context.server.call('STRLEN', 'big')).toBe(MB);
});

it('reads a reply that takes several timeouts to arrive', async () => {
  await context.server.call('SETRANGE', 'big', MB - 1, 'x');
  const { client, proxy } = await redisBehindProxy(context.server, { fallback });
  proxy.throttle(MB);
  expect(await client.get('big')).toHaveLength(MB);
});

it('replays a large pending write over a slow link', async () => {
  const { client, proxy, cut, mend } = await redisBehindProxy(context.server, { fallback });
  await cut();
  await client.set('big', 'x'.repeat(MB));
  proxy.throttle(MB);
  await mend();
  expect(await context.server.call('STRLEN', 'big')).toBe(MB);
});

it('reads a reply over a link on which one TLS record takes longer than the timeout', async () => {
  const server = await startServer({ tls: true, persistence: false });
  onTestFinished(() => server.stop());
  await server.call('SET', 'big', 'x'.repeat(16_000));
  const tls = { ca: server.ca, servername: 'localhost' };
  const { client, proxy } = await redisBehindProxy(server, { fallback, tls });
  proxy.throttle(16_000);
  expect(await client.get('big')).toHaveLength(16_000);
});

it('replays a large pending write over a link whose round trip is half the timeout', async () => {
  const { client, proxy, cut, mend } = await redisBehindProxy(context.server, { fallback: { timeout: 500 } });
  await cut();
  const degraded = record(client, 'degraded');
  await client.set('big', 'x'.repeat(MB / 2));
  proxy.throttle(MB);
  proxy.delay(135);
  await mend();
  expect([await context.server.call('STRLEN', 'big'), degraded]).toEqual([MB / 2, []]);
});

it('reaches a server whose name takes longer than the timeout to look up', async () => {
  const { port, host } = await newProxy(context.server);
  const lookup = (_name, { all }, done) =>
    setTimeout(() => (all ? done(null, [{ address: host, family: 4 }]) : done(null, host, 4)), 300);
  class Connector {
    check = () => true;
    disconnect() {}
    connect = async () => connect({ host: 'localhost', port, lookup });
  }
  const client = newRedis({ host, port }, { Connector, fallback: { timeout: 200 } });
  await client.set('key', 'value');
  await client.whenSynced({ timeout: 10_000 });
  expect(await context.server.call('GET', 'key')).toBe('value');
});

it('replaces a link that was silently dropped, and answers from Redis', async () => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback });
  const degraded = record(client, 'degraded');
  await context.server.call('SET', 'live', 'value');
  proxy.dropConnections();
  expect(await Promise.all([client.get('live'), client.set('other', 'x')])).toEqual(['value', 'OK']);
  expect(await context.server.call('GET', 'other')).toBe('x');
  expect(degraded).toEqual([]);
});

it('pings an idle link, and so finds out by itself that it was dropped', async () => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback: { timeout: 200 } });
  const id = await client.client('ID');
  const pings = await callsOf(context.server, 'ping');
  await waitFor(async () => (await callsOf(context.server, 'ping')) > pings);
  proxy.dropConnections();
  await waitFor(async () => (await context.server.call('CLIENT', 'LIST', 'ID', id)) === '');
  expect(await client.incr('counter')).toBe(1);
});

it('ends a blocking command whose link was silently dropped', async () => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback: { timeout: 200 } });
  const read = client.xread('BLOCK', 300, 'STREAMS', 'events', 0);
  await waitFor(async () => (await context.server.call('INFO', 'clients')).includes('blocked_clients:1'));
  proxy.dropConnections();
  await context.server.call('XADD', 'events', '1-1', 'field', 'value');
  expect(await read).toEqual([['events', [['1-1', ['field', 'value']]]]]);
});

it('degrades a server that freezes while a large write is on its way', async () => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback });
  proxy.throttle(MB);
  const write = client.set('big', 'x'.repeat(MB));
  await waitFor(async () => /qbuf=\d{6}/.test(await context.server.call('CLIENT', 'LIST')));
  await context.server.freeze();
  await untilState(client, 'big', 'degraded');
  expect(await write).toBe('OK');
  proxy.throttle(Number.POSITIVE_INFINITY);
  await context.server.thaw();
  await client.whenSynced();
  expect(await context.server.call('STRLEN', 'big')).toBe(MB);
});

it('is as quick to find a server frozen for the sixth time as for the first', async () => {
  const client = newRedis(context.server, { fallback: { timeout: 150 } });
  await client.ready();
  const waits = [];
  for (let count = 0; count < 6; count++) {
    await client.set('key', 'before');
    await context.server.freeze();
    const began = performance.now();
    await client.set('key', 'during');
    waits.push(performance.now() - began);
    await context.server.thaw();
    await client.whenSynced();
  }
  expect(Math.min(...waits.slice(-2))).toBeLessThan(3000);
});

it('degrades a server that holds writes back while it answers reads', async () => {
  const { client } = await redisBehindProxy(context.server, { fallback });
  const degraded = record(client, 'degraded');
  await context.server.call('CLIENT', 'PAUSE', 20_000, 'WRITE');
  const write = await client.set('key', 'value').finally(() => context.server.call('CLIENT', 'UNPAUSE'));
  await client.whenSynced();
  expect([write, await context.server.call('GET', 'key')]).toEqual(['OK', 'value']);
  expect(degraded).not.toEqual([]);
});

it('loses nothing in a stall that is shorter than the timeout', async () => {
  const { client, proxy } = await redisBehindProxy(context.server, { fallback: { timeout: 1200 } });
  const [, count] = await Promise.all([proxy.stall(550), client.incr('counter')]);
  expect(count).toBe(1);
  await waitFor(() => proxy.connections.length === 1, { message: 'the second connection to be closed' });
});
