import type { Bytes } from '../../commands/bytes.js';
import type { Assumption, Operation } from '../../commands/operation.js';
import type { Entry } from '../entry.js';
import { Members } from '../values/members.js';

const names = (list: string): Set<string> => new Set(list.split(' '));

const COUNTS: Record<string, string> = { hash: 'hlen', list: 'llen', set: 'scard', zset: 'zcard' };
/** Writes whose reply tells a script what a key held, as a read's does. Any later write may rest on it. */
const READING_WRITES = names(
  'set setnx msetnx hsetnx getset getdel getex lpop rpop spop zpopmin zpopmax lmove rpoplpush renamenx copy',
);
/** Writes whose reply a script goes by for the key itself, as when it gives a new counter a TTL. */
const TELLING_WRITES = names(
  'incr incrby decr decrby incrbyfloat hincrby hincrbyfloat zincrby expire pexpire expireat pexpireat',
);
/** Operations that merge with what Redis holds, or that Redis judges against it. */
const MERGING = names(
  'incrby decrby incrbyfloat append setnx msetnx hincrby hincrbyfloat hsetnx lpush rpush lpushx rpushx linsert ltrim ' +
    'sadd zincrby zremrangebyscore zremrangebyrank zremrangebylex pfadd xadd xtrim renamenx',
);
/** Operations that add an item, which is to live as long as the script then says. */
const ADDING = names('lpush rpush sadd zadd pfadd xadd');
const REMOVING = names('hdel srem zrem');
const SAMPLED_MEMBERS = 8;
/** Each write carries its own, so a script of many reads and writes would otherwise journal their product. */
const MAX_ASSUMPTIONS = 16;
const ONE_MEMBER = names('hget hexists hstrlen hincrby hincrbyfloat hsetnx zscore');

/** What the local tier takes a key to be, as reads that Redis can confirm. */
function beliefsOf(entry: Entry): Assumption[] {
  const { key, value, visible } = entry;
  if (typeof value === 'string') return [{ read: ['get', key], reply: value }];
  if (!visible || !value) return [{ read: ['exists', key], reply: '0' }];
  const beliefs = [{ read: [COUNTS[value.type] ?? 'exists', key], reply: `${value.count}` }] as Assumption[];
  if (value.whole || (value.type !== 'hash' && value.type !== 'zset')) return beliefs;
  // Redis's own hash is likely to have the same fields, so their number alone would not tell it from ours.
  for (const member of value.items.keys()) {
    if (beliefs.push(beliefOfMember(entry, value.type === 'hash' ? 'hget' : 'zscore', member)) > SAMPLED_MEMBERS) break;
  }
  return beliefs;
}

function beliefOfMember({ key, value }: Entry, read: 'hget' | 'zscore', member: Bytes): Assumption {
  const item = typeof value === 'object' && value !== null && 'items' in value ? value.items.get(member) : undefined;
  const reply = item === undefined ? null : `${item}`;
  return { read: [read, key, member], reply };
}

/** The fields or members that a command asks about, unless it asks about the whole key. */
function membersOf(name: string, args: Bytes[]): Bytes[] | undefined {
  if (name === 'hmget' || name === 'zmscore') return args.slice(1);
  if (name === 'zincrby') return args.slice(2, 3);
  return ONE_MEMBER.has(name) ? args.slice(1, 2) : undefined;
}

/** The members among ZADD's flags, scores and members. */
function addedMembers(args: Bytes[]): Bytes[] {
  const first = args.findIndex((arg) => !/^(nx|xx|gt|lt|ch|incr)$/i.test(arg));
  return args.slice(first).filter((_, index) => index % 2 === 1);
}

export function setsDeadline({ name }: Operation): boolean {
  return name === 'pexpire' || name === 'persist';
}

/** Redis may skip a write that has assumptions, so what it left here is an estimate. */
export function markEstimated(entry: Entry, operation: Operation): void {
  const { name, args } = operation;
  const { value } = entry;
  if (setsDeadline(operation)) entry.deadlineEstimated ||= entry.exists === undefined;
  else if (value === null) entry.reset();
  else if (typeof value === 'string') entry.estimated = entry.deadlineEstimated = true;
  else if (value?.type === 'hash' && !value.whole && (name === 'hset' || name === 'hmset')) {
    for (let index = 0; index < args.length; index += 2)
      value.put(args[index] as Bytes, args[index + 1] as Bytes, true);
  } else if (value?.type === 'zset' && !value.whole && name === 'zadd') {
    for (const member of addedMembers(args)) {
      const score = value.items.get(member);
      if (score !== undefined) value.put(member, score, true);
    }
  } else if (value instanceof Members && REMOVING.has(name)) {
    for (const member of args) value.forgetAbsence(member);
    entry.dropIfEmpty();
  }
}

/**
 * Notes what one run of a script took on trust, and makes the writes that follow depend on it.
 *
 * Replay checks an assumption before the record's first step, so each says what was believed before the script ran.
 * Only a ZADD's are checked at its own step.
 */
export class Guesses {
  /** By key, what it was taken to be when the script first reached it. */
  readonly #atFirst = new Map<Bytes, Assumption[]>();
  readonly #written = new Set<Bytes>();
  readonly #guessedWhole = new Set<Bytes>();
  readonly #added = new Set<Bytes>();
  readonly #made = new Map<string, { assumption: Assumption; wide: boolean }>();

  /** `earlier` are the operations of the transaction that the script is a part of. */
  constructor(earlier: Operation[]) {
    for (const { key } of earlier) this.#written.add(key);
  }

  /** Called for each key of a command, before it runs. */
  reach(entry: Entry): void {
    if (!this.#atFirst.has(entry.key) && !this.#written.has(entry.key))
      this.#atFirst.set(entry.key, beliefsOf(entry.ifEvicted ?? entry));
  }

  wasAbsent(key: Bytes): boolean {
    return this.#atFirst.get(key)?.every(({ read, reply }) => read[0] === 'exists' && reply === '0') ?? false;
  }

  /** Whether a guess by this command would be news. Finding out that it guesses costs more than the command. */
  mayLearn(entries: Entry[], name: string, write: boolean): boolean {
    if (write && !READING_WRITES.has(name) && !TELLING_WRITES.has(name)) return false;
    return entries.some(({ key }) => !this.#guessedWhole.has(key));
  }

  /** A command is about to answer from what is not certain of a key. */
  note(entry: Entry, name: string, args: Bytes[], write: boolean): void {
    const { key } = entry;
    const wide = !write || READING_WRITES.has(name);
    const read = name.startsWith('h') ? 'hget' : 'zscore';
    const members = this.#written.has(key) ? undefined : membersOf(name, args);
    if (wide && !members) this.#guessedWhole.add(key);
    for (const assumption of members?.map((member) => beliefOfMember(entry, read, member)) ?? this.#wholeKey(key)) {
      const id = `${key.length} ${assumption.read.join(' ')}`;
      if (!this.#made.get(id)?.wide) this.#made.set(id, { assumption, wide });
    }
  }

  /** What an earlier command of the transaction found is not on record, so only an absent key is safe to write. */
  #wholeKey(key: Bytes): Assumption[] {
    return this.#atFirst.get(key) ?? [{ read: ['exists', key], reply: '0' }];
  }

  /** What a command that is about to run would rest on, by key. */
  before(entries: Entry[], name: string, args: Bytes[]): Map<Bytes, Assumption[]> | undefined {
    if (this.#made.size === 0 || MERGING.has(name)) return undefined;
    return new Map(entries.map((entry) => [entry.key, this.#assumptionsOf(entry, name, args)]));
  }

  #assumptionsOf(entry: Entry, name: string, args: Bytes[]): Assumption[] {
    const { key } = entry;
    const timing = /expire|persist/.test(name);
    if (timing && this.#added.has(key)) return [];
    const own: Assumption[] = [];
    const others: Assumption[] = [];
    for (const { assumption, wide } of this.#made.values()) {
      if (assumption.read[1] === key) own.push(assumption);
      else if (wide && !timing) others.push(assumption);
    }
    if (name !== 'zadd') {
      return [...(own.length > MAX_ASSUMPTIONS ? this.#wholeKey(key) : own), ...others.slice(-MAX_ASSUMPTIONS)];
    }
    // New members merge, as the hits of a sliding window must. Only a member's own score can be overwritten.
    if (own.length + others.length === 0 || entry.whole) return [];
    return addedMembers(args.slice(1)).map((member) => beliefOfMember(entry, 'zscore', member));
  }

  /** Takes an operation that a command has just made, with what `before` gave for its key. */
  after(entry: Entry, operation: Operation, assumptions: Assumption[] | undefined): void {
    const { name, key, args } = operation;
    this.#written.add(key);
    if (ADDING.has(name)) this.#added.add(key);
    if (!assumptions?.length || MERGING.has(name) || (name === 'set' && args.includes('NX', 1))) return;
    operation.assumes = assumptions;
    operation.was = operation.wasUntil = undefined;
    markEstimated(entry, operation);
  }
}
