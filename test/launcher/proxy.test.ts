import { once } from 'node:events';
import { connect } from 'node:net';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { type FaultProxy, type LocalNode, startProxy, startServer, waitFor } from '../../scripts/cluster/index.js';

let server: LocalNode;
let proxy: FaultProxy;

beforeAll(async () => {
  server = await startServer();
});
afterAll(() => server?.stop());
beforeEach(async () => {
  await server.call('FLUSHALL');
  proxy = await startProxy(server);
});
afterEach(() => proxy.close());

async function open() {
  const socket = connect(proxy.port, proxy.host).setEncoding('utf8');
  // Closing the proxy resets whatever a test left open.
  socket.on('error', () => {});
  await once(socket, 'connect');
  return socket;
}

async function ask(socket, line) {
  socket.write(`${line}\r\n`);
  return (await once(socket, 'data'))[0];
}

test('dropReplies lets a request run and loses its reply', async () => {
  const socket = await open();
  await proxy.dropReplies();
  socket.write('INCR a\r\n');
  await waitFor(async () => (await server.call('GET', 'a')) === '1');
  // One more round trip, so that the proxy has read the reply before the fault ends.
  await server.call('PING');
  await proxy.restore();
  expect(await ask(socket, 'INCR a')).toBe(':2\r\n');
});

test('a blackhole delivers the bytes of a closed client when it is restored', async () => {
  await proxy.blackhole();
  const socket = await open();
  socket.end('SET a late\r\n').resume();
  await once(socket, 'close');
  expect(await server.call('GET', 'a')).toBeNull();
  await proxy.restore();
  expect(await waitFor(() => server.call('GET', 'a'))).toBe('late');
});

test('refuse resets connections and refuses new ones until restored', async () => {
  const socket = await open();
  await ask(socket, 'PING');
  proxy.refuse();
  expect((await once(socket, 'error'))[0].code).toBe('ECONNRESET');
  await expect(open()).rejects.toThrow('ECONNREFUSED');
  await proxy.restore();
  const next = await open();
  expect(await ask(next, 'PING')).toBe('+PONG\r\n');
  next.destroy();
});

test('waitFor times out on a condition that never settles, and names the last error', async () => {
  await expect(waitFor(() => new Promise(() => {}), { timeout: 20, message: 'nothing' })).rejects.toThrow('nothing');
  await expect(waitFor(() => Promise.reject(new Error('why')), { timeout: 20, message: 'x' })).rejects.toThrow('why');
});
