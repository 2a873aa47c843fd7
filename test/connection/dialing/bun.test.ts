import { expect, it, vi } from 'vitest';
import { newRedis, useServer } from '../../support/clients.js';
import { proxyTo } from '../../support/healthy.js';

// As Bun 1.3 does it: the callback gets a buffer of the runtime's own, and bytesRead stays 0.
vi.mock('node:net', async (importOriginal) => {
  const net = await importOriginal<typeof import('node:net')>();
  const connect = ({ onread, ...options }) => {
    const socket = net.connect(options);
    if (!onread) return socket;
    Object.defineProperty(socket, 'bytesRead', { value: 0, configurable: true });
    const emit = socket.emit.bind(socket);
    socket.push = (chunk) => (chunk ? onread.callback(chunk.length, chunk) : emit('end'));
    return socket;
  };
  return { ...net, connect };
});

const context = useServer({ persistence: false });

it('a runtime that fills a buffer of its own is read, and its slow replies are no silence', async () => {
  const proxy = await proxyTo(context.server);
  const client = newRedis(proxy, { fallback: { timeout: 500 } });
  await context.server.call('SETRANGE', 'large', 399_999, 'x');
  await client.ready();
  proxy.throttle(400_000);
  expect([(await client.get('large')).length, client.stats().counters.localCalls]).toEqual([400_000, 0]);
});
