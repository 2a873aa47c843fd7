import type { Bytes } from '../../commands/bytes.js';
import {
  type Assumption,
  MAX_OPERATION_ARGS,
  movesValue,
  type Operation,
  replacesValue,
  type Snapshot,
} from '../../commands/operation.js';
import { sha1 } from '../../commands/script.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { type End, isFieldExpiry, isKeyExpiry, type Lifetimes } from '../backlog/lifetimes.js';

export type Command = [name: string, key: Bytes, ...args: Bytes[]];

/**
 * An operation as the scripts get it. All that they must know of a command is said here, so a new command needs no
 * Lua. Times are in µs from the moment of encoding.
 */
export interface Step {
  /** Whether it replaces its key's value, changes it, moves its deadline, or brings back its base. */
  kind: 'replace' | 'change' | 'deadline' | 'restore';
  run: Command;
  /** Its place among the record's operations, if that is not the first. */
  index?: number;
  /** When its value expires, when a pending write chose that, and when the renewals that led to it began. */
  ends?: number;
  endsSetAt?: number;
  endsSince?: number;
  /** It is void if the key is taken; it is void if the key is missing. */
  claims?: true;
  needs?: true;
  /** It can only make the data smaller. */
  removes?: true;
  empties?: true;
  assumes?: Assumption[];

  /** The SHA-1 of the string that the key is expected to hold, or `-` for none, and when that string expires. */
  was?: string;
  wasUntil?: number;
  /** Redis may have run it already, so any other value is a newer one. */
  inDoubt?: true;
  /** A SET or DEL with no condition, whose deadline is its own and has not passed. */
  plain?: true;
  keepsTtl?: true;
  /** `run` names a source first, and then the key that it writes. */
  moves?: true;
  /** For a direct write, which travels without its value: that value's SHA-1. */
  digest?: string;

  members?: Members;
  /** It is too large to be kept for redoing. */
  large?: true;
  /** To run if the step has created the field that it counts in. */
  ifCreated?: Command;

  /** For a deadline: the flags that decide whether it holds, and the deadline that it moved. */
  conditions?: Bytes[];
  from?: number;
  hadNoTtl?: true;

  /** For a restore: the commands that build the base, and when Redis held it. `from` is when Redis lost it. */
  rebuild?: Command[];
  seenAt?: number;
}

/** Where a command names fields or members: groups of `size` arguments from `first` on, with the name at `offset`. */
export interface Members {
  effect: 'sets' | 'changes' | 'expires';
  /** Counted from 1, with the command's name. */
  first: number;
  size: number;
  offset: number;
}

const members = (effect: Members['effect'], size: number, offset = 0, first = 3): Members => ({
  effect,
  first,
  size,
  offset,
});

/** Commands that touch only the members that they name. Any other changes its key as a whole. */
const MEMBERS = new Map([
  ['hset', members('sets', 2)],
  ['hmset', members('sets', 2)],
  ['hdel', members('sets', 1)],
  ['hsetnx', members('changes', 2)],
  ['hincrby', members('changes', 2)],
  ['hincrbyfloat', members('changes', 2)],
  ['sadd', members('sets', 1)],
  ['srem', members('sets', 1)],
  ['zrem', members('sets', 1)],
  ['zincrby', members('changes', 2, 1)],
  ['setbit', members('sets', 2)],
]);
const REMOVALS = /^(hdel|srem|zrem|lrem|ltrim|xtrim|hpexpire|hpersist)/;
/** A reply of 0 or less from these means that an acknowledged element has nowhere to go. */
const INSERTIONS = new Set(['linsert', 'lpushx', 'rpushx']);
const ZADD_FLAGS = new Set(['NX', 'XX', 'GT', 'LT', 'CH', 'INCR']);
const BUILDERS = { string: 'set', hash: 'hset', list: 'rpush', set: 'sadd', zset: 'zadd' };
/** The most that a stamp keeps of one change. */
const CHANGE_BYTES = 128 * 1024;

function membersOf(operation: Operation): Members | undefined {
  const { name, args } = operation;
  if (isFieldExpiry(operation)) return members('expires', 1, 0, args.length + (name === 'hpexpire' ? 3 : 2));
  if (name !== 'zadd') return MEMBERS.get(name);
  const flags = args.slice(0, ZADD_FLAGS.size).filter((_, index) => args.slice(0, index + 1).every(isZaddFlag));
  return members(flags.every((flag) => flag === 'CH') ? 'sets' : 'changes', 2, 1, 3 + flags.length);
}

function isZaddFlag(arg: Bytes): boolean {
  return ZADD_FLAGS.has(arg);
}

/** A time as a step holds it. */
export function microsFrom(now: number, time: number): number {
  return Math.round((time - now) * 1000);
}

function ttlOf(deadline: number, now: number): string {
  return `${Math.min(Math.max(Math.ceil(deadline - now), 0), Number.MAX_SAFE_INTEGER)}`;
}

function expiryOf(key: Bytes, deadline: number, now: number, conditions: Bytes[] = []): Command {
  return deadline === Infinity ? ['persist', key] : ['pexpire', key, ttlOf(deadline, now), ...conditions];
}

function withEnd(step: Step, { deadline, setAt, since }: End, now: number): Step {
  if (deadline !== Infinity) step.ends = microsFrom(now, deadline);
  if (setAt !== undefined) step.endsSetAt = microsFrom(now, setAt);
  if (since !== undefined) step.endsSince = microsFrom(now, since);
  return step;
}

function toReplacement({ name, key, args }: Operation, end: End, now: number): Step {
  if (name === 'del') return { kind: 'replace', run: ['del', key], removes: true };
  if (name !== 'set') {
    const step: Step = { kind: 'replace', run: [name, key, ...args], moves: true };
    if (name !== 'rename' && !args.includes('REPLACE', 1)) step.claims = true;
    return step;
  }
  const step: Step = { kind: 'replace', run: [name, key, ...args] };
  if (args.includes('NX', 1)) step.claims = true;
  if (args.includes('XX', 1)) step.needs = true;
  if (args.includes('KEEPTTL', 1)) step.keepsTtl = true;
  // Compaction may have emptied it, so not even another client's renewal may bring it back.
  if (args[0] === '' && end.deadline <= now && !step.claims) step.run = ['del', key];
  return withEnd(step, end, now);
}

function toDeadline(record: JournalRecord, { key, args, from }: Operation, end: End, now: number): Step {
  const step: Step = { kind: 'deadline', run: expiryOf(key, end.deadline, now, args) };
  if (args.length > 0 && (end.setAt === undefined || end.deadline > now)) step.conditions = args;
  if (from !== undefined) step.from = microsFrom(now, from);
  const base = record.bases?.find((snapshot) => snapshot.key === key);
  if (base && base.deadline === undefined) step.hadNoTtl = true;
  if (base && base.items.length > 0 && from !== undefined) step.needs = true;
  if (base?.type === 'string' && end.deadline <= now) step.was = sha1(base.items[0] ?? '');
  return withEnd(step, end, now);
}

/** Gives nothing for a count in a field that has expired: it must not come back, or be charged to a new one. */
function toChange(record: JournalRecord, index: number, lifetimes: Lifetimes, now: number): Step | undefined {
  const operation = record.operations[index] as Operation;
  const { name, key, args } = operation;
  const step: Step = { kind: 'change', run: [name, key, ...args], members: membersOf(operation) };
  if (operation.empties) step.empties = true;
  if (REMOVALS.test(name)) step.removes = true;
  else if (name.endsWith('setnx')) step.claims = true;
  else if (INSERTIONS.has(name) || (name === 'xadd' && args.some((arg) => /^nomkstream$/i.test(arg))))
    step.needs = true;
  if (args.reduce((total, arg) => total + arg.length + 1, key.length) > CHANGE_BYTES) step.large = true;

  if (name === 'hpexpire') {
    const { deadline } = lifetimes.endOfField(record, index);
    step.run = [name, key, ttlOf(deadline, now), ...args];
    if (deadline === Infinity) {
      step.run = ['hpersist', key, ...args.slice(-3)];
      step.members = members('expires', 1, 0, step.run.length);
    }
  } else if (name.startsWith('hincrby')) {
    const { deadline } = lifetimes.endOfField(record, index);
    if (deadline <= now) return undefined;
    if (deadline !== Infinity)
      step.ifCreated = ['hpexpire', key, ttlOf(deadline, now), 'NX', 'FIELDS', '1', args[0] as Bytes];
  }
  return step;
}

/** The commands that build a value, without its deadline. A part of one gives none, as it would pass for the whole. */
export function rebuildCommands({ key, type, items, absent, fieldDeadlines }: Snapshot, now: number): Command[] {
  if (type === 'none' || absent) return [];
  // A snapshot lists each member before its score, and ZADD wants them the other way round.
  const args = type === 'zset' ? items.map((_, index) => items[index ^ 1] as Bytes) : items;
  const commands: Command[] = [];
  for (let start = 0; start < args.length; start += MAX_OPERATION_ARGS) {
    commands.push([BUILDERS[type], key, ...args.slice(start, start + MAX_OPERATION_ARGS)]);
  }
  for (const [field, deadline] of fieldDeadlines ?? []) {
    commands.push(['hpexpire', key, ttlOf(deadline, now), 'FIELDS', '1', field]);
  }
  return commands;
}

/** Redis knows nothing of the renewals in the backlog, so it may have let the base expire, or be about to. */
function toRestore(record: JournalRecord, base: Snapshot, { lifetimes, now, lostData }: StepContext): Step | undefined {
  const end = lifetimes.endOfBase(record, base);
  const isOverwritten = record.operations.some(({ name, args }) => name === 'set' && args.includes('XX', 1));
  const isNeeded = end.setAt !== undefined || (lostData && isOverwritten);
  if (base.items.length === 0 || !isNeeded || end.deadline <= now) return undefined;
  const step: Step = {
    kind: 'restore',
    run: expiryOf(base.key, end.deadline, now),
    // The pending writes bring a part back in any case, so it may as well be all that was known.
    rebuild: rebuildCommands(lostData ? base : { ...base, absent: undefined }, now),
    seenAt: microsFrom(now, base.seenAt ?? 0),
  };
  const lostAt = lostData ? record.at : base.deadline;
  if (lostAt !== undefined) step.from = microsFrom(now, lostAt);
  return withEnd(step, end, now);
}

export interface StepContext {
  lifetimes: Lifetimes;
  now: number;
  /** The conflict policy would let our write stand anyway. */
  localWins: boolean;
  /** The master restarted empty, so a missing key was not deleted by anyone. */
  lostData: boolean;
}

function addExpectation(step: Step, record: JournalRecord, { was, wasUntil }: Operation, context: StepContext): void {
  if (was !== undefined) step.was = was || '-';
  if (was && wasUntil !== undefined && !context.lostData) step.wasUntil = microsFrom(context.now, wasUntil);
  if (!record.inDoubt || context.localWins) return;
  step.inDoubt = true;
  step.was ??= '-';
}

/** What Redis must be told now, for the record to have its effect. */
export function toSteps(record: JournalRecord, context: StepContext): Step[] {
  const { lifetimes, now } = context;
  const { operations, bases } = record;
  const steps = bases?.flatMap((base) => toRestore(record, base, context) ?? []) ?? [];
  // Conflicts are checked before a record runs, so only its first write to a key can have one.
  const written = operations.length > 1 ? new Set<Bytes>() : undefined;
  for (let index = 0; index < operations.length; index++) {
    const operation = operations[index] as Operation;
    const { name, key, assumes } = operation;
    const end = lifetimes.endOf(record, index);
    let step: Step | undefined;
    if (name === 'set' || name === 'del' || movesValue(operation)) {
      step = toReplacement(operation, end, now);
      if (replacesValue(operation) && end.since === undefined && end.deadline > now) step.plain = true;
      if (!written?.has(key) && !step.claims && !step.moves && !assumes)
        addExpectation(step, record, operation, context);
    } else if (isKeyExpiry(operation)) {
      step = toDeadline(record, operation, end, now);
    } else {
      if (operation.windowed && end.deadline <= now) continue;
      step = toChange(record, index, lifetimes, now);
      if (!step) continue;
      withEnd(step, end, now);
    }
    if (index > 0) step.index = index;
    if (assumes) step.assumes = assumes;
    written?.add(keyOf(step));
    steps.push(step);
  }
  return steps;
}

/** The key that the step writes. */
export function keyOf({ run, moves }: Step): Bytes {
  return moves ? (run[2] as Bytes) : run[1];
}
