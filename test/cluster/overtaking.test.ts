import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { newRedis, useServer } from '../support/clients.js';

const context = useServer();

/** Redis cannot be made to end a refusal between two commands of one batch on demand, so a relay stages it. */
async function relayRefusingOnce({ host, port }, word) {
  const refusal = "return redis.error_reply('LOADING Redis is loading the dataset in memory')";
  const command = `*3\r\n$3\r\nset\r\n$1\r\nk\r\n$${word.length}\r\n${word}\r\n`;
  let replacement = `*3\r\n$4\r\neval\r\n$${refusal.length}\r\n${refusal}\r\n$1\r\n0\r\n`;
  const relay = createServer((client) => {
    const upstream = connect(port, host);
    for (const socket of [client, upstream]) socket.on('error', () => {});
    client.on('close', () => upstream.destroy());
    client.on('data', (chunk) => {
      const text = chunk.toString('latin1');
      upstream.write(text.replace(command, replacement), 'latin1');
      if (text.includes(command)) replacement = command;
    });
    upstream.pipe(client);
  });
  await once(relay.listen(0, host), 'listening');
  onTestFinished(() => void relay.close());
  return { host, port: relay.address().port };
}

it('rejects a write that was refused just before a later one ran, rather than apply it out of order', async () => {
  const client = newRedis(await relayRefusingOnce(context.server, 'first'));
  await client.ready();
  const [first, second] = await Promise.allSettled([client.set('k', 'first'), client.set('k', 'second')]);
  expect(first.reason).toMatchObject({ code: 'SLOT_UNAVAILABLE', message: expect.stringContaining('later write') });
  expect(second.value).toBe('OK');
  await client.whenSynced();
  expect(await context.server.call('GET', 'k')).toBe('second');
});

it('carries on with a refused write when the later one was to another key', async () => {
  const client = newRedis(await relayRefusingOnce(context.server, 'first'));
  await client.ready();
  expect(await Promise.all([client.set('k', 'first'), client.set('other', 'second')])).toEqual(['OK', 'OK']);
  await client.whenSynced();
  expect(await context.server.call('MGET', 'k', 'other')).toEqual(['first', 'second']);
});
