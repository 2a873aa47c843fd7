import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { newRedis, useServer } from '../support/clients.js';
import { callsOf } from '../support/networks.js';

const context = useServer();

/** Redis cannot be made to act between two commands of one batch on demand, so a relay stages it. */
async function relay({ host, port }, forward) {
  const server = createServer((client) => {
    const upstream = connect(port, host);
    for (const socket of [client, upstream]) socket.on('error', () => {});
    client.on('close', () => upstream.destroy());
    client.on('data', (chunk) => forward(chunk.toString('latin1'), (text) => upstream.write(text, 'latin1')));
    upstream.pipe(client);
  });
  await once(server.listen(0, host), 'listening');
  onTestFinished(() => void server.close());
  return { host, port: server.address().port };
}

function relayRefusingOnce(server, word) {
  const refusal = "return redis.error_reply('LOADING Redis is loading the dataset in memory')";
  const command = `*3\r\n$3\r\nset\r\n$1\r\nk\r\n$${word.length}\r\n${word}\r\n`;
  let replacement = `*3\r\n$4\r\neval\r\n$${refusal.length}\r\n${refusal}\r\n$1\r\n0\r\n`;
  return relay(server, (text, send) => {
    send(text.replace(command, replacement));
    if (text.includes(command)) replacement = command;
  });
}

it('does not serve a value whose invalidation came between its reply and its TTL', async () => {
  const { server } = context;
  let sendRest: (() => void) | undefined;
  const target = await relay(server, (text, send) => {
    const split = sendRest ? -1 : text.indexOf('*2\r\n$4\r\npttl');
    send(split < 0 ? text : text.slice(0, split));
    if (split >= 0) sendRest = () => send(text.slice(split));
  });
  const client = newRedis(target, { memory: { serveReads: true } });
  await server.call('SET', 'k', 'old');
  const readsBefore = await callsOf(server, 'get');
  const read = client.get('k');
  await waitFor(async () => (await callsOf(server, 'get')) > readsBefore);
  await server.call('SET', 'k', 'new');
  sendRest();
  expect([await read, await client.get('k')]).toEqual(['old', 'new']);
});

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
