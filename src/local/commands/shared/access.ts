import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import type { Collection, Entry } from '../../entry.js';
import type { Members } from '../../values/members.js';
import { HyperLogLogValue } from '../../values/write-only.js';
import { argument } from './arguments.js';
import { type Context, UnknownKey } from './definition.js';

export type Kind<Value> = new (whole: boolean) => Value;
export type Keyed = Extract<Collection, { type: Members<unknown>['type'] }>;

function wrongType(): Error {
  return replyError('WRONGTYPE Operation against a key holding the wrong kind of value');
}

/** The entry of the key among the arguments, as of now. */
export function find(context: Context, args: Bytes[], index = 0): Entry {
  const entry = context.entry(argument(args, index));
  entry.expire(context.now);
  return entry;
}

export function requireKnown(context: Context, entry: Entry, known: boolean): void {
  if (context.strict && !known) throw new UnknownKey(entry.key);
}

export function readExists(context: Context, entry: Entry): boolean {
  requireKnown(context, entry, entry.exists !== undefined);
  return entry.visible;
}

/** The string, with the unknown taken to be absent. */
export function stringOf(entry: Entry): Bytes | null {
  if (typeof entry.value === 'string') return entry.value;
  if (entry.visible && !(entry.value instanceof HyperLogLogValue)) throw wrongType();
  return null;
}

export function readString(context: Context, entry: Entry): Bytes | null {
  requireKnown(context, entry, !(entry.value instanceof HyperLogLogValue));
  return readExists(context, entry) ? stringOf(entry) : null;
}

/** The collection, with the unknown taken to be absent. */
export function collectionOf<Value extends Collection>(entry: Entry, kind: Kind<Value>): Value | undefined {
  if (entry.value instanceof kind) return entry.value;
  if (entry.visible) throw wrongType();
  return undefined;
}

/** For a command whose answer depends on all of the collection. */
export function readWhole<Value extends Collection>(
  context: Context,
  entry: Entry,
  kind: Kind<Value>,
): Value | undefined {
  requireKnown(context, entry, entry.value instanceof kind ? entry.whole : entry.exists !== undefined);
  return entry.visible && collectionOf(entry, kind) ? withoutPart(entry, kind) : undefined;
}

/** A part that came from Redis must not pass for the whole, so the key is read as if Redis had evicted it. */
export function withoutPart<Value extends Collection>(entry: Entry, kind: Kind<Value>): Value | undefined {
  const { value } = entry.ifEvicted ?? entry;
  return value instanceof kind && value.count > 0 ? value : undefined;
}

/** For a command whose answer depends on several members. */
export function readMembers<Value extends Keyed>(
  context: Context,
  entry: Entry,
  kind: Kind<Value>,
  members: Bytes[],
): Value | undefined {
  for (const member of members) readMember(context, entry, kind, member);
  const held = collectionOf(entry, kind);
  return members.every((member) => held?.knows(member)) ? held : withoutPart(entry, kind);
}

/** For a command whose answer depends on one member. */
export function readMember<Value extends Keyed>(
  context: Context,
  entry: Entry,
  kind: Kind<Value>,
  member: Bytes,
): Value | undefined {
  requireKnown(context, entry, entry.value instanceof kind ? entry.value.knows(member) : entry.exists !== undefined);
  return collectionOf(entry, kind);
}
