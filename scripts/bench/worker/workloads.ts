import { slotOf } from './bare-sockets.js';
import type { BenchClient, PipelineStep } from './clients.js';

/** Call number `turn` and its right reply are functions of `turn`, so every client gets the same sequence. */
export interface Workload {
  call(turn: number): Promise<unknown>;
  isRight(turn: number, reply: unknown): boolean;
}

export interface WorkloadDefinition {
  /** Writes the data that the workload reads. */
  seed?(client: BenchClient): Promise<void>;
  /** Brings the measured client to the state that the workload is about. */
  warm?(client: BenchClient): Promise<void>;
  create(client: BenchClient): Workload | Promise<Workload>;
}

const KEYS = 10_000;
const COLD_KEYS = 1_000_000;
const STRUCTURES = 2000;
const LARGE_KEYS = 200;
const HASH_FIELDS = ['name', 'email', 'city', 'plan', 'theme'];

/** Whether the first of three masters, the one that outages strike, owns this key. */
export const isOnFirstMaster = (key: string) => slotOf(key) <= 5460;

/** Going through a Buffer gives a flat string, which no client has to flatten on the clock. */
export const valueFor = (index: number, size: number) => Buffer.alloc(size, `${index}-`).toString('latin1');

export function at<T>(items: ArrayLike<T>, index: number): T {
  const item = items[index % items.length];
  if (item === undefined) throw new Error('The workload has no data.');
  return item;
}

export const list = <T>(length: number, make: (index: number) => T) =>
  Array.from({ length }, (_, index) => make(index));
export const names = (prefix: string, count: number) => list(count, (index) => `${prefix}:${index}`);
const values = (count: number, size: number) => list(count, (index) => valueFor(index, size));

export function keysOnFirstMaster(prefix: string, count: number): string[] {
  const keys: string[] = [];
  for (let index = 0; keys.length < count; index++) {
    if (isOnFirstMaster(`${prefix}:${index}`)) keys.push(`${prefix}:${index}`);
  }
  return keys;
}

/** Seeded, uniform picks. Their number is prime, so each key meets each position in a workload's cycle. */
export function randomPicks(limit: number): Uint32Array {
  let state = 1;
  return Uint32Array.from({ length: 100_003 }, () => {
    state = (state * 48_271) % 2_147_483_647;
    return state % limit;
  });
}

/** Makes `count` calls, `callers` at a time. */
export async function repeat(count: number, callers: number, call: (index: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  await Promise.all(
    list(callers, async () => {
      while (next < count) await call(next++);
    }),
  );
}

function seedStrings(prefix: string, count: number, size: number) {
  return (client: BenchClient) => {
    const data = values(Math.min(count, KEYS), size);
    return repeat(count, 256, (index) => client.set(`${prefix}:${index}`, at(data, index)));
  };
}

/** GETs, with a SET as every `writeEvery`th call. */
function strings(count: number, size: number, writeEvery: number | undefined): WorkloadDefinition {
  const isWrite = (turn: number) => writeEvery !== undefined && turn % writeEvery === 0;
  return {
    seed: seedStrings('key', count, size),
    create(client) {
      const [keys, data, picks] = [names('key', count), values(count, size), randomPicks(count)];
      return {
        call(turn) {
          const index = at(picks, turn);
          return isWrite(turn) ? client.set(at(keys, index), at(data, index)) : client.get(at(keys, index));
        },
        isRight: (turn, reply) => reply === (isWrite(turn) ? 'OK' : at(data, at(picks, turn))),
      };
    },
  };
}

function writes(keys: string[], client: BenchClient): Workload {
  const [data, picks] = [values(KEYS, 100), randomPicks(KEYS)];
  return {
    call: (turn) => client.set(at(keys, at(picks, turn)), at(data, turn)),
    isRight: (_turn, reply) => reply === 'OK',
  };
}

/** Prepared groups of keys, for the calls that take many. */
function groups(size: number): { key: string; value: string }[][] {
  const [keys, data, picks] = [names('key', KEYS), values(KEYS, 100), randomPicks(KEYS)];
  return list(50_000 / size, (group) =>
    list(size, (offset) => {
      const index = at(picks, group * size + offset);
      return { key: at(keys, index), value: at(data, index) };
    }),
  );
}

export const isSameList = (reply: unknown, expected: string[]) =>
  Array.isArray(reply) && reply.length === expected.length && expected.every((value, index) => reply[index] === value);

export const isCount = (reply: unknown) => typeof reply === 'number' && reply >= 1;

export const WORKLOADS = {
  mixed: strings(KEYS, 100, 5),
  reads: {
    ...strings(KEYS, 100, undefined),
    warm: (client) => repeat(KEYS, 256, (index) => client.get(`key:${index}`)),
  },
  large: strings(LARGE_KEYS, 64 * 1024, 5),
  writes: { create: (client) => writes(names('key', KEYS), client) },
  'writes-to-first-master': { create: (client) => writes(keysOnFirstMaster('key', KEYS), client) },

  'limiter-on-first-master': {
    create({ ours }) {
      const { RateLimiterRedis } = require('rate-limiter-flexible') as typeof import('rate-limiter-flexible');
      const storeClient = ours?.withOptions({ scripts: 'local' });
      const limiter = new RateLimiterRedis({ storeClient, keyPrefix: 'limit', points: 1e9, duration: 600 });
      const users = keysOnFirstMaster('limit', KEYS).map((key) => key.slice('limit:'.length));
      const picks = randomPicks(KEYS);
      return {
        call: (turn) => limiter.consume(at(users, at(picks, turn))).then(({ consumedPoints }) => consumedPoints),
        isRight: (_turn, reply) => isCount(reply),
      };
    },
  },

  // The keys are read in a cycle that is longer than the memory tier holds, so none is ever found there.
  cold: {
    seed: seedStrings('cold', COLD_KEYS, 100),
    create(client) {
      const data = values(KEYS, 100);
      return {
        call: (turn) => client.get(`cold:${turn % COLD_KEYS}`),
        isRight: (turn, reply) => reply === at(data, turn % COLD_KEYS),
      };
    },
  },

  counters: {
    create(client) {
      const [keys, picks] = [names('counter', KEYS), randomPicks(KEYS)];
      return { call: (turn) => client.incr(at(keys, at(picks, turn))), isRight: (_turn, reply) => isCount(reply) };
    },
  },

  structures: {
    seed: (client) =>
      repeat(STRUCTURES, 64, (index) =>
        Promise.all(HASH_FIELDS.map((field) => client.hset(`hash:${index}`, field, valueFor(index, 20)))),
      ),
    create(client) {
      const hashes = names('hash', STRUCTURES);
      const counters = names('counter', STRUCTURES);
      const lists = names('list', STRUCTURES);
      const rankings = names('ranking', STRUCTURES);
      const [members, data, picks] = [names('member', 31), values(STRUCTURES, 20), randomPicks(STRUCTURES)];
      return {
        call(turn) {
          const index = at(picks, turn);
          switch (turn % 5) {
            case 0:
              return client.hset(at(hashes, index), at(HASH_FIELDS, turn / 5), at(data, index));
            case 1:
              return client.hgetall(at(hashes, index));
            case 2:
              return client.incr(at(counters, index));
            case 3:
              return client.lpush(at(lists, index), at(data, index));
            default:
              return client.zadd(at(rankings, index), turn % 1000, at(members, turn));
          }
        },
        isRight(turn, reply) {
          switch (turn % 5) {
            case 0:
              return reply === 0;
            case 1:
              return client.fieldOf(reply, 'city') === at(data, at(picks, turn));
            case 4:
              return reply === 0 || reply === 1;
            default:
              return isCount(reply);
          }
        },
      };
    },
  },

  mget: {
    seed: seedStrings('key', KEYS, 100),
    create({ mget }) {
      if (!mget) throw new Error('This client has no MGET across slots.');
      const prepared = groups(100);
      const keys = prepared.map((group) => group.map(({ key }) => key));
      const expected = prepared.map((group) => group.map(({ value }) => value));
      return { call: (turn) => mget(at(keys, turn)), isRight: (turn, reply) => isSameList(reply, at(expected, turn)) };
    },
  },

  pipeline: {
    seed: seedStrings('key', KEYS, 100),
    create(client) {
      const prepared = groups(1000);
      const steps = prepared.map((group) =>
        group.map(({ key, value }, index): PipelineStep => [key, index % 5 === 0 ? value : undefined]),
      );
      const expected = prepared.map((group) => group.map(({ value }, index) => (index % 5 === 0 ? 'OK' : value)));
      const inOneTick = (batch: PipelineStep[]) =>
        Promise.all(batch.map(([key, value]) => (value === undefined ? client.get(key) : client.set(key, value))));
      const send = client.pipeline ?? inOneTick;
      return { call: (turn) => send(at(steps, turn)), isRight: (turn, reply) => isSameList(reply, at(expected, turn)) };
    },
  },
} satisfies Record<string, WorkloadDefinition>;

/** The mixed workload for a cluster whose first master may be away, and which of its calls go to the other two. */
export function mixedAcrossOutage(client: BenchClient): Workload & { isOnHealthySlot(turn: number): boolean } {
  const mixed = WORKLOADS.mixed.create(client) as Workload;
  const picks = randomPicks(KEYS);
  const healthy = names('key', KEYS).map((key) => !isOnFirstMaster(key));
  const isOnHealthySlot = (turn: number) => at(healthy, at(picks, turn));
  return {
    call: mixed.call,
    isRight: (turn, reply) => mixed.isRight(turn, reply) || (reply === null && !isOnHealthySlot(turn)),
    isOnHealthySlot,
  };
}
