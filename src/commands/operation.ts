import type { Bytes } from './bytes.js';

/**
 * One step of a pending write, in the form in which it is journaled and replayed: `name key ...args`.
 *
 * Times never appear among the arguments. `set` takes a value and any of NX, XX and KEEPTTL, and `pexpire` takes
 * only its flags; both get their time from `deadline`.
 */
export interface Operation {
  /** A Redis command, in lower case. Flags among the arguments are in upper case. */
  name: string;
  key: Bytes;
  args: Bytes[];
  /** When the key expires after this step, in ms since the epoch. Absent if it never does, or that is unknown. */
  deadline?: number;
  /** The deadline that this step moved or removed while keeping the value. */
  from?: number;
  /** For conflict checks: the SHA-1 of the string that this step replaces, or '' if the key was known to be absent. */
  was?: string;
  /** Until when that string was to live, or `NEVER`. If it is missing before then, someone has deleted it. */
  wasUntil?: number;
  /** It removed the last member of a collection, and with it the deadline. */
  empties?: true;
  /** It counts in a window that nobody renews, so what the key holds after the deadline is another window. */
  windowed?: true;
  /** When the one hash field that the step names expires after it. */
  fieldDeadline?: number;
  /** What the destination of a rename or copy then holds. It is read back locally and never replayed. */
  moved?: Snapshot;
  /** What a script took on trust. If any of it is wrong and the key exists in Redis, the step is left out. */
  assumes?: Assumption[];
}

/** A read, as `[command, key, ...args]`, and the reply that was gone by. */
export interface Assumption {
  read: Bytes[];
  reply: Bytes | null;
}

/** Stands for Infinity in a record, which holds only finite numbers. */
export const NEVER = Number.MAX_SAFE_INTEGER;

/** Lua can pass about 8,000 values to one call, so a longer command is journaled as several operations. */
export const MAX_OPERATION_ARGS = 4000;

/** What was known of a key before its first pending write. It is read back locally and never replayed. */
export interface Snapshot {
  key: Bytes;
  type: 'none' | 'string' | 'hash' | 'list' | 'set' | 'zset';
  /** The value as Redis lists it: one string, elements, or alternating field and value or member and score. */
  items: Bytes[];
  /** Present when only a part is known: the fields or members that are known not to exist. */
  absent?: Bytes[];
  deadline?: number;
  fieldDeadlines?: [field: Bytes, deadline: number][];
  /** When Redis held this value. */
  seenAt?: number;
}

/** Whether the operation takes the value of its key to the key that is its first argument. */
export function movesValue({ name }: Pick<Operation, 'name'>): boolean {
  return name === 'rename' || name === 'renamenx' || name === 'copy';
}

/** Every key that the operation writes, or takes a value from. */
export function keysOf(operation: Operation): Bytes[] {
  if (movesValue(operation)) return [operation.key, operation.args[0] as Bytes];
  if (operation.name !== 'msetnx') return [operation.key];
  return [operation.key, ...operation.args.filter((_, index) => index % 2 === 1)];
}

/** True when the key's value and deadline after the operation owe nothing to what came before. */
export function replacesValue(operation: Operation): boolean {
  if (operation.assumes) return false;
  return operation.name === 'del' || (operation.name === 'set' && operation.args.length === 1);
}

/** The same operation on a clock that is `offset` ms ahead. */
export function shiftOperation(operation: Operation, offset: number): Operation {
  const shifted = { ...operation };
  for (const name of ['deadline', 'from', 'wasUntil', 'fieldDeadline'] as const) {
    const time = operation[name];
    if (time !== undefined && time !== NEVER) shifted[name] = time + offset;
  }
  if (operation.moved) shifted.moved = shiftSnapshot(operation.moved, offset);
  return shifted;
}

export function shiftSnapshot(snapshot: Snapshot, offset: number): Snapshot {
  const { deadline, seenAt, fieldDeadlines } = snapshot;
  return {
    ...snapshot,
    deadline: deadline === undefined ? undefined : deadline + offset,
    seenAt: seenAt === undefined ? undefined : seenAt + offset,
    fieldDeadlines: fieldDeadlines?.map(([field, time]) => [field, time + offset]),
  };
}
