import { describe, expect, test } from 'vitest';
import { openCall } from '../../scripts/chaos/history.js';
import { judge } from '../../scripts/chaos/judge.js';
import { Timeline } from '../../scripts/chaos/timeline.js';
import { HANG_LIMIT } from '../../scripts/chaos/violation.js';
import { actOf, planOf, twinOf } from '../../scripts/chaos/workload.js';

const START = Date.parse('1 Jan 2026 10:00:00.000');
const [OLD, NEW] = [7000, 7003];

const logLine = (port, second, message) => `${port}:M 01 Jan 2026 10:00:0${second}.000 * ${message}`;
const timelineOf = (...lines) =>
  new Timeline(
    [...[OLD, NEW].map((port) => logLine(port, 0, `Running mode=cluster, port=${port}.`)), ...lines].join('\n'),
    [[OLD, NEW]],
  );
const FOLLOWED = logLine(OLD, 0, 'Synchronization with replica 127.0.0.1:7003 succeeded');
const LEFT = logLine(OLD, 2, 'Connection with replica 127.0.0.1:7003 lost.');
const PROMOTED = logLine(NEW, 4, "Failover election won: I'm the new master.");
const DEMOTED = logLine(OLD, 6, 'Configuration change detected. Reconfiguring myself as a replica of abc');

function incarnationOf(changes = {}) {
  const known = { inherited: [], elsewhere: [], recoveries: [], failures: [] };
  return { app: 0, number: 0, pid: 100, dedupe: false, endedAt: START + 1000, ...known, ...changes };
}

/** An app's first calls of a kind, which share a key. An outcome in capitals is the code of a rejection. */
function callsOf(kind, outcomes, incarnation = incarnationOf()) {
  let first = 0;
  while (planOf(0, first).kind !== kind) first++;
  return outcomes.map((outcome, offset) => ({
    ...openCall(incarnation, first + offset, START),
    ...(outcome !== 'open' && { outcome, settledAt: START + 5 }),
    ...(/^[A-Z]/.test(outcome) && { outcome: 'rejected', error: { code: outcome, message: '' } }),
  }));
}

const tokens = (...calls) => calls.map(({ token }) => token);
const direct = (...calls) => calls.map(({ token }) => ({ tokens: [token] }));
const batch = (second, ...calls) => ({ tokens: tokens(...calls), mark: 'mark', replayedAt: START + second * 1000 });
const fileOf = (steps, replaced = false) => ({ port: OLD, name: 'aof', replaced, steps: () => steps });

/** The kinds of the violations, and `excused` for each write that Redis lost. `value` is that of the calls' key. */
function verdict(calls, value, facts = {}) {
  const { violations, lostByRedis } = judge({
    calls,
    incarnations: [],
    data: new Map(value === undefined ? [] : [[calls[0].key, value]]),
    files: [],
    timeline: timelineOf(FOLLOWED, LEFT, PROMOTED, DEMOTED),
    migrations: [],
    delays: [],
    expiring: new Set(),
    leftBehind: { pending: 0, deadLetters: 0, corruptLines: 0 },
    ...facts,
  });
  return [...violations.map(({ kind }) => kind), ...lostByRedis.map(() => 'excused')];
}

describe.each(['list', 'shared'])('a %s key', (kind) => {
  const calls = callsOf(kind, ['redis', 'journal', 'OUTCOME_UNKNOWN', 'open']);
  const [a, b, unknown, open] = tokens(...calls);

  test.each([
    ['passes without the writes in doubt', [a, b], []],
    ['passes with the writes in doubt', [a, b, unknown, open], []],
    ['shows a lost write', [a], ['lost']],
    ['shows the loss of the whole key', undefined, ['lost', 'lost']],
    ['shows a doubled write', [a, b, a], ['doubled']],
    ['shows a doubled write that was in doubt', [a, b, unknown, unknown], ['doubled']],
    ['shows a reordering', [b, a], ['reordered']],
    ['shows a write that nobody made', [a, b, '9:9'], ['invented']],
  ])('%s', (_, value, expected) => expect(verdict(calls, value)).toEqual(expected));
});

test("a counter's lost write and doubled write do not cancel out", () => {
  const calls = callsOf('counter', ['redis', 'redis', 'journal']);
  expect(verdict(calls, `${1 + 4 + 16}`)).toEqual([]);
  expect(verdict(calls, `${1 + 1 + 16}`)).toEqual(['doubled', 'lost']);
  expect(verdict(calls, `${1 + 4 + 16 + 64}`)).toEqual(['invented']);
  expect(verdict(calls.slice(0, 1), '{"value":1}')).toEqual(['invented', 'lost']);
});

test("a hash's fields count its writes", () => {
  const calls = callsOf('hash', ['redis', 'redis']);
  expect(verdict(calls, new Map([[calls[1].token, '2']]))).toEqual(['lost', 'doubled']);
});

test('a rejected write must be absent, even one that was overwritten since', () => {
  const list = callsOf('list', ['JOURNAL_IO']);
  expect(verdict(list, tokens(...list))).toEqual(['error', 'rejected-but-applied']);
  const sets = callsOf('register', ['JOURNAL_IO', 'redis']);
  expect(verdict(sets, sets[1].token, { files: [fileOf(direct(...sets))] })).toEqual(['error', 'rejected-but-applied']);
});

test('a register holds its last acknowledged write or a later one, and every write reached Redis', () => {
  const calls = callsOf('register', ['redis', 'journal', 'open']);
  const files = [fileOf(direct(...calls))];
  expect(verdict(calls, calls[1].token, { files })).toEqual([]);
  expect(verdict(calls, calls[2].token, { files })).toEqual([]);
  expect(verdict(calls, calls[0].token, { files })).toEqual(['reordered']);
  expect(verdict(calls, calls[1].token, { files: [fileOf(direct(calls[1]))] })).toEqual(['lost']);
});

test("a register's write need not reach Redis if a successor's outlasted it", () => {
  const [earlier, later] = callsOf('register', ['journal', 'journal']);
  later.incarnation = incarnationOf({ number: 1, pid: 101, elsewhere: [100] });
  expect(verdict([earlier, later], later.token, { files: [fileOf(direct(later))] })).toEqual([]);
});

describe('a contested key', () => {
  /** An app's write to the string that has TTLs, so many seconds in. */
  function write(app, act, second, outcome = 'journal', changes = {}) {
    let index = 0;
    const fits = (plan) => plan.kind === 'contested' && plan.position % 4 === 1 && !plan.twin && actOf(plan) === act;
    while (!fits(planOf(app, index))) index++;
    const calledAt = START + second * 1000;
    const call = openCall(incarnationOf({ app, ...changes }), index, calledAt);
    return { ...call, key: '{t0}:contested:1:0', slot: 1, settledAt: calledAt + 5, outcome };
  }
  const old = write(0, 'set', 20);

  test('holds the newer of two journaled writes, or either if they were made together', () => {
    const [newer, together] = [write(1, 'set', 21), write(1, 'set', 20.05)];
    expect(verdict([old, newer], newer.token)).toEqual([]);
    expect(verdict([old, newer], old.token)).toEqual(['overwritten']);
    expect(verdict([old, together], old.token)).toEqual([]);
  });

  test.each(['del', 'set briefly'])('is neither revived nor removed by the older side of a %s', (act) => {
    expect(verdict([old, write(1, act, 21)], old.token)).toEqual(['overwritten']);
    expect(verdict([old, write(1, act, 21)])).toEqual([]);
    expect(verdict([old, write(1, act, 19)])).toEqual(['overwritten']);
  });

  test('need not keep a write that may have run before the journal took it over', () => {
    const newer = write(1, 'set', 22, 'journal');
    expect(verdict([old, newer], old.token)).toEqual(['overwritten']);
    expect(verdict([old, { ...newer, takenOver: true }], old.token)).toEqual([]);
  });

  test('keeps a direct write over an older journaled one only if its client had just recovered', () => {
    const recovered = (second) => ({ recoveries: [{ at: START + second * 1000, twin: false, slots: [[0, 5]] }] });
    expect(verdict([old, write(1, 'set', 22, 'redis', recovered(21))], old.token)).toEqual(['overwritten']);
    expect(verdict([old, write(1, 'set', 22, 'redis', recovered(10))], old.token)).toEqual([]);
  });

  test('may hold a write that was stuck in its network until after the newer one', () => {
    const stuck = { ...old, settledAt: old.calledAt + 1000 };
    const delays = (app) => ({ delays: [{ app, from: old.calledAt, to: old.calledAt + 3000 }] });
    expect(verdict([stuck, write(1, 'set', 22)], old.token, delays(0))).toEqual([]);
    expect(verdict([stuck, write(1, 'set', 22)], old.token, delays(1))).toEqual(['overwritten']);
  });

  test('shows a loss, a value that outlived its TTL, and a wrong TTL', () => {
    const [brief, lasting] = [write(0, 'set briefly', 20), write(0, 'set for an hour', 20)];
    expect(verdict([old])).toEqual(['lost']);
    expect(verdict([brief], brief.token)).toEqual(['invented']);
    expect(verdict([lasting], lasting.token)).toEqual(['wrong-ttl']);
    expect(verdict([old], old.token, { expiring: new Set([old.key]) })).toEqual(['wrong-ttl']);
  });
});

test('a transaction is applied whole and in one step', () => {
  const calls = callsOf('transaction', ['open']);
  const [{ key, token }] = calls;
  const data = new Map().set(key, [token]).set(twinOf(key), new Map([[token, '1']]));
  expect(verdict(calls, undefined, { data, files: [fileOf([{ tokens: [token, token] }])] })).toEqual([]);
  expect(verdict(calls, [token])).toEqual(['torn-transaction']);
  expect(verdict(calls, undefined, { data, files: [fileOf(direct(...calls, ...calls))] })).toEqual([
    'torn-transaction',
  ]);
});

test.each([
  ['journal', { inherited: [100] }, ['reordered']],
  ['journal', {}, ['reordered']],
  ['journal', { elsewhere: [100] }, []],
  ['redis', { elsewhere: [100] }, ['reordered']],
  ['open', { inherited: [100] }, ['reordered']],
  ['open', {}, []],
])('a write (%s) that lands after those of a successor with %j gives %j', (outcome, successor, expected) => {
  const [earlier, later] = callsOf('list', [outcome, 'redis']);
  later.incarnation = incarnationOf({ number: 1, pid: 101, ...successor });
  expect(verdict([earlier, later], tokens(later, earlier))).toEqual(expected);
});

describe('a missing write', () => {
  const calls = callsOf('list', ['redis', 'redis']);
  const [first, second] = calls;

  test("is Redis's loss if Redis acknowledged it just before its master was deposed", () => {
    expect(verdict(calls, tokens(first), { files: [fileOf(direct(...calls), true)] })).toEqual(['excused']);
  });

  test('is ours if no node ran it, the node kept its data, or the node was not deposed', () => {
    expect(verdict(calls, tokens(first), { files: [fileOf(direct(first), true)] })).toEqual(['lost']);
    expect(verdict(calls, tokens(first), { files: [fileOf(direct(...calls))] })).toEqual(['lost']);
    const files = [fileOf(direct(...calls), true)];
    expect(verdict(calls, tokens(first), { files, timeline: timelineOf(FOLLOWED) })).toEqual(['lost']);
  });

  test('is ours if a later write of that master survived', () => {
    expect(verdict(calls, tokens(second), { files: [fileOf(direct(...calls), true)] })).toEqual(['lost']);
  });

  const journaled = callsOf('list', ['journal']);
  const sent = { tokens: tokens(...journaled), mark: 'mark' };
  test.each([
    ['only sent directly, before its reply was lost', [sent], 'lost'],
    ['replayed while there was a replica to wait for', [batch(1, ...journaled)], 'lost'],
    ['replayed to a master that had been replaced', [batch(5, ...journaled)], 'lost'],
    ['replayed to the rightful master when it had no replica', [batch(3, ...journaled)], 'excused'],
    ['found by such a replay to have run already', [sent, batch(3)], 'excused'],
    ["followed only by another journal's replay", [sent, { ...batch(3), mark: 'other' }], 'lost'],
  ])('that was journaled, and %s', (_, steps, expected) => {
    expect(verdict(journaled, undefined, { files: [fileOf(steps, true)] })).toEqual([expected]);
  });
});

test('a call hangs if it waits too long, whether or not it settles', () => {
  const [slow] = callsOf('read', ['redis']);
  expect(verdict([{ ...slow, settledAt: START + HANG_LIMIT }])).toEqual(['hung']);
  expect(verdict(callsOf('read', ['open'], incarnationOf({ endedAt: START + HANG_LIMIT })))).toEqual(['hung']);
});

test('a dedupe app gets no error, and other transactions give up only on a long migration', () => {
  const dedupe = incarnationOf({ dedupe: true });
  expect(verdict(callsOf('list', ['OUTCOME_UNKNOWN'], dedupe))).toEqual(['error']);
  const calls = callsOf('transaction', ['TOO_MANY_REDIRECTS']);
  const during = (slot, length) => ({ migrations: [{ slot, from: START - length, to: START + 5000 }] });
  expect(verdict(calls, undefined, during(calls[0].slot, 1700))).toEqual([]);
  expect(verdict([{ ...calls[0], incarnation: dedupe }], undefined, during(calls[0].slot, 1700))).toEqual(['error']);
  expect(verdict(calls, undefined, during(calls[0].slot, 500))).toEqual(['error']);
  expect(verdict(calls, undefined, during(calls[0].slot + 1, 1700))).toEqual(['error']);
});

test('a write may be refused as overtaken only if a refusal ended and Redis ran a later one to its key', () => {
  const calls = callsOf('list', ['SLOT_UNAVAILABLE', 'redis', 'SLOT_UNAVAILABLE']);
  for (const { error } of calls) if (error) error.message = 'A later write to the key has run.';
  const timeline = timelineOf(logLine(OLD, 0, 'Cluster state changed: ok'));
  expect(verdict(calls.slice(0, 2), tokens(calls[1]), { timeline })).toEqual([]);
  expect(verdict(calls.slice(0, 2), tokens(calls[1]))).toEqual(['error']);
  expect(verdict(calls.slice(1), tokens(calls[1]), { timeline })).toEqual(['error']);
});

test("an app's own failures and what the folder still holds are violations", () => {
  const incarnations = [incarnationOf({ failures: [{ kind: 'unhandled', message: '' }] })];
  const leftBehind = { pending: 1, deadLetters: 1, corruptLines: 0 };
  expect(verdict([], undefined, { incarnations, leftBehind })).toEqual(['unhandled', 'pending', 'discarded']);
});
