// How Redis's replies update an entry while its slot is healthy. Each command's `learn` is built from these.
// By the time they run, the entry holds no estimate and no value whose deadline has passed.
import { type Bytes, detach } from '../../../commands/bytes.js';
import { rawArgument } from '../../../commands/long-arguments.js';
import { flatten, type Reply } from '../../../commands/reply.js';
import type { Collection, Entry } from '../../entry.js';
import type { Members } from '../../values/members.js';
import { PACKED_BYTES } from '../../values/packed.js';
import type { Keyed, Kind } from './access.js';
import { argument } from './arguments.js';
import type { Context, Learn, Run } from './definition.js';

/** Puts a reply in a form in which two that mean the same are equal. */
export type Canonical = (reply: Reply, args: Bytes[]) => Reply;

const unchanged: Canonical = (reply) => reply;

/** The items of an array reply. RESP3 nests pairs that RESP2 lists one after the other. */
export function itemsOf(reply: Reply): Reply[] {
  if (!Array.isArray(reply)) return [];
  return Array.isArray(reply[0]) ? flatten<Reply>(reply) : reply;
}

function isSame(one: Reply, other: Reply): boolean {
  if (!Array.isArray(one) || !Array.isArray(other)) return one === other;
  return one.length === other.length && one.every((item, index) => isSame(item, other[index] as Reply));
}

/** Whether a reply lists just these members. With `decode`, each is followed by its value. */
export function holdsExactly<Item>(held: Members<Item>, items: Reply[], decode?: (reply: Reply) => Item): boolean {
  const stride = decode ? 2 : 1;
  if (held.count * stride !== items.length) return false;
  let index = 0;
  // Redis mostly gives the members in the order in which they were learned, and then none need be looked up.
  for (const [name, item] of held.items) {
    if (name !== items[index] || (decode && item !== decode(items[index + 1] as Reply))) break;
    index += stride;
  }
  for (; index < items.length; index += stride) {
    const item = held.items.get(String(items[index]));
    if (item === undefined || (decode && item !== decode(items[index + 1] as Reply))) return false;
  }
  return true;
}

export function learnAbsent(entry: Entry, sentAt: number): void {
  learnWhole(entry, null, Infinity, sentAt);
}

export function learnWhole(entry: Entry, value: Bytes | Collection | null, deadline: number, sentAt: number): void {
  entry.hold(value, deadline);
  entry.learnedAt = sentAt;
}

/** Redis said that the key exists, and no more. */
export function learnExists(entry: Entry): void {
  if (entry.absent) entry.reset();
}

/** Redis gave the key's string, or said that it has none. */
export function learnString(entry: Entry, reply: Reply, sentAt: number): void {
  if (typeof reply !== 'string' && !Buffer.isBuffer(reply)) entry.markAbsent();
  else if (!entry.is(reply)) entry.holdString(reply, Number.NaN);
  entry.learnedAt = sentAt;
}

/** The key's string is now the argument at this index, which has not been detached. */
export function learnAssigned(entry: Entry, args: Bytes[], index: number, deadline: number, sentAt: number): void {
  const value = rawArgument(args, index);
  if (typeof value !== 'string' || value.length >= PACKED_BYTES) entry.holdString(value, deadline);
  else entry.hold(entry.is(value) ? entry.value : detach(value), deadline);
  entry.learnedAt = sentAt;
}

function contextOf(entry: Entry, now: number, wallOffset: number, strict: boolean): Context {
  return { now, wallOffset, strict, entry: () => entry, operations: [] };
}

function magnitude(reply: Reply): number {
  if (reply === null) return -1;
  return Array.isArray(reply) ? reply.length : typeof reply === 'number' ? reply : 0;
}

/** For a read that teaches nothing new: forgets the entry if it would have answered otherwise. */
export function verifying(run: Run, canonical = unchanged): Learn {
  return (entry, args, reply, sentAt, wallOffset) => {
    if (!entry.known) return;
    const expected = canonical(run(args, contextOf(entry, sentAt, wallOffset, false)), args);
    const actual = canonical(reply, args);
    // Of a part, all that can be said is that Redis has at least as much.
    if (entry.whole ? !isSame(expected, actual) : magnitude(actual) < magnitude(expected)) entry.reset();
  };
}

/** As `verifying`, for a read whose reply is 0 or empty only when the key is absent. */
export function verifyingExtent(run: Run, canonical = unchanged): Learn {
  const verify = verifying(run, canonical);
  return (entry, args, reply, sentAt, wallOffset) => {
    if (magnitude(reply) === 0) learnAbsent(entry, sentAt);
    else verify(entry, args, reply, sentAt, wallOffset);
  };
}

/** For a write: makes it on the entry too, and keeps the result if it is certain and the replies agree. */
export function repeating(run: Run, canonical = unchanged): Learn {
  return (entry, args, reply, sentAt, wallOffset) => {
    if (!entry.known) {
      entry.reset();
      return;
    }
    const existed = entry.visible;
    const expected = canonical(run(args, contextOf(entry, sentAt, wallOffset, true)), args);
    if (entry.hasEstimates || !isSame(expected, canonical(reply, args))) entry.reset();
    else if (!existed && entry.visible) entry.deadline = Number.NaN;
  };
}

/** True when a range by position starts at the first item and ran out of items, so that the reply is all of them. */
export function rangeIsWhole(args: Bytes[], count: number): boolean {
  return args[1] === '0' && (args[2] === '-1' || count <= Number(args[2]));
}

/** The members to update. They start afresh unless the entry holds that kind. */
function membersToLearn<Value extends Keyed>(entry: Entry, kind: Kind<Value>, sentAt: number): Value {
  if (entry.value instanceof kind) return entry.value;
  const wasAbsent = entry.value === null;
  const members = new kind(wasAbsent);
  entry.hold(members, Number.NaN);
  if (!wasAbsent) entry.learnedAt = sentAt;
  return members;
}

/** Where the members' names lie among a command's arguments. */
export interface Layout {
  first: number;
  stride: number;
}

export const EVERY_ARGUMENT: Layout = { first: 1, stride: 1 };
const MAX_PAIRWISE_ARGUMENTS = 32;

/** A part is as fresh as a command that has just named every member in it. */
function refreshIfCovered(entry: Entry, members: Keyed, args: Bytes[], layout: Layout, sentAt: number): void {
  const { first, stride } = layout;
  const parts = members.count + members.absentCount;
  if (members.whole || parts > Math.ceil((args.length - first) / stride)) return;
  let distinct = 0;
  if (args.length > MAX_PAIRWISE_ARGUMENTS) {
    distinct = new Set(args.filter((_, index) => index >= first && (index - first) % stride === 0)).size;
  } else {
    for (let index = first; index < args.length; index += stride) {
      let earlier = first;
      while (args[earlier] !== args[index]) earlier += stride;
      if (earlier === index) distinct++;
    }
  }
  if (distinct === parts) entry.learnedAt = sentAt;
}

/** For a write that adds or removes members whatever was there, and whose reply, if a number, counts them. */
export function changingMembers<Value extends Keyed>(
  kind: Kind<Value>,
  layout: Layout,
  change: (members: Value, args: Bytes[], first: number) => number,
): Learn {
  return (entry, args, reply, sentAt) => {
    let members = membersToLearn(entry, kind, sentAt);
    // With no member known, the key may have gone, and its deadline with it.
    if (members.count === 0) entry.deadline = Number.NaN;
    const absentBefore = members.absentCount;
    const changed = change(members, args, 1);
    // Members that were unknown move only one of these two counts, and Redis may or may not have counted them.
    const absentChanged = members.whole ? changed : Math.abs(members.absentCount - absentBefore);
    if (typeof reply === 'number' && (reply - changed) * (reply - absentChanged) > 0) {
      entry.reset();
      members = membersToLearn(entry, kind, sentAt);
      change(members, args, 1);
    }
    refreshIfCovered(entry, members, args, layout, sentAt);
    entry.dropIfEmpty();
  };
}

/** For a read of the members named after the key. `decode` gives `undefined` for one that is absent. */
export function readingMembers<Item>(
  kind: Kind<Keyed & Members<Item>>,
  decode: (reply: Reply) => Item | undefined,
): Learn {
  return (entry, args, reply, sentAt) => {
    const found = Array.isArray(reply) ? reply.map(decode) : [decode(reply)];
    const held: Members<Item> | undefined = entry.value instanceof kind ? entry.value : undefined;
    const contradicts = (item: Item | undefined, index: number): boolean => {
      const name = argument(args, index + 1);
      return held === undefined ? item !== undefined : held.knows(name) && held.items.get(name) !== item;
    };
    if (found.some(contradicts)) entry.reset();
    if (entry.value === null) return;
    const members = membersToLearn(entry, kind, sentAt);
    const wasEmpty = members.count === 0;
    const target: Members<Item> = members;
    found.forEach((item, index) => {
      if (item === undefined) target.remove(argument(args, index + 1));
      else target.put(argument(args, index + 1), item);
    });
    if (wasEmpty && members.count > 0) entry.deadline = Number.NaN;
    refreshIfCovered(entry, members, args, EVERY_ARGUMENT, sentAt);
  };
}

/** Redis gave a member's value after an increment. `predict` gives what the remembered value would have become. */
export function learnIncrement<Item>(
  entry: Entry,
  kind: Kind<Keyed & Members<Item>>,
  name: Bytes,
  item: Item,
  predict: (old: Item | undefined) => Item,
  sentAt: number,
): void {
  let members: Members<Item> = membersToLearn(entry, kind, sentAt);
  if (members.knows(name) && predict(members.items.get(name)) !== item) {
    entry.reset();
    members = membersToLearn(entry, kind, sentAt);
  }
  if (members.count === 0) entry.deadline = Number.NaN;
  members.put(name, item);
  if (!members.whole && members.count + members.absentCount === 1) entry.learnedAt = sentAt;
}
