// For tests of values that are too large for the memory tier.
import fc from 'fast-check';
import { expect, onTestFinished, vi } from 'vitest';
import { Backlog } from '../../src/fallback/backlog/backlog.js';

export const numbered = (count, each = (index) => [`m${index}`]) =>
  Array.from({ length: count }, (_, index) => each(index)).flat();

export const call = (name, ...args) => fc.tuple(fc.constant(name), ...args);

/** A spy on each reading of a key's records. */
export function countReadings() {
  const readings = vi.spyOn(Backlog.prototype, 'withHistory');
  onTestFinished(() => readings.mockRestore());
  return readings;
}

/** Gives a function that makes a call on the client, and on `real:<key>` of a real server, and compares the replies. */
export const sideBySide =
  (client, real) =>
  async ([key, name, ...args]) => {
    const [ours, theirs] = await Promise.all([client[name](key, ...args), real[name](`real:${key}`, ...args)]);
    expect(ours, `${name} ${key} ${args}`).toEqual(theirs);
  };

export const strict = { fallback: { unknownKeys: 'reject', durability: 'write' } };
export const SEED = 1;
export const UNKNOWN = { code: 'KEY_UNKNOWN' };

export const member = fc.nat(60).map((index) => `m${index}`);
export const small = fc.integer({ min: -5, max: 60 });
export const CALLS = {
  set: {
    writes: [call('sadd', member, member), call('srem', member)],
    reads: [call('sismember', member), call('scard')],
  },
  hash: {
    writes: [call('hset', member, small), call('hdel', member, member)],
    reads: [call('hincrby', member, small), call('hmget', member, member), call('hlen'), call('hgetall')],
  },
  zset: {
    writes: [
      call('zadd', small, member),
      call('zrem', member),
      call('zremrangebyrank', fc.constant(0), fc.constant(0)),
      call('zremrangebyscore', fc.constant(58), small),
    ],
    reads: [call('zincrby', small, member), call('zscore', member), call('zcard'), call('zrange', small, small)],
  },
  list: {
    writes: [call('ltrim', fc.nat(1), fc.constant(-1)), call('lrem', fc.nat(1), member), call('lpush', member)],
    reads: [call('llen'), call('lindex', small), call('lrange', small, small)],
  },
  string: {
    writes: [call('setrange', fc.nat(9000), member)],
    reads: [call('append', member), call('strlen'), call('get')],
  },
};

export async function fill(node, prefix) {
  await node.call('SADD', `${prefix}set`, ...numbered(50));
  await node.call('HSET', `${prefix}hash`, ...numbered(50, (index) => [`m${index}`, index]));
  await node.call('ZADD', `${prefix}zset`, ...numbered(50, (index) => [index, `m${index}`]));
  await node.call('RPUSH', `${prefix}list`, ...numbered(300));
  await node.call('SET', `${prefix}string`, 'x'.repeat(8000));
}

/** Makes the same random calls on the client and on a real server, and compares every reply that is no estimate. */
export async function compareWith(real, client, prefix, seed) {
  const steps = Object.entries(CALLS).flatMap(([type, { writes, reads }]) =>
    [...writes, ...reads, call('exists'), call('type')].map((each) =>
      each.map((words) => ({ type, words, compared: !writes.includes(each) })),
    ),
  );
  for (const { type, words, compared } of fc.sample(fc.oneof(...steps), { seed, numRuns: 400 })) {
    const [name, ...args] = words;
    const [ours, theirs] = await Promise.all([
      client[name](prefix + type, ...args),
      real[name](`real:${prefix}${type}`, ...args),
    ]);
    if (compared) expect(ours, words.join(' ')).toEqual(theirs);
  }
}
