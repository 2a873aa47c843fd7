import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo, connect } from 'node:net';
import type { AppCalls, BenchClient } from './clients.js';
import {
  at,
  isCount,
  isSameList,
  list,
  names,
  randomPicks,
  repeat,
  valueFor,
  type Workload,
  type WorkloadDefinition,
} from './workloads.js';

const TTL = 3600;
const KEYS = 2000;
const FIELDS = names('field', 20);
const LIMITER = `
local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return { count, redis.call('PTTL', KEYS[1]) }`;

const PLAIN = { name: 'Helen Miller', city: 'Portland', note: 'Delivered to the front desk on Monday.' };
const ACCENTS = { name: 'Hélène Müller', city: 'São Paulo', note: 'Livré à la réception lundi matin.' };
const JAPANESE = { name: '山田太郎', city: '東京都渋谷区', note: '月曜日の午前中に受付へお届けしました。' };

function appOf({ app }: BenchClient): AppCalls {
  if (!app) throw new Error('This client has only the basic calls.');
  return app;
}

function json(record: object, size: number): (index: number) => string {
  const length = Math.round(size / Buffer.byteLength(JSON.stringify({ id: 1000, ...record })));
  // Going through a Buffer gives a flat string, which no client has to flatten on the clock.
  return (index) => Buffer.from(JSON.stringify(list(length, () => ({ id: 1000 + index, ...record })))).toString();
}

/** 80% GET and 20% SETEX. Keys share a few values, so that the harness's own memory stays small. */
function cache(count: number, kinds: number, make: (index: number) => string | Buffer): WorkloadDefinition {
  return {
    seed(client) {
      const data = list(kinds, make);
      return repeat(count, 16, (index) => appOf(client).setex(`key:${index}`, TTL, at(data, index)));
    },
    create(client) {
      const [app, keys, data, picks] = [appOf(client), names('key', count), list(kinds, make), randomPicks(count)];
      const read = typeof data[0] === 'string' ? client.get : app.getBuffer;
      return {
        call(turn) {
          const index = at(picks, turn);
          return turn % 5 === 0 ? app.setex(at(keys, index), TTL, at(data, index)) : read(at(keys, index));
        },
        isRight(turn, reply) {
          if (turn % 5 === 0) return reply === 'OK';
          const value = at(data, at(picks, turn));
          return typeof value === 'string' ? reply === value : Buffer.isBuffer(reply) && value.equals(reply);
        },
      };
    },
  };
}

function buffers(count: number, kibibytes: number): WorkloadDefinition {
  return cache(count, 3, (index) => Buffer.alloc(kibibytes * 1024, Buffer.from([index, 0xff, 0, 0x80, 13, 10, 0xc3])));
}

/** One call on one of `KEYS` keys. */
function onEachKey(client: BenchClient, call: (app: AppCalls, key: string) => Promise<unknown>): Workload['call'] {
  const [app, keys, picks] = [appOf(client), names('key', KEYS), randomPicks(KEYS)];
  return (turn) => call(app, at(keys, at(picks, turn)));
}

/** Calls that end when the other side has heard of them. */
function deliveries() {
  const waiting = new Map<number, (content: unknown) => void>();
  return {
    send: (turn: number, send: () => Promise<unknown>) =>
      new Promise((resolve, reject) => {
        waiting.set(turn, resolve);
        send().catch(reject);
      }),
    receive(turn: number, content: unknown) {
      waiting.get(turn)?.(content);
      waiting.delete(turn);
    },
  };
}

const seedHashes = (client: BenchClient) =>
  repeat(KEYS, 16, (index) =>
    Promise.all(FIELDS.map((field) => client.hset(`key:${index}`, field, valueFor(index, 20)))),
  );
const appHeap: unknown[] = [];
const session = json(PLAIN, 500);

export const APP_WORKLOADS = {
  'json-accents': cache(KEYS, 101, json(ACCENTS, 4096)),
  'json-japanese': cache(KEYS, 101, json(JAPANESE, 4096)),
  'json-many-keys': cache(100_000, 101, json(PLAIN, 2048)),
  'json-512k': cache(200, 3, json(PLAIN, 512 * 1024)),
  'buffers-16k': buffers(KEYS, 16),
  'buffers-256k': buffers(200, 256),
  'buffers-512k': buffers(200, 512),
  // V8 makes almost no full collections in a heap under 8 MiB, which a bare client may have and an app does not.
  'buffers-in-app': {
    ...buffers(200, 512),
    async warm() {
      appHeap.push(...list(2000, (index) => JSON.parse(json(PLAIN, 8192)(index))));
    },
  },
  'buffers-8m': buffers(24, 8192),

  transaction: {
    create: (client) => ({
      call: onEachKey(client, (app, key) => app.incrAndExpire(key, TTL)),
      // ioredis pairs each reply with its error.
      isRight: (_turn, reply) => Array.isArray(reply) && isCount(reply[0]?.[1] ?? reply[0]) && reply.length === 2,
    }),
  },

  limiter: {
    create: (client) => ({
      call: onEachKey(client, (app, key) => app.evaluate(LIMITER, key, '60000')),
      isRight: (_turn, reply) => Array.isArray(reply) && isCount(reply[0]),
    }),
  },

  hgetall: {
    seed: seedHashes,
    create(client) {
      const [data, picks] = [list(KEYS, (index) => valueFor(index, 20)), randomPicks(KEYS)];
      return {
        call: onEachKey(client, (_app, key) => client.hgetall(key)),
        isRight: (turn, reply) => client.fieldOf(reply, at(FIELDS, turn)) === at(data, at(picks, turn)),
      };
    },
  },

  lrange: {
    seed(client) {
      const items = list(200, (index) => valueFor(index, 20));
      return repeat(KEYS, 4, (index) => Promise.all(items.map((item) => client.lpush(`key:${index}`, item))));
    },
    create(client) {
      const items = list(200, (index) => valueFor(index, 20)).reverse();
      return {
        call: onEachKey(client, (app, key) => app.lrange(key, 0, 199)),
        isRight: (_turn, reply) => isSameList(reply, items),
      };
    },
  },

  pubsub: {
    async create(client) {
      const [app, { send, receive }] = [appOf(client), deliveries()];
      const [channel, body] = [`news:${process.pid}`, valueFor(0, 100)];
      await app.subscribe(channel, (message) => receive(Number.parseInt(message, 10), message));
      return {
        call: (turn) => send(turn, () => app.publish(channel, `${turn} ${body}`)),
        isRight: (_turn, message) => typeof message === 'string' && message.endsWith(body),
      };
    },
  },

  bullmq: {
    async create({ ioredis }) {
      const { Queue, Worker } = require('bullmq') as typeof import('bullmq');
      const { send, receive } = deliveries();
      const options = { connection: ioredis as never, prefix: '{bull}' };
      const queue = new Queue(`jobs-${process.pid}`, { ...options, defaultJobOptions: { removeOnComplete: true } });
      const worker = new Worker(queue.name, async ({ data }) => data.turn + 1, { ...options, concurrency: 32 });
      worker.on('completed', ({ data }, result) => receive(data.turn, result));
      await worker.waitUntilReady();
      return {
        call: (turn) => send(turn, () => queue.add('mail', { turn, ...PLAIN })),
        isRight: (turn, result) => result === turn + 1,
      };
    },
  },

  // What `serveHttp` reads. The requests come from another process.
  http: {
    async seed(client) {
      await seedHashes(client);
      await repeat(KEYS, 64, (index) => appOf(client).setex(`session:${index}`, TTL, session(index)));
    },
    create() {
      throw new Error('Use serveHttp and requestHttp.');
    },
  },
} satisfies Record<string, WorkloadDefinition>;

/** Each request reads a session, counts a visit and reads a profile, one after the other. Resolves to the port. */
export async function serveHttp(client: BenchClient): Promise<number> {
  const server = createServer(async ({ url = '' }, response) => {
    const user = url.slice(1);
    const [{ id }] = JSON.parse((await client.get(`session:${user}`)) as string);
    const visits = await client.incr(`visits:${user}`);
    const name = client.fieldOf(await client.hgetall(`key:${user}`), 'field:0');
    response.end(JSON.stringify({ visits, name, id }));
  });
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return (server.address() as AddressInfo).port;
}

/** Requests on bare sockets that stay open: Node's own HTTP client would cost more than the server that is measured. */
export function requestHttp(port: number, connections: number): Workload {
  const picks = randomPicks(KEYS);
  const idle = list(connections, () => {
    const socket = connect({ host: '127.0.0.1', port, noDelay: true }).setEncoding('latin1');
    let response = '';
    let settle: (response: string) => void;
    const request = (user: number) =>
      new Promise((resolve) => {
        [response, settle] = ['', resolve];
        socket.write(`GET /${user} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
      });
    socket.on('data', (text) => {
      response += text;
      if (!response.endsWith('}')) return;
      idle.push(request);
      settle(response);
    });
    return request;
  });
  return {
    call: (turn) => idle.pop()?.(at(picks, turn)) ?? Promise.reject(new Error('Every connection is in use.')),
    isRight: (turn, response) => (response as string).endsWith(`"id":${1000 + at(picks, turn)}}`),
  };
}
