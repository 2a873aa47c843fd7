import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toBuffer } from '../../src/commands/bytes.js';
import { localCommands } from '../../src/local/commands/table.js';
import { matchesGlob } from '../../src/local/glob.js';
import { commandSequences, normalizeReply, readsOf, writeOnlySequences } from '../support/command-arbitraries.js';
import { LocalTier } from './local-tier.js';
import { skipping, useReferenceRedis } from './reference-redis.js';

const KEYS = ['k', '__proto__', Buffer.from([255, 0, 13, 10])];
const SKIP = skipping(1_000_000);
const runs = (numRuns) => ({ seed: 7, numRuns });
const redis = useReferenceRedis();

async function expectSameReplies(commands, strict = false) {
  const local = new LocalTier(KEYS, redis.server);
  const replies = await redis(commands);
  commands.forEach((command, index) => {
    if (command === SKIP) {
      local.skip(1_000_000);
      return;
    }
    const reply = normalizeReply(command, local.run(command, strict));
    expect(reply, `${index}: ${command.slice(0, 12).join(' ')}`).toEqual(normalizeReply(command, replies[index]));
  });
}

describe('the local tier, beside a real Redis', () => {
  it('answers random sequences alike, and ends with the same data', async () => {
    const seen = new Set();
    await fc.assert(
      fc.asyncProperty(
        commandSequences(KEYS),
        fc.array(fc.nat(40), { maxLength: 4 }),
        fc.boolean(),
        (commands, skips, strict) => {
          for (const [name] of commands) seen.add(name);
          const timed = commands.flatMap((command, index) => (skips.includes(index) ? [SKIP, command] : [command]));
          return expectSameReplies([...timed, ...KEYS.flatMap(readsOf)], strict);
        },
      ),
      runs(1200),
    );
    await fc.assert(
      fc.asyncProperty(writeOnlySequences(KEYS), fc.boolean(), (commands, strict) => {
        for (const [name] of commands) seen.add(name);
        return expectSameReplies([...commands, ...KEYS.flatMap((key) => readsOf(key).slice(0, 2))], strict);
      }),
      runs(400),
    );
    expect([...seen].sort()).toEqual(
      localCommands()
        .map(({ name }) => name)
        .sort(),
    );
  });

  it('gives the same arity errors', async () => {
    const commands = localCommands().flatMap(({ name }) =>
      [0, 1, 2, 3, 4, 5].map((count) => [name, ...Array(count).fill('k')]),
    );
    await expectSameReplies(commands);
  });

  const digits = (maxLength, alphabet = '0123456789') =>
    fc.string({ unit: fc.constantFrom(...alphabet), minLength: 1, maxLength, size: 'max' });
  const sign = fc.constantFrom('', '-', '+');
  const power = (...edges) => fc.oneof(...edges.map((edge) => fc.integer({ min: edge - 25, max: edge + 25 })));
  const floats = fc.oneof(
    fc.tuple(sign, digits(22), digits(22)).map(([s, whole, part]) => `${s}${whole}.${part}`),
    fc.tuple(sign, digits(22), power(0, 0, 300, -330, 4920, -4960)).map(([s, whole, e]) => `${s}${whole}e${e}`),
    fc
      .tuple(sign, digits(18, '0018ff'), power(0, -60, 1000, -1100, 16350, -16470))
      .map(([s, whole, p]) => `${s}0x${whole}p${p}`),
    fc.tuple(fc.integer({ min: 0, max: 2 ** 31 }), fc.nat(40)).map(([n, shift]) => `0x${n.toString(16)}p-${shift}`),
    fc.constantFrom('1000000000000000.25', '1000000000000000.75', '-0', '-0.0', '0e999999999999', '1e999999999999'),
    digits(5, '01.ex-+p (\0'),
  );

  it('parses, adds and prints floats alike', async () => {
    await fc.assert(
      fc.asyncProperty(fc.array(floats, { minLength: 1, maxLength: 4 }), (texts) =>
        expectSameReplies(
          texts.flatMap((text) => [
            ['incrbyfloat', 'k', text],
            ['zadd', '__proto__', text, 'set'],
            ['zincrby', '__proto__', text, 'sum'],
            ['zcount', '__proto__', text, '+inf'],
            ['zrange', '__proto__', '0', '-1', 'WITHSCORES'],
          ]),
        ),
      ),
      runs(800),
    );
  });

  it('selects by member alike when the scores are equal', async () => {
    const member = fc.string({ unit: fc.constantFrom('a', 'b', '\0', 'é'), maxLength: 2 });
    const bound = fc.tuple(fc.constantFrom('[', '(', '[', '(', '-', '+', ''), member).map((parts) => parts.join(''));
    const number = fc.integer({ min: -1, max: 4 }).map(String);
    const options = fc.tuple(
      fc.constantFrom([], ['REV'], [], ['REV'], ['WITHSCORES']),
      fc.oneof(fc.constant([]), fc.tuple(fc.constant('LIMIT'), number, number)),
    );
    await fc.assert(
      fc.asyncProperty(
        fc.array(member, { minLength: 1 }),
        fc.array(fc.tuple(bound, bound, options)),
        (members, queries) =>
          expectSameReplies([
            ['zadd', 'k', ...members.flatMap((name) => ['0', name])],
            ...queries.flatMap(([min, max, rest], index) => [
              ['zrange', 'k', min, max, 'BYLEX', ...rest.flat()],
              [index % 2 ? 'zrangebylex' : 'zrevrangebylex', 'k', min, max, ...rest.flat()],
              [index % 3 === 2 ? 'zremrangebylex' : 'zlexcount', 'k', min, max],
            ]),
          ]),
      ),
      runs(300),
    );
  });

  it('keeps large lists and sorted sets in order', async () => {
    const numbers = fc.sample(fc.noBias(fc.nat(599)), runs(4000));
    const commands = numbers.flatMap((number, step) => {
      const [member, text] = [`m${number}`, String(number % 50)];
      const grows = step < 2500 && step % 4 > 0;
      return [
        grows ? ['zadd', 'k', String(step % 97), member] : ['zrem', 'k', member],
        step % 2 ? ['zrank', 'k', `m${step % 600}`] : ['zrange', 'k', text, '+inf', 'BYSCORE', 'LIMIT', text, '3'],
        grows
          ? [number % 2 ? 'lpush' : 'rpush', '__proto__', text]
          : ['lrem', '__proto__', String((number % 4) * 2 - 3), text],
        ['lindex', '__proto__', String(number - 300)],
      ];
    });
    await expectSameReplies([...commands, ...KEYS.flatMap(readsOf)]);
  });

  it('answers commands that are journaled in chunks alike', async () => {
    const names = Array.from({ length: 9001 }, (_, index) => `m${index % 7000}`);
    const pairs = names.flatMap((name, index) => [String(index), name]);
    const sequences = [
      [['hset', ...pairs], ['hlen'], ['hdel', ...pairs]],
      [['lpush', ...names], ['rpop', '5000'], ['llen']],
      [
        ['sadd', ...names],
        ['srem', ...pairs],
      ],
      [
        ['zadd', ...pairs, 'nan', 'x'],
        ['zadd', 'CH', ...pairs],
        ['zpopmax', '4500'],
        ['zrem', ...names],
      ],
    ];
    for (const sequence of sequences) await expectSameReplies(sequence.map(([name, ...args]) => [name, 'k', ...args]));
  });

  it('matches patterns as KEYS does', async () => {
    const text = (alphabet, maxLength) => fc.string({ unit: fc.constantFrom(...alphabet), maxLength });
    const keys = [...new Set(fc.sample(text('aab]-^\\*[\xe9', 3), runs(400)))];
    const patterns = fc.sample(text('ab**?[[]]^-\\\xe9', 7), runs(3000));
    const [, ...replies] = await redis([
      ['mset', ...keys.flatMap((key) => [toBuffer(key), ''])],
      ...patterns.map((pattern) => ['keys', toBuffer(pattern)]),
    ]);
    patterns.forEach((pattern, index) => {
      expect(keys.filter((key) => matchesGlob(pattern, key)).sort(), pattern).toEqual(replies[index].sort());
    });
    expect(matchesGlob(`${'a*'.repeat(200)}b`, 'a'.repeat(2000))).toBe(false);
  });
});
