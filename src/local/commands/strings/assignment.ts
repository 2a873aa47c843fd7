import type { Bytes } from '../../../commands/bytes.js';
import type { Operation } from '../../../commands/operation.js';
import type { Reply } from '../../../commands/reply.js';
import type { Entry } from '../../entry.js';
import { readExists, readString } from '../shared/access.js';
import { argument, keyword, syntaxError } from '../shared/arguments.js';
import type { Context } from '../shared/definition.js';
import { doubtDeadline, noteReplaced } from '../shared/effects.js';
import { isTimeForm, type TimeForm } from '../shared/expiry.js';
import { learnAbsent, learnAssigned, learnExists, learnString } from '../shared/learn.js';

/** The options of SET and GETEX. */
export interface StringOptions {
  readonly condition?: 'NX' | 'XX';
  readonly get?: boolean;
  readonly expiry?: TimeForm | 'KEEPTTL' | 'PERSIST';
  readonly time?: Bytes;
}

export const NO_OPTIONS: StringOptions = {};

export function parseStringOptions(command: 'set' | 'getex', args: Bytes[]): StringOptions {
  const isSet = command === 'set';
  const first = isSet ? 2 : 1;
  if (args.length === first) return NO_OPTIONS;
  let { condition, get, expiry, time } = NO_OPTIONS;
  for (let index = first; index < args.length; index++) {
    const word = keyword(argument(args, index));
    // An option may be repeated, but not joined by a rival.
    if (isSet && (word === 'NX' || word === 'XX') && (condition ?? word) === word) {
      condition = word;
    } else if (isSet && word === 'GET') {
      get = true;
    } else if (
      (word === 'KEEPTTL' || word === 'PERSIST') &&
      isSet === (word === 'KEEPTTL') &&
      (expiry ?? word) === word
    ) {
      expiry = word;
    } else if (isTimeForm(word) && (expiry ?? word) === word && index + 1 < args.length) {
      expiry = word;
      time = argument(args, ++index);
    } else {
      throw syntaxError();
    }
  }
  return { condition, get, expiry, time };
}

/** Replaces the string and keeps the deadline. */
export function updateString(entry: Entry, value: Bytes, estimated: boolean): void {
  doubtDeadline(entry);
  entry.value = value;
  entry.estimated = estimated;
}

/** Replaces the string and the deadline. Both are estimates if the write may yet lose its condition in Redis. */
export function replaceString(entry: Entry, value: Bytes, deadline: number, estimated: boolean): void {
  entry.hold(value, deadline);
  entry.estimated = entry.deadlineEstimated = estimated;
  entry.deadlinePending = true;
}

/** The step of `set`. */
export function assign(entry: Entry, { args, deadline }: Operation): void {
  const onlyIfAbsent = args.includes('NX', 1);
  const onlyIfPresent = args.includes('XX', 1);
  if (onlyIfAbsent ? entry.visible : onlyIfPresent && entry.value === null) return;
  const estimated = (onlyIfAbsent || onlyIfPresent) && entry.exists === undefined;
  if (!args.includes('KEEPTTL', 1)) {
    replaceString(entry, argument(args, 0), deadline ?? Infinity, estimated);
    return;
  }
  if (deadline !== undefined && (entry.value === null || Number.isNaN(entry.deadline))) entry.deadline = deadline;
  updateString(entry, argument(args, 0), estimated);
}

/** Runs any form of SET, and gives SET's reply. */
export function performSet(
  context: Context,
  entry: Entry,
  value: Bytes,
  deadline: number,
  { condition, get, expiry }: StringOptions,
): Reply {
  const old = get ? readString(context, entry) : null;
  if (condition !== undefined && readExists(context, entry) === (condition === 'NX')) return old;
  const operation: Operation = { name: 'set', key: entry.key, args: [value] };
  if (condition !== undefined) operation.args.push(condition);
  if (expiry === 'KEEPTTL') operation.args.push(expiry);
  const after = expiry === 'KEEPTTL' ? entry.deadline : deadline;
  if (Number.isFinite(after)) operation.deadline = after;
  // XX needs the old value to be alive still when both are replayed.
  if (condition === 'XX' && Number.isFinite(entry.deadline) && after !== entry.deadline)
    operation.from = entry.deadline;
  if (condition !== 'NX') {
    if (entry.value === null) operation.was = '';
    else noteReplaced(operation, entry);
  }
  assign(entry, operation);
  context.operations.push(operation);
  return get ? old : 'OK';
}

/** Learns from the reply to any form of SET. */
export function learnSet(
  entry: Entry,
  args: Bytes[],
  deadline: number,
  { condition, get, expiry }: StringOptions,
  reply: Reply,
  sentAt: number,
): void {
  if (condition === 'XX' && reply === null) {
    learnAbsent(entry, sentAt);
  } else if (condition === 'NX' && (get ? reply !== null : reply === null)) {
    if (get) learnString(entry, reply, sentAt);
    else learnExists(entry);
  } else if (expiry !== 'KEEPTTL' || condition === 'NX' || reply === null) {
    learnAssigned(entry, args, 1, deadline, sentAt);
  } else {
    const sameKey = get ? entry.value === reply : entry.visible;
    learnAssigned(entry, args, 1, sameKey ? entry.deadline : Number.NaN, sentAt);
  }
}
