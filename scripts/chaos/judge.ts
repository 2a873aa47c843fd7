import type { AppendOnlyFile } from './append-only.js';
import { type Contest, judgeContested } from './contested.js';
import { Evidence } from './evidence.js';
import { tokensIn } from './final-data.js';
import { type Call, type Incarnation, isAcknowledged } from './history.js';
import type { MigrationSpan } from './stage.js';
import { HANG_LIMIT, type Violation, violationBy } from './violation.js';
import { isContested, isRepeatable, twinOf } from './workload.js';

/** How long the client, with its default options, waits for a migration. */
const MIGRATION_PATIENCE = 1600;

export interface Facts extends Contest {
  incarnations: Incarnation[];
  /** Each app's calls are in call order. */
  calls: Call[];
  files: AppendOnlyFile[];
  migrations: MigrationSpan[];
  /** What the journal folders hold once every app has closed. */
  leftBehind: { pending: number; deadLetters: number; corruptLines: number };
}

export interface Judgement {
  violations: Violation[];
  /** Acknowledged writes that a deposed master took with it. */
  lostByRedis: Call[];
}

/** A key's writes, and the calls that its final value shows, in its order. */
interface Key {
  writes: Call[];
  applied: Call[];
}

export function judge(facts: Facts): Judgement {
  const newest = newestDirectWrites(facts.calls);
  const violations = [...judgeApps(facts), ...facts.calls.flatMap((call) => judgeOutcome(call, facts, newest) ?? [])];
  const byToken = new Map(facts.calls.map((call) => [call.token, call]));
  const keys = readKeys(facts, byToken, violations);
  const survivors = new Set<Call>();
  for (const { applied } of keys.values()) {
    for (const call of applied) if (call.outcome === 'redis' && !isRepeatable(call)) survivors.add(call);
  }
  const evidence = new Evidence(facts.files, facts.timeline, byToken, survivors);

  const torn = new Set(evidence.torn);
  const lostByRedis: Call[] = [];
  for (const [name, key] of keys) {
    const { kind, key: firstKey } = key.writes[0] as Call;
    if (name !== firstKey) continue;
    const counts = countEach(key.applied);
    const twinCounts = kind === 'transaction' ? countEach(keys.get(twinOf(name))?.applied ?? []) : counts;
    for (const call of key.writes) {
      const count = counts.get(call) ?? 0;
      if (count !== (twinCounts.get(call) ?? 0)) torn.add(call);
      if (count > 1) violations.push(violationBy('doubled', call, `was applied ${count} times`));
      if (call.error && call.error.code !== 'OUTCOME_UNKNOWN' && (count > 0 || evidence.ran(call))) {
        violations.push(violationBy('rejected-but-applied', call, 'was applied'));
      }
      if (count > 0 || !isAcknowledged(call)) continue;
      const last = kind === 'register' ? key.applied[0] : undefined;
      // A write may be superseded, and never run, if the one that outlasted it came from another process.
      const superseded = last && last.index > call.index && last.incarnation !== call.incarnation;
      if (superseded || (last && evidence.ran(call) && !mustPrecede(last, call))) continue;
      if (evidence.lostByRedis(call)) lostByRedis.push(call);
      else if (last && evidence.ran(call))
        violations.push(violationBy('reordered', call, 'gave way to the earlier', last));
      else violations.push(violationBy('lost', call, evidence.ran(call) ? 'is missing' : 'never reached Redis'));
    }
    if (kind === 'list' || kind === 'shared' || kind === 'transaction') {
      for (const violation of judgeOrder(counts.keys())) violations.push(violation);
    }
  }
  for (const call of torn) violations.push(violationBy('torn-transaction', call, 'was not applied as a whole'));
  const contested = facts.calls.filter(({ kind }) => kind === 'contested');
  return { violations: violations.concat(judgeContested(contested, facts)), lostByRedis };
}

function* judgeApps({ incarnations, leftBehind }: Facts): Generator<Violation> {
  for (const { app, number, failures } of incarnations) {
    for (const { kind, message } of failures) yield { kind, message: `app-${app}-${number}: ${message}`, tokens: [] };
  }
  const { pending, deadLetters, corruptLines } = leftBehind;
  if (pending + corruptLines > 0) {
    yield {
      kind: 'pending',
      message: `Journals still hold ${pending} writes and ${corruptLines} corrupt lines.`,
      tokens: [],
    };
  }
  if (deadLetters > 0)
    yield { kind: 'discarded', message: `The folder holds ${deadLetters} dead letters.`, tokens: [] };
}

/** By incarnation and key: the number of the last write that Redis acknowledged. */
function newestDirectWrites(calls: Call[]): Map<Incarnation, Map<string, number>> {
  const newest = new Map<Incarnation, Map<string, number>>();
  for (const { incarnation, kind, key, index, outcome } of calls) {
    if (outcome === 'redis' && kind !== 'read')
      newest.set(incarnation, (newest.get(incarnation) ?? new Map()).set(key, index));
  }
  return newest;
}

function judgeOutcome(
  call: Call,
  { migrations, timeline }: Facts,
  newest: Map<Incarnation, Map<string, number>>,
): Violation | undefined {
  const { error, incarnation, calledAt, settledAt = incarnation.endedAt } = call;
  if (settledAt - calledAt >= HANG_LIMIT) return violationBy('hung', call, `waited ${settledAt - calledAt} ms`);
  if (!error) return undefined;
  // Redis can refuse one write of a pipeline and run the next. Sending the first again would reorder them.
  const overtaken =
    call.index < (newest.get(incarnation)?.get(call.key) ?? 0) && timeline.refusalEndedBetween(calledAt, settledAt);
  if (overtaken && error.code === 'SLOT_UNAVAILABLE' && error.message.includes('later write')) return undefined;
  const mayFail = !incarnation.dedupe && call.kind !== 'read';
  if (mayFail && error.code === 'OUTCOME_UNKNOWN') return undefined;
  const multiKey = mayFail && call.kind === 'transaction';
  const waitedOut = ({ slot, from, to }: MigrationSpan) =>
    slot === call.slot && calledAt <= to && Math.min(to, settledAt) - from >= MIGRATION_PATIENCE;
  if (error.code === 'TOO_MANY_REDIRECTS' && multiKey && migrations.some(waitedOut)) return undefined;
  return violationBy('error', call, `must not fail so: ${error.message}`);
}

function readKeys({ calls, data }: Facts, byToken: Map<string, Call>, violations: Violation[]): Map<string, Key> {
  const keys = new Map<string, Key>();
  for (const call of calls) {
    if (call.kind === 'read' || call.kind === 'contested') continue;
    for (const name of call.kind === 'transaction' ? [call.key, twinOf(call.key)] : [call.key]) {
      if (!keys.get(name)?.writes.push(call)) keys.set(name, { writes: [call], applied: [] });
    }
  }
  for (const [name, value] of data) {
    if (isContested(name)) continue;
    const key = keys.get(name);
    for (const token of tokensIn(value, key?.writes ?? [])) {
      const call = byToken.get(token);
      if (key && call && call.key === key.writes[0]?.key) key.applied.push(call);
      else
        violations.push({ kind: 'invented', message: `${name} holds ${token}, which no call put there`, tokens: [] });
    }
  }
  return keys;
}

/** In order of first appearance. */
function countEach(calls: Call[]): Map<Call, number> {
  const counts = new Map<Call, number>();
  for (const call of calls) counts.set(call, (counts.get(call) ?? 0) + 1);
  return counts;
}

/** Whether the client promises that `earlier`, if it is applied at all, is applied before `later`. */
function mustPrecede(earlier: Call, later: Call): boolean {
  const { app, pid } = earlier.incarnation;
  if (app !== later.incarnation.app || earlier.index >= later.index) return false;
  if (earlier.incarnation === later.incarnation || later.incarnation.inherited.includes(pid)) return true;
  // Whoever else adopted the journal replays it, and fences the dead process's connections, in its own time.
  return earlier.outcome === 'redis' || (earlier.outcome === 'journal' && !later.incarnation.elsewhere.includes(pid));
}

function* judgeOrder(applied: Iterable<Call>): Generator<Violation> {
  const newest = new Map<Incarnation, Call>();
  for (const call of applied) {
    const overtaker = [...newest.values()].find((other) => mustPrecede(call, other));
    if (overtaker) yield violationBy('reordered', call, 'was applied after the later', overtaker);
    if (call.index > (newest.get(call.incarnation)?.index ?? -1)) newest.set(call.incarnation, call);
  }
}
