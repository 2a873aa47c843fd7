import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { toBuffer, toBytes } from '../../src/commands/bytes.js';
import { localCommand } from '../../src/local/commands/table.js';
import { fromSnapshot, toSnapshot } from '../../src/local/snapshot.js';
import { commandSequences, normalizeReply, readsOf } from '../support/command-arbitraries.js';
import { LocalTier, UNKNOWN } from './local-tier.js';
import { useReferenceRedis } from './reference-redis.js';

const KEYS = ['k', Buffer.from([255, 0])];
const TYPED_KEYS = ['string', 'hash', 'list', 'set', 'zset'];
const runs = (numRuns) => ({ seed: 11, numRuns });
const redis = useReferenceRedis();

const probesOf = (key) => [
  ...readsOf(key),
  ...['hget', 'sismember', 'zscore'].flatMap((name) => ['a', 'b', 'c'].map((member) => [name, key, member])),
];

/** Checks that each strict read is refused or right, and counts those that were answered. */
function expectSound(local, probes, replies) {
  let answered = 0;
  probes.forEach((probe, index) => {
    const reply = local.run(probe, true);
    if (reply === UNKNOWN) return;
    expect(normalizeReply(probe, reply), probe.join(' ')).toEqual(normalizeReply(probe, replies[index]));
    answered++;
  });
  return answered;
}

function toRedisCommand({ operation: { name, key, args, deadline, fieldDeadline } }) {
  const [first, ...rest] = args.map(toBuffer);
  const time = String(Math.max(1, deadline));
  if (name === 'pexpire') return ['pexpireat', toBuffer(key), time, ...args];
  if (name === 'hpexpire') return ['hpexpireat', toBuffer(key), String(fieldDeadline), ...args.map(toBuffer)];
  const timed = name === 'set' && deadline !== undefined && !args.includes('KEEPTTL', 1);
  return [name, toBuffer(key), ...(first ? [first] : []), ...rest, ...(timed ? ['PXAT', time] : [])];
}

describe('journaled operations', () => {
  const histories = fc.tuple(commandSequences(KEYS), fc.subarray(KEYS), fc.array(fc.nat(5), { minLength: 1 }));

  function live([commands, absent, rolls], afterEach = () => {}) {
    const local = new LocalTier(absent, redis.server);
    commands.forEach((command, index) => {
      const roll = rolls[index % rolls.length];
      if (roll === 5) local.skip(1_000_000);
      const before = [KEYS.map((key) => local.knowledge(key)), local.journal.length];
      afterEach(local, command, local.run(command, roll === 4), before);
    });
    return local;
  }

  it('rebuild the same knowledge from the same base', () => {
    fc.assert(
      fc.property(histories, (history) => {
        const local = live(history);
        const rebuilt = new LocalTier(history[1], redis.server);
        rebuilt.redo(JSON.parse(JSON.stringify(local.journal)));
        rebuilt.now = local.now;
        for (const key of KEYS) expect(rebuilt.knowledge(key)).toEqual(local.knowledge(key));
      }),
      runs(800),
    );
  });

  it('are not made, and nothing changes, when a command reads or is refused', () => {
    fc.assert(
      fc.property(histories, (history) => {
        live(history, (local, [name], reply, before) => {
          if (localCommand(name).write && reply !== UNKNOWN && !(reply instanceof Error)) return;
          expect([KEYS.map((key) => local.knowledge(key)), local.journal.length]).toEqual(before);
        });
      }),
      runs(300),
    );
  });

  it('leave the same data in Redis as the commands did locally', async () => {
    const probes = KEYS.flatMap(probesOf);
    await fc.assert(
      fc.asyncProperty(commandSequences(KEYS), async (commands) => {
        const local = new LocalTier(KEYS, redis.server);
        for (const command of commands) local.run(command);
        const replies = await redis([...local.journal.map(toRedisCommand), ...probes]);
        expect(replies.slice(0, -probes.length).filter((reply) => reply instanceof Error)).toEqual([]);
        expect(expectSound(local, probes, replies.slice(-probes.length))).toBe(probes.length);
      }),
      runs(300),
    );
  });

  it('give on another base what they give in Redis', async () => {
    const probes = KEYS.flatMap(probesOf).filter(([name]) => name !== 'pttl');
    await fc.assert(
      fc.asyncProperty(commandSequences(KEYS), commandSequences(KEYS), async (earlier, commands) => {
        const [base, local] = [new LocalTier(KEYS, redis.server), new LocalTier([], redis.server)];
        for (const command of earlier) base.run(command);
        for (const command of commands) local.run(command);
        base.redo(local.journal);
        const replies = await redis([...earlier, ...local.journal.map(toRedisCommand), ...probes]);
        expectSound(base, probes, replies.slice(-probes.length));
      }),
      runs(300),
    );
  });

  it('leave nothing certain that an unknown value in Redis could make untrue', async () => {
    const probes = TYPED_KEYS.flatMap(probesOf);
    const sequences = (maxLength) => commandSequences(TYPED_KEYS, { oneTypePerKey: true, maxLength });
    let answered = 0;
    await fc.assert(
      fc.asyncProperty(fc.array(sequences(12), { maxLength: 6 }), sequences(15), async (earlier, commands) => {
        const local = new LocalTier([], redis.server);
        for (const command of commands) local.run(command);
        const replies = await redis([...earlier.flat(), ...local.journal.map(toRedisCommand), ...probes]);
        answered += expectSound(local, probes, replies.slice(-probes.length));
      }),
      runs(500),
    );
    expect(answered).toBeGreaterThan(2000);
  });

  it('leave entries whose snapshots hold all that is certain, and no estimate', () => {
    fc.assert(
      fc.property(histories, (history) => {
        const local = live(history);
        for (const key of KEYS) {
          const knowledge = local.knowledge(key);
          const entry = local.entry(toBytes(key));
          const snapshot = toSnapshot(entry);
          if (entry.whole && entry.deadlineKnown) expect(snapshot).toBeDefined();
          if (snapshot === undefined) continue;
          const restored = new LocalTier([], redis.server);
          restored.now = local.now;
          restored.entries.set(entry.key, fromSnapshot(JSON.parse(JSON.stringify(snapshot))));
          expect(restored.entry(entry.key).hasEstimates).toBe(false);
          if (!entry.hasEstimates) expect(restored.knowledge(key)).toEqual(knowledge);
          for (const probe of probesOf(key)) expect(restored.run(probe, true)).toEqual(local.run(probe, true));
        }
      }),
      runs(500),
    );
  });
});

describe('learning from Redis', () => {
  const sequences = commandSequences(KEYS, { multiKey: false, maxLength: 25 });
  const shown = (command, reply) => normalizeReply(command, reply);

  it.each([2, 3])('leaves only what Redis would answer (RESP%i)', async (protocol) => {
    let answered = 0;
    await fc.assert(
      fc.asyncProperty(sequences, fc.nat(12), async (commands, unseen) => {
        const script = commands.flatMap((command) => [
          ['hello', String(protocol)],
          command,
          ['hello', '2'],
          ...probesOf(command[1]),
        ]);
        const replies = await redis(script);
        const local = new LocalTier([], redis.server);
        const stride = script.length / commands.length;
        commands.forEach((command, index) => {
          const [, reply, , ...answers] = replies.slice(index * stride, (index + 1) * stride);
          if (index < unseen || reply instanceof Error) return;
          local.learn(command, reply);
          const [name, key, ...args] = command.map(toBytes);
          if (localCommand(name).fixesDeadline([key, ...args])) expect(local.entry(key).deadline).not.toBeNaN();
          if (Number.isNaN(local.entry(key).deadline)) local.learn(['pttl', command[1]], answers[1]);
          answered += expectSound(local, probesOf(command[1]), answers);
        });
      }),
      runs(300),
    );
    expect(answered).toBeGreaterThan(10_000);
  });

  it('leaves each lenient answer what Redis would say, or would say had it evicted the key', async () => {
    const options = { oneTypePerKey: true, multiKey: false, maxLength: 12 };
    const anyOf = commandSequences(TYPED_KEYS, options);
    const ofSeveral = ['hmget', 'smismember', 'zmscore'];
    const probes = TYPED_KEYS.flatMap((key) => [
      ...probesOf(key).filter(([name]) => name !== 'pttl'),
      ...ofSeveral.map((name) => [name, key, 'a', 'b', 'c']),
      ...['hlen', 'hkeys', 'scard', 'sunion', 'zcard', 'llen'].map((name) => [name, key]),
      ...['hscan', 'sscan', 'zscan'].map((name) => [name, key, '0', 'COUNT', '999']),
      ['zrank', key, 'a'],
      ['zcount', key, '-inf', '+inf'],
    ]).filter(([name, key]) => name === 'type' || name.startsWith({ string: 'g', zset: 'z' }[key] ?? key[0]));
    const filled = [
      ['hset', 'hash', 'a', '1', 'b', '2', 'z', '3'],
      ['sadd', 'set', 'a', 'b', 'z'],
      ['zadd', 'zset', '1', 'a', '2', 'b', '0', 'z'],
      ['rpush', 'list', 'a', 'b'],
    ];
    const glimpses = [
      ['hget', 'hash', 'a'],
      ['sismember', 'set', 'a'],
      ['zscore', 'zset', 'a'],
      ['lindex', 'list', '0'],
    ];
    await fc.assert(
      fc.asyncProperty(anyOf, anyOf, async (healthy, during) => {
        const local = new LocalTier([], redis.server);
        const seen = [...glimpses, ...healthy, ...TYPED_KEYS.map((key) => ['pttl', key])];
        const replies = (await redis([...filled, ...seen])).slice(filled.length);
        for (const [index, command] of seen.entries())
          if (!(replies[index] instanceof Error)) local.learn(command, replies[index]);
        for (const entry of local.entries.values()) entry.settle();
        for (const command of during) local.run(command);
        const readsOn = async (base) =>
          (await redis([...base, ...local.journal.map(toRedisCommand), ...probes])).slice(-probes.length);
        const [held, evicted] = [await readsOn([...filled, ...seen]), await readsOn([])];
        probes.forEach((probe, index) => {
          const allowed = [shown(probe, held[index]), shown(probe, evicted[index])];
          expect(allowed, probe.join(' ')).toContainEqual(shown(probe, local.run(probe)));
        });
      }),
      runs(400),
    );
  });

  it('lets every read overrule what someone else has changed', async () => {
    await fc.assert(
      fc.asyncProperty(sequences, fc.array(fc.boolean(), { minLength: 2 }), async (commands, seen) => {
        const replies = await redis(commands);
        const local = new LocalTier(KEYS, redis.server);
        commands.forEach((command, index) => {
          const { write, learn } = localCommand(command[0]);
          if (!learn || replies[index] instanceof Error || (write && !seen[index % seen.length])) return;
          local.learn(command, replies[index]);
          const reply = write ? UNKNOWN : local.run(command, true);
          if (reply !== UNKNOWN)
            expect(shown(command, reply), command.join(' ')).toEqual(shown(command, replies[index]));
        });
      }),
      runs(1000),
    );
  });
});
