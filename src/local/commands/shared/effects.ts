// A step is the effect of one operation on one entry. Running a command and redoing its operations go through the
// same step, and a step cannot see `strict`, so both leave the same knowledge behind.

import type { Bytes } from '../../../commands/bytes.js';
import { MAX_OPERATION_ARGS, NEVER, type Operation } from '../../../commands/operation.js';
import { isReplyError } from '../../../commands/reply.js';
import { sha1 } from '../../../commands/script.js';
import type { Collection, Entry } from '../../entry.js';
import { collectionOf, type Keyed, type Kind } from './access.js';
import type { Context, Redo } from './definition.js';

/** Changes a value and keeps its deadline. It throws Redis's error, if there is one, before it changes anything. */
export type Effect<Result> = (entry: Entry, args: Bytes[]) => Result;

function take<Result>(step: Effect<Result>, entry: Entry, args: Bytes[]): Result {
  const result = step(entry, args);
  entry.dropIfEmpty();
  try {
    if (entry.ifEvicted !== undefined) take(step, entry.ifEvicted, args);
  } catch (error) {
    // A sum can overflow from zero where it does not from the real value.
    if (!isReplyError(error)) throw error;
  }
  return result;
}

export function perform<Result>(
  context: Context,
  entry: Entry,
  name: string,
  args: Bytes[],
  step: Effect<Result>,
  fieldDeadline = Infinity,
): Result {
  const { key, deadline } = entry;
  const result = take(step, entry, args);
  const operation: Operation = Number.isFinite(deadline) ? { name, key, args, deadline } : { name, key, args };
  if (entry.value === null && Number.isFinite(deadline)) operation.empties = true;
  if (fieldDeadline !== Infinity) operation.fieldDeadline = fieldDeadline;
  context.operations.push(operation);
  return result;
}

/** Performs a step over any number of items, as one operation for each chunk. Pairs are never split. */
export function performInChunks(
  context: Context,
  entry: Entry,
  name: string,
  items: Bytes[],
  step: Effect<number>,
  flags: Bytes[] = [],
): number[] {
  const length = MAX_OPERATION_ARGS - flags.length - (flags.length % 2);
  const results: number[] = [];
  for (let start = 0; start < items.length; start += length) {
    results.push(perform(context, entry, name, flags.concat(items.slice(start, start + length)), step));
  }
  return results;
}

export function sum(counts: number[]): number {
  return counts.reduce((total, count) => total + count, 0);
}

export function redoing(step: Effect<unknown>): Redo {
  return (entry, { args, deadline }) => {
    const lacksDeadline = entry.value === null || Number.isNaN(entry.deadline);
    take(step, entry, args);
    if (!lacksDeadline || deadline === undefined || entry.value === null) return;
    // The base that supplied this deadline is gone, and the write must not outlive it.
    entry.deadline = deadline;
    entry.deadlineEstimated = true;
  };
}

/** A write that may be creating the key may be creating it without the deadline that is on record. */
export function doubtDeadline(entry: Entry): void {
  if (entry.exists === undefined && typeof entry.value !== 'string' && Number.isFinite(entry.deadline)) {
    entry.deadlineEstimated = true;
  }
}

/** The collection to remove from. For an unknown key it is an empty part, which can record absences. */
export function toShrink<Value extends Collection>(entry: Entry, kind: Kind<Value>): Value {
  const collection = collectionOf(entry, kind) ?? new kind(entry.value === null);
  entry.value = collection;
  return collection;
}

/** The collection to add to. */
export function toGrow<Value extends Collection>(entry: Entry, kind: Kind<Value>): Value {
  const collection = toShrink(entry, kind);
  doubtDeadline(entry);
  return collection;
}

/** Removes the members named from `first` on, and counts those that were there. */
export function removeMembers(members: Keyed, names: Bytes[], first = 0): number {
  let removed = 0;
  for (let index = first; index < names.length; index++) if (members.remove(names[index] ?? '')) removed++;
  return removed;
}

/** Notes on an operation the string that it replaces, when that is certain. */
export function noteReplaced(operation: Operation, entry: Entry): void {
  if (typeof entry.value !== 'string' || entry.estimated) return;
  operation.was = sha1(entry.value);
  if (entry.deadlineKnown) operation.wasUntil = Math.min(entry.deadline, NEVER);
}

export function performDelete(context: Context, entry: Entry): void {
  const operation: Operation = { name: 'del', key: entry.key, args: [] };
  noteReplaced(operation, entry);
  entry.markAbsent();
  context.operations.push(operation);
}
