import { once } from 'node:events';
import { Command } from 'ioredis';
import { expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import {
  blockingTimeOf,
  destroyConnection,
  hasReplyTransformer,
  isWaiting,
  redactArguments,
  spellLargeInteger,
  takeSocket,
  traceContext,
  transformArguments,
  transformReply,
} from '../../../src/connection/dialing/ioredis-internals.js';
import { useServer } from '../../support/clients.js';
import { plainRedis } from '../../support/healthy.js';

const context = useServer({ persistence: false });

async function connect(options = {}) {
  const connection = plainRedis(context.server, { lazyConnect: true, retryStrategy: null, ...options });
  await connection.connect();
  return connection;
}

it.each([2, 3])('takeSocket gives a RESP%i socket that ioredis no longer reads', async (protocol) => {
  const connection = await connect({ protocol, db: 2, enableReadyCheck: false });
  const errors = [];
  connection.on('error', (error) => errors.push(error));
  const taken = takeSocket(connection);
  taken.socket.write('CLIENT INFO\r\n');
  const [chunk] = await once(taken.socket, 'data');
  expect(String(chunk)).toMatch(protocol === 3 ? /^=.* db=2 /s : /^\$.* db=2 /s);
  expect([taken.protocol, errors]).toEqual([protocol, []]);
  taken.socket.destroy();
  await once(connection, 'end');
});

it('destroyConnection ends a connection without waiting for a frozen server', async () => {
  const connection = await connect({ disconnectTimeout: 600_000 });
  await context.server.freeze();
  const ping = connection.ping();
  destroyConnection(connection);
  await expect(ping).rejects.toThrow('Connection is closed');
  destroyConnection(connection);
  expect(connection.status).toBe('end');
});

it('destroyConnection ends a connection that is unused or still opening', async () => {
  const [unused, opening] = [plainRedis(context.server, { lazyConnect: true }), plainRedis(context.server)];
  for (const connection of [unused, opening]) destroyConnection(connection);
  await waitFor(() => opening.status === 'end');
  expect(unused.status).toBe('end');
});

it('isWaiting is true in the handshake and while a command is unanswered', async () => {
  const connection = plainRedis(context.server, { lazyConnect: true });
  const states = [isWaiting(connection)];
  for (const start of [() => connection.connect(), () => connection.ping()]) {
    const work = start();
    states.push(isWaiting(connection));
    await work;
    states.push(isWaiting(connection));
  }
  expect(states).toEqual([false, true, false, true, false]);
});

it("transformArguments applies ioredis's transformers and the caller's", () => {
  Command.setArgumentTransformer('pinned', (args) => args.toReversed());
  expect(transformArguments('hset', ['k', { f: 1 }])).toEqual(['k', 'f', 1]);
  expect(transformArguments('pinned', [1, 2])).toEqual([2, 1]);
  expect(transformArguments('toString', [1])).toEqual([1]);
});

it('transformReply applies transformers by protocol and spelling', () => {
  const legacy = { protocol: 3, replyMapping: 'legacy' };
  Command.setReplyTransformer('PINNED', (reply) => reply + 1);
  expect([
    hasReplyTransformer('PINNED', 'pinned'),
    hasReplyTransformer('ZRANGE', 'zrange'),
    hasReplyTransformer('get', 'get'),
  ]).toEqual([true, true, false]);
  expect(transformReply('PINNED', 1, legacy)).toBe(2);
  expect(transformReply('hgetall', ['f', 'v'], legacy)).toEqual({ f: 'v' });
  expect(transformReply('ZRANGE', [['m', '1']], legacy)).toEqual(['m', '1']);
  expect(transformReply('zrange', [['m', 1]], { protocol: 3, replyMapping: 'resp3' })).toEqual([['m', 1]]);
});

it('blockingTimeOf and spellLargeInteger read arguments as ioredis does', () => {
  expect([blockingTimeOf('blpop', ['k', '1.5']), blockingTimeOf('xread', ['STREAMS', 'k', '0'])]).toEqual([1500, null]);
  expect(spellLargeInteger(1e21)).toBe('1000000000000000000000');
});

it('redactArguments hides passwords', () => {
  expect(redactArguments('auth', ['secret'])).toEqual(['[REDACTED]']);
  expect(redactArguments('get', ['k'])).toEqual(['k']);
});

it('traceContext masks values and names the server', () => {
  expect(traceContext('set', ['k', 'secret'], { host: 'h', port: 1, db: 2 })).toEqual({
    command: 'set',
    args: ['k', '?'],
    database: 2,
    serverAddress: 'h',
    serverPort: 1,
  });
});
