import { type Bytes, isAscii, toBytes } from '../../commands/bytes.js';
import { isLong, setLongArgument } from '../../commands/long-arguments.js';
import { flatten } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import { slotOf } from '../../commands/slot.js';
import { type CommandSpec, keysIn, prefixedIndexes } from '../../commands/table.js';
import { spellLargeInteger, transformArguments } from '../../connection/dialing/ioredis-internals.js';

/** The slot of a request whose keys lie in more than one. */
export const SEVERAL_SLOTS = -2;

/** As ioredis writes an argument that is not a string. */
function stringify(arg: unknown): Bytes {
  if (typeof arg === 'number')
    return Number.isInteger(arg) && !Number.isSafeInteger(arg) ? spellLargeInteger(arg) : `${arg}`;
  if (arg === null || arg === undefined) return '';
  return toBytes(Buffer.isBuffer(arg) ? arg : String(arg));
}

/** Makes byte strings of the arguments, in place. */
export function encodeArguments(args: unknown[]): Bytes[] {
  for (let index = 0; index < args.length; index++) {
    const arg = args[index];
    // A Buffer is copied at once, since its caller may change it before it is written, or written again.
    const long = typeof arg === 'string' ? isLong(arg) && !isAscii(arg) : Buffer.isBuffer(arg) && isLong(arg);
    if (long) setLongArgument(args as Bytes[], index, arg as string | Buffer);
    else args[index] = typeof arg === 'string' ? toBytes(arg) : stringify(arg);
  }
  return args as Bytes[];
}

/** Turns any of ioredis's call shapes into byte strings. It may reuse the array that it is given. */
export function toArguments(spec: CommandSpec, given: unknown[], prefix: Bytes): Bytes[] {
  let args = given;
  for (let index = 0; index < given.length; index++) {
    if (typeof given[index] !== 'object' || !Array.isArray(given[index])) continue;
    args = flatten(given);
    break;
  }
  const bytes = encodeArguments(transformArguments(spec.label, args));
  if (prefix === '' || bytes.length === 0) return bytes;
  for (const index of spec.singleKey ? [0] : prefixedIndexes(spec, bytes)) bytes[index] = prefix + bytes[index];
  return bytes;
}

/** Finds the request's keys and slot. A standalone server files all that may touch data under slot 0. */
export function locate(request: Request, standalone: boolean): void {
  const { spec, args } = request;
  // Redis's modules put the key first. If this one does not, Redis redirects it.
  if (spec.singleKey || spec.id === 0) {
    request.key = args[0];
    if (request.key !== undefined) request.slot = standalone ? 0 : slotOf(request.key);
  } else {
    assignKeys(request, keysIn(spec, args), standalone);
  }
  if (standalone && request.write) request.slot = 0;
}

export function assignKeys(request: Request, keys: Bytes[], standalone: boolean): void {
  const first = keys[0];
  if (first === undefined) return;
  request.key = first;
  request.slot = standalone ? 0 : slotOf(first);
  if (keys.length === 1) return;
  request.severalKeys = keys;
  if (!standalone && keys.some((key) => slotOf(key) !== request.slot)) request.slot = SEVERAL_SLOTS;
}
