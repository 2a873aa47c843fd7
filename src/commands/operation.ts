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
}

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
}

/** Every key that the operation writes. Only MSETNX has more than one. */
export function keysOf(operation: Operation): Bytes[] {
  if (operation.name !== 'msetnx') return [operation.key];
  return [operation.key, ...operation.args.filter((_, index) => index % 2 === 1)];
}

/** True when the key's value and deadline after the operation owe nothing to what came before. */
export function replacesValue(operation: Operation): boolean {
  return operation.name === 'del' || (operation.name === 'set' && operation.args.length === 1);
}
