import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toBytes } from '../../../src/commands/bytes.js';
import { has } from '../../../src/commands/server.js';
import { commandSequences, normalizeReply, readsOf } from '../../support/command-arbitraries.js';
import { useReferenceRedis } from '../reference-redis.js';
import { LocalScripts } from './local-scripts.js';
import { ARGUMENTS, FAILING_PROBES, MISUSES, PROBES, REDIS_7_PROBES } from './probes.js';

const KEYS = ['k', 'j'];
const redis = useReferenceRedis();

const evalOf = (source, args = ARGUMENTS, name = 'eval') => [name, source, '2', ...KEYS, ...args];
const plain = (reply) => (Array.isArray(reply) ? reply.map(plain) : reply?.message ? { error: reply.message } : reply);
const anyError = (reply) => (reply instanceof Error ? 'an error' : reply);

/** Compares the replies, and then the data. */
async function expectSame(scripts, view = plain, check = expect) {
  const commands = [...scripts, ...KEYS.flatMap(readsOf)];
  const local = new LocalScripts(KEYS, redis.server);
  const replies = await redis(commands);
  commands.forEach((command, index) => {
    const shape = (reply) => (index < scripts.length ? view(reply, index) : normalizeReply(command, reply));
    check(shape(local.run(command)), command.slice(0, 2).join(' ')).toEqual(shape(replies[index]));
  });
}

describe('a script in the local tier, beside a real Redis', () => {
  it('converts values and runs the libraries alike', async () => {
    for (const source of PROBES) await expectSame([evalOf(source)], plain, expect.soft);
    for (const source of has(redis.server, 'redis70') ? REDIS_7_PROBES : []) {
      await expectSame([evalOf(source)], plain, expect.soft);
    }
  });

  it('fails alike, and keeps what it wrote before', async () => {
    const view = has(redis.server, 'redis70') ? plain : anyError;
    for (const source of FAILING_PROBES) await expectSame([evalOf(source)], view, expect.soft);
    for (const source of MISUSES) await expectSame([evalOf(source)], redis.server.name === 'redis' ? view : anyError);
  });

  it('checks its arguments, its flags and read-only calls alike', async () => {
    const write = `redis.call('set', KEYS[1], 1)`;
    const calls = [['eval', 'return 1'], ...['x', '-1', '2'].map((count) => ['eval', 'return 1', count, 'k'])];
    calls.push(['evalsha', 'f'.repeat(40), '0']);
    await expectSame(calls, redis.server.name === 'redis' ? plain : anyError);
    if (!has(redis.server, 'redis70')) return;
    const heads = [
      '',
      '#!lua\n',
      '#!lua flags=no-writes,allow-oom\n',
      '#!lua flags=\n',
      '#!lua flags=x\n',
      '#!lua x\n',
      '#!js\n',
    ];
    const sources = ['#!lua', ...heads.flatMap((head) => [head + write, `${head}return 1`])];
    for (const name of ['eval', 'eval_ro']) await expectSame(sources.map((source) => evalOf(source, [], name)));
  });

  it('runs random commands alike', async () => {
    const source = `
      local reply = redis.pcall(unpack(ARGV))
      return {type(reply) == 'table' and (reply.ok and 'status' or reply.err and 'error') or type(reply), reply}`;
    // An extra word may stand where a key would. In a script, INCRBYFLOAT can corrupt the heap of Redis 6.2.
    const comparable = ([name, ...args]) =>
      !/ttl|expiretime|rand|spop|scan|xadd/.test(name) &&
      !args.includes('extra') &&
      (name !== 'incrbyfloat' || has(redis.server, 'redis70'));
    await fc.assert(
      fc.asyncProperty(commandSequences(KEYS), async (sequence) => {
        const commands = sequence.filter(comparable);
        const view = ([kind, reply], index) => [kind, kind === 'error' || normalizeReply(commands[index], reply)];
        await expectSame(
          commands.map((command) => evalOf(source, command)),
          view,
        );
      }),
      { seed: 13, numRuns: 100 },
    );
  });

  it('computes, prints and passes random numbers alike', async () => {
    const number = fc.oneof(
      fc.integer({ min: -(2 ** 53) + 1, max: 2 ** 53 - 1 }),
      fc.integer({ min: 1.7e12, max: 1.8e12 }),
      fc.integer({ min: -1e6, max: 1e6 }).map((n) => n / 1000),
    );
    const { expression } = fc.letrec((tie) => ({
      expression: fc.oneof(
        { maxDepth: 3 },
        fc.constantFrom('a', 'b', '7', '1000'),
        fc
          .tuple(tie('expression'), fc.constantFrom('+', '-', '*', '/', '%'), tie('expression'))
          .map((parts) => `(${parts.join(' ')})`),
        fc.tuple(fc.constantFrom('floor', 'ceil', 'abs'), tie('expression')).map(([name, x]) => `math.${name}(${x})`),
      ),
    }));
    const conversion = fc.constantFrom('%d', '%+25d', '%022d', '%.20i', '%x', '%#X', '%o', '%.3f', '%.17g', '%s');
    await fc.assert(
      fc.asyncProperty(expression, conversion, number, number, async (formula, format, a, b) => {
        // C leaves a cast that overflows to the processor, and that of a negative number to an unsigned one too.
        const source = `
          local a, b = tonumber(ARGV[1]), tonumber(ARGV[2])
          local x = ${formula}
          if not (math.abs(x) < 2^63) then return end
          redis.call('set', KEYS[1], x)
          local y = ${/[xXo]/.test(format) ? 'math.abs(x)' : 'x'}
          return {x, tostring(x), string.format('${format}', y), cjson.encode(x), cmsgpack.pack(x), struct.pack('>l', x)}`;
        await expectSame([evalOf(source, [a, b].map(String).map(toBytes))]);
      }),
      { seed: 13, numRuns: 300 },
    );
  });
});
