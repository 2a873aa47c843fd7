import type { Value } from './final-data.js';
import { type Call, isAcknowledged } from './history.js';
import type { Timeline } from './timeline.js';
import { type Violation, violationBy } from './violation.js';
import { type Act, actOf } from './workload.js';

// All apps set, delete and let expire the same keys, so only the last write to each shows. It must be one that no
// other write was promised to outlast.

/** In ms. Writes closer than this may be taken in either order: a client knows Redis's clock only so well. */
const SAME_MOMENT = 100;
/** In ms. Well within the time for which a client's direct writes leave stamps after a slot has recovered. */
const JUST_RECOVERED = 5000;
/** In ms. How long after a write a failover may begin that takes the write with the old master. */
const FAILOVER_REACH = 6000;
/** In ms. The journal acknowledges a write sooner than this, unless it was first sent and given up on. */
const SENT_FIRST = 300;

/** A time during which what was sent may have been held on its way. Without an app, that goes for all of them. */
export interface Delay {
  app?: number;
  from: number;
  to: number;
}

export interface Contest {
  data: Map<string, Value>;
  /** The keys that have a TTL. */
  expiring: Set<string>;
  timeline: Timeline;
  delays: Delay[];
}

const REMOVALS: Act[] = ['set briefly', 'del', 'hdel', 'srem'];

/** The latest moment at which the write may count as made. One that is stuck in a network lands when it arrives. */
function madeBy({ calledAt, settledAt, incarnation, outcome }: Call, delays: Delay[]): number {
  const end = settledAt ?? incarnation.endedAt;
  if (outcome === 'redis' || (outcome === 'journal' && end - calledAt < SENT_FIRST)) return end;
  const held = delays.filter(
    ({ app, from, to }) => (app ?? incarnation.app) === incarnation.app && from <= end && to >= calledAt,
  );
  return Math.max(end, ...held.map(({ to }) => to + 1000));
}

function leavesStamp(call: Call): boolean {
  if (call.outcome === 'journal') return !call.takenOver;
  return call.incarnation.recoveries.some(
    ({ twin, at, slots }) =>
      twin === call.twin &&
      at < call.calledAt &&
      (call.settledAt ?? 0) < at + JUST_RECOVERED &&
      slots.some(([first, last]) => call.slot >= first && call.slot <= last),
  );
}

/** Whether `later` must win over `earlier`. Without an earlier write: whether it must show at all. */
function outlasts(later: Call, earlier: Call | undefined, { timeline, delays }: Contest): boolean {
  if (!isAcknowledged(later)) return false;
  const reach = (later.settledAt ?? 0) + FAILOVER_REACH;
  if (later.outcome === 'redis' && timeline.anyDeposedBetween(later.calledAt, reach)) return false;
  if (!earlier) return true;
  // A direct write of a client that saw no outage leaves no stamp, and the default for such a conflict is local-wins.
  return later.calledAt > madeBy(earlier, delays) + SAME_MOMENT && (earlier.outcome === 'redis' || leavesStamp(later));
}

function explains(call: Call, value: Value | undefined): boolean {
  if (call.error && call.error.code !== 'OUTCOME_UNKNOWN') return false;
  const act = actOf(call);
  if (REMOVALS.includes(act)) return value === undefined;
  if (act === 'sadd') return value !== undefined;
  return (value instanceof Map ? value.get('field') : value) === call.token;
}

function judgeKey(key: string, writes: Call[], contest: Contest): Violation | undefined {
  const value = contest.data.get(key);
  const candidates: (Call | undefined)[] = writes.filter((call) => explains(call, value));
  if (value === undefined) candidates.unshift(undefined);
  if (candidates.length === 0) {
    return { kind: 'invented', message: `${key} holds a value that no call can have left there`, tokens: [] };
  }
  const newerThan = (candidate: Call | undefined) => writes.find((call) => outlasts(call, candidate, contest));
  const last = candidates.at(-1);
  if (candidates.toReversed().every(newerThan)) {
    const newer = newerThan(last) as Call;
    return last
      ? violationBy('overwritten', newer, 'gave way to the older', last)
      : violationBy('lost', newer, 'is missing');
  }
  if (!last || value === undefined || contest.expiring.has(key) === (actOf(last) === 'set for an hour'))
    return undefined;
  return violationBy('wrong-ttl', last, contest.expiring.has(key) ? 'has a TTL' : 'has lost its TTL');
}

export function judgeContested(calls: Call[], contest: Contest): Violation[] {
  const keys = new Map<string, Call[]>();
  for (const call of calls.toSorted((one, other) => one.calledAt - other.calledAt)) {
    if (!keys.get(call.key)?.push(call)) keys.set(call.key, [call]);
  }
  return [...keys].flatMap(([key, writes]) => judgeKey(key, writes, contest) ?? []);
}
