import type { Bytes } from '../../commands/bytes.js';
import type { Operation } from '../../commands/operation.js';
import type { Reply } from '../../commands/reply.js';
import type { Keyed, Kind } from '../../local/commands/shared/access.js';
import { spanOf } from '../../local/commands/shared/arguments.js';
import { applyOperation, type Context, execute, type LocalCommand } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import { HashValue } from '../../local/values/hash.js';
import { ListValue } from '../../local/values/list.js';
import { type Members, SetValue } from '../../local/values/members.js';
import { SortedSetValue } from '../../local/values/sorted-set.js';
import { HyperLogLogValue, StreamValue } from '../../local/values/write-only.js';
import {
  AT_ENDS,
  COUNTS,
  GROWS,
  IGNORES_TEXT,
  KEEPS_VALUE,
  membersOf,
  type Need,
  ON_MEMBERS,
} from './command-needs.js';
import { ListEnds } from './list-ends.js';
import { ShedMembers } from './shed-members.js';

/** Copying more would hold the event loop. */
const MAX_NEWEST = 2048;

const outlines = new WeakMap<Entry, Outline>();

type AnyKeyed = Keyed & Members<unknown>;

export function keyedOf({ value }: Entry): AnyKeyed | undefined {
  return value instanceof HashValue || value instanceof SetValue || value instanceof SortedSetValue ? value : undefined;
}

/**
 * Stands for a value that is too large to hold: its type, deadline and length, and those of its members that are in
 * use. The rest is with the source, which can be asked for more, or in the journal, which can only be read through.
 */
export class Outline {
  readonly entry: Entry;
  readonly rest: 'source' | 'journal';
  /** In members, elements or bytes. */
  length: number;
  /** The length is right, and no write has touched a member that the entry does not know. */
  exact: boolean;
  /** The source has been asked for all of the value, and that is too much. */
  beyondReach = false;
  readonly #type: Entry['type'];
  /** With the entry, it knows all that the journal could tell of any member, and `length` counts those there. */
  #shed: ShedMembers | undefined;

  /** Takes over an entry that holds a part of the value. Of a list only its ends are of use, and of a string nothing. */
  constructor(entry: Entry, type: Entry['type'], rest: Outline['rest'], length: number, exact: boolean) {
    this.entry = entry;
    this.rest = rest;
    this.length = length;
    this.exact = exact;
    this.#type = type;
    if (!this.ends) this.#empty();
    outlines.set(entry, this);
  }

  static of(entry: Entry): Outline | undefined {
    const outline = outlines.get(entry);
    if (!outline || (entry.known && !entry.whole)) return outline;
    // The value has been replaced, or has expired.
    outlines.delete(entry);
    return undefined;
  }

  /**
   * The outline of an entry that memory cannot keep, with what it knows of `members`, and about `endBytes` of the
   * newest members or of each end of a list.
   */
  static from(entry: Entry, members: Bytes[], endBytes: number): Outline | undefined {
    const { value } = entry;
    if (!value) return undefined;
    const keyed = keyedOf(entry);
    const old = Outline.of(entry);
    const small = new Entry(entry.key);
    const { deadline, deadlineEstimated, deadlinePending, learnedAt, generation, based } = entry;
    Object.assign(small, { deadline, deadlineEstimated, deadlinePending, learnedAt, generation, based });
    if (keyed) small.value = partOf(keyed, [...newestOf(keyed, endBytes), ...members]);
    else if (value instanceof ListValue && (!old || old.ends)) small.value = new ListEnds(value, endBytes);
    else if (value instanceof StreamValue) small.value = tailOf(value);
    else if (value instanceof HyperLogLogValue) small.value = new HyperLogLogValue();
    const type = value instanceof HyperLogLogValue ? 'unknown' : entry.type;
    // Fields that expire change the length unseen.
    const steady = !(value instanceof HashValue && value.deadlines?.size);
    const length = old?.length ?? (typeof value === 'string' ? value.length : value.count);
    const outline = new Outline(small, type, 'journal', length, steady && (old?.exact ?? entry.whole));
    if (keyed && steady) {
      if (old?.rest === 'source' && old.exact) outline.#shed = new ShedMembers(false, true);
      else if (old) outline.#shed = old.#shed;
      else outline.#shed = new ShedMembers(keyed.whole, entry.ifEvicted !== undefined);
      outline.#shed?.take(keyed);
    }
    return outline;
  }

  /** Whether `length` is what a count of the value would give. */
  get counts(): boolean {
    return this.exact || this.#shed?.mixed === false;
  }

  /** No pending write has touched a member that neither the entry nor the shed ones have, so the source can tell. */
  get #overSource(): boolean {
    return this.exact && (this.rest === 'source' || this.#shed?.whole === false);
  }

  /** The members to ask the source for, if that is all that the need takes. */
  toAsk(need: Need): Bytes[] | undefined {
    if (!this.#overSource || this.needsAll(need)) return undefined;
    const inJournal = new Set(this.#shed && this.#restore(need.members));
    if (need.readsMembers && !need.ignoresText && inJournal.size > 0) return undefined;
    return this.unknownAmong(need.members).filter((member) => !inJournal.has(member));
  }

  /** A change has been made that `follow` did not see. */
  loseCount(): void {
    this.exact = false;
    this.#shed = undefined;
  }

  /** Brings these members back into the entry, and gives those that only the journal has. */
  #restore(members: Bytes[]): Bytes[] {
    const [keyed, shed] = [keyedOf(this.entry), this.#shed];
    return keyed && shed ? members.filter((member) => !shed.restore(member, keyed)) : this.unknownAmong(members);
  }

  get ends(): ListEnds | undefined {
    return this.entry.value instanceof ListEnds ? this.entry.value : undefined;
  }

  /** Runs a command that needs only the ends, as if they were the list. */
  onEnds<Result>(ends: ListEnds, run: () => Result): Result {
    const result = ends.lend(run);
    this.length = ends.count;
    return result;
  }

  unknownAmong(members: Bytes[]): Bytes[] {
    const keyed = keyedOf(this.entry);
    return keyed ? members.filter((member) => !keyed.knows(member)) : [];
  }

  /** Whether a request can run on the outline as it is. */
  meets(need: Need, hasSource: boolean): boolean {
    const { entry, rest } = this;
    if (rest === 'source' && !hasSource) return true;
    // The source may know what the journal does not.
    if (this.#shed?.whole === false && hasSource && !entry.based) this.#shed = undefined;
    const missing = this.#restore(need.members);
    if (this.needsAll(need) && !this.beyondReach) return false;
    if (need.range && this.ends && hasSource && !this.exact && !entry.based) return false;
    if (need.existence !== 'no' && !entry.visible) return false;
    // A blind write is worth one small question to the source, but not a reading of the journal.
    if (hasSource && this.toAsk(need)?.length) return false;
    if (need.ignoresText && this.#shed) return true;
    const mixes = this.#shed?.mixed && need.members.length > 1;
    return !need.readsMembers || (mixes ? this.unknownAmong(need.members) : missing).length === 0;
  }

  needsAll({ all, count, existence, range }: Need): boolean {
    if (range && this.ends?.holds(...range)) return false;
    return all || (count && !this.counts) || (existence === 'certain' && this.entry.exists === undefined);
  }

  /** Makes a change to the entry, and keeps count. `change` gives the operations that it made. */
  follow(name: string, args: Bytes[], change: () => Operation[]): void {
    if (name === 'lrem' && this.ends) this.#empty();
    const members = membersOf(name, args);
    const [keyed, shed] = [keyedOf(this.entry), this.#shed];
    const count = (): void => this.#count(members, change);
    if (keyed && shed && members && IGNORES_TEXT.has(name)) shed.withStandIns(this.#restore(members), keyed, count);
    else count();
  }

  #count(members: Bytes[] | undefined, change: () => Operation[]): void {
    const keyed = keyedOf(this.entry);
    const { deadline, deadlineEstimated, deadlinePending } = this.entry;
    const missing = new Set(members && this.#restore(members));
    const unasked =
      this.#shed && this.#overSource && this.unknownAmong(members ?? []).some((each) => !missing.has(each));
    const before = keyed?.count ?? 0;
    const operations = change().filter(({ name }) => !KEEPS_VALUE.has(name));
    if (this.entry.whole || operations.length === 0) return;
    if (keyed) {
      this.length += keyed.count - before;
      if (unasked) this.exact = this.entry.based = false;
      if (members === undefined || missing.size > 0) this.loseCount();
      if (operations.some(({ name, assumes }) => assumes || !ON_MEMBERS.has(name))) this.#shed = undefined;
      // A removal by range can leave nothing known of the members, but the rest of them are still there.
      if (!this.entry.known) {
        Object.assign(this.entry, { value: emptyLike(keyed), deadline, deadlineEstimated, deadlinePending });
      }
    } else {
      for (const operation of operations) this.#measure(operation);
      this.#empty();
    }
    if (this.exact && this.length === 0 && this.#type !== 'string') this.entry.markAbsent();
  }

  #measure({ name, args }: Operation): void {
    const [first = '', second = ''] = args;
    if (/^[lr]pushx?$/.test(name)) {
      this.length += args.length;
    } else if (name === 'ltrim') {
      const { start, end } = spanOf(Number(first), Number(second), this.length);
      this.length = end - start;
    } else if (name === 'append') {
      this.length += first.length;
    } else if (name === 'setrange') {
      this.length = Math.max(this.length, second ? Number(first) + second.length : 0);
    } else {
      this.exact = false;
    }
  }

  /** Leaves just enough of a list or a string to show its type. */
  #empty(): void {
    const { entry } = this;
    if (this.#type === 'string') {
      entry.value = '';
      entry.estimated = true;
    } else if (this.#type === 'list') {
      const list = new ListValue(false);
      list.push('tail', '');
      entry.value = list;
    }
  }

  /** No command may see the stand-in for a list or a string, so one that needs the value cannot run on these. */
  get hollow(): boolean {
    return this.#type === 'list' || this.#type === 'string';
  }

  static drop(entry: Entry): void {
    outlines.delete(entry);
  }
}

function emptyLike(value: AnyKeyed): AnyKeyed {
  return new (value.constructor as Kind<AnyKeyed>)(false);
}

/** An app is likeliest to read what it has just written. */
function newestOf({ items, count, size }: AnyKeyed, bytes: number): Bytes[] {
  const wanted = Math.min(Math.floor((count * bytes) / size), MAX_NEWEST);
  const names = items.keys();
  for (let older = wanted > 0 ? count - wanted : 0; older > 0; older--) names.next();
  return wanted > 0 ? [...names] : [];
}

/** One member is always kept, as it shows that the key exists. */
function partOf(whole: AnyKeyed, members: Bytes[]): Keyed {
  const part = emptyLike(whole);
  const [sample] = whole.items.keys();
  copyMembers(whole, part, sample === undefined ? members : [sample, ...members]);
  return part;
}

/** Copies all that is known of these members, if only that they are absent. */
export function copyMembers(from: AnyKeyed, to: AnyKeyed, members: Bytes[]): void {
  for (const member of members) {
    const item = from.items.get(member);
    if (item !== undefined) (to as Members<unknown>).put(member, item, !from.knows(member));
    else if (from.knows(member)) to.remove(member);
    if (from instanceof HashValue && to instanceof HashValue) {
      to.setDeadline(member, from.deadlineOf(member), from.endsAt(member));
    }
  }
}

function tailOf({ lastId }: StreamValue): StreamValue {
  const tail = new StreamValue();
  tail.lastId = lastId;
  tail.ids.push('tail', `${lastId.time}-${lastId.sequence}`);
  return tail;
}

/** As `execute`, on entries that may be outlines. */
export function executeOnOutlines(command: LocalCommand, args: Bytes[], context: Context): Reply {
  const entry = args[0] === undefined ? undefined : context.entry(args[0]);
  entry?.expire(context.now);
  const outline = entry && Outline.of(entry);
  if (!outline) return execute(command, args, context);
  const { name } = command;
  const { ends } = outline;
  if (ends && (AT_ENDS.has(name) || ends.follows({ name, args: args.slice(1) })))
    return outline.onEnds(ends, () => execute(command, args, context));
  if (COUNTS.has(name) && outline.counts) {
    // The command still runs, for its checks of the arguments, the type and what is known.
    execute(command, args, { ...context, strict: context.strict && !outline.exact });
    return outline.length;
  }
  const first = context.operations.length;
  let reply: Reply = null;
  outline.follow(name, args.slice(1), () => {
    reply = execute(command, args, context);
    return context.operations.slice(first);
  });
  return GROWS.has(name) ? outline.length : reply;
}

/** Redoes a journaled operation on one key's entry, which may be an outline. */
export function redo(entry: Entry, operation: Operation, at: number): void {
  const apply = (): Operation[] => {
    applyOperation(operation, at, (key) => (key === entry.key ? entry : new Entry(key)));
    return [operation];
  };
  entry.expire(at);
  const outline = Outline.of(entry);
  if (outline?.ends?.follows(operation)) outline.onEnds(outline.ends, apply);
  else if (outline) outline.follow(operation.name, operation.args, apply);
  else apply();
}
