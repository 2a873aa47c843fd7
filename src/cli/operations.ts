// Choosing and printing the operations of pending and discarded writes.
import { isUtf8 } from 'node:buffer';
import { type Bytes, toBuffer } from '../commands/bytes.js';
import { keysOf, type Operation } from '../commands/operation.js';
import { slotOf } from '../commands/slot.js';
import { quote } from '../errors.js';
import type { JournalRecord } from '../journal/format/record.js';
import { print, printJson } from './output.js';

export interface Showing {
  name: string | undefined;
  reason?: string;
  full?: boolean;
  json?: boolean;
}

/** Without keys or without a slot, any will do. */
export function matches(operation: Operation, keys: Bytes[] | undefined, slot: number | undefined): boolean {
  // Not the record's slot, which is 0 for every key of a standalone server.
  if (slot !== undefined && slotOf(operation.key) !== slot) return false;
  return keys === undefined || keysOf(operation).some((key) => keys.includes(key));
}

function toJson(bytes: Bytes): string | { base64: string } {
  const buffer = toBuffer(bytes);
  return isUtf8(buffer) ? buffer.toString() : { base64: buffer.toString('base64') };
}

/** A deadline may lie beyond the last date that JavaScript has. */
function formatTime(time: number): string {
  return new Date(time).toJSON() ?? `${time}`;
}

export function showOperation(
  { origin, seq, at }: JournalRecord,
  operation: Operation,
  { name, reason, full, json }: Showing,
): void {
  const { key, args, deadline } = operation;
  const slot = slotOf(key);
  if (json) {
    const write = { command: operation.name, key: toJson(key), args: args.map(toJson), deadline };
    printJson({ name, origin, seq, slot, at, ...write, reason });
    return;
  }
  const length = full ? Number.POSITIVE_INFINITY : undefined;
  const words = [operation.name.toUpperCase(), ...[key, ...args].map((bytes) => quote(bytes, length))];
  const expiry = deadline === undefined ? '' : `  expires ${formatTime(deadline)}`;
  print(
    `${formatTime(at)}  ${origin}:${seq}  slot ${slot}  ${words.join(' ')}${expiry}${reason ? `  (${reason})` : ''}`,
  );
}
