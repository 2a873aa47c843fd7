import { type Bytes, toText } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { has, type Server } from '../../../commands/server.js';

/** A signed 64-bit integer. It is a bigint only when a number cannot hold it. */
export type Integer = number | bigint;

export const MAX_INTEGER = 2n ** 63n - 1n;
export const MAX_UNSIGNED = 2n ** 64n - 1n;
export const MIN_INTEGER = -(2n ** 63n);

const CANONICAL_INTEGER = /^(?:0|-?[1-9]\d{0,18})$/;

/** An argument that the arity check has already shown to be there. */
export function argument(args: readonly Bytes[], index: number): Bytes {
  return args[index] ?? '';
}

/** Where Redis reads an argument as a C string, it does not see past the first zero byte. */
export function beforeZeroByte(bytes: Bytes): Bytes {
  const end = bytes.indexOf('\0');
  return end === -1 ? bytes : bytes.slice(0, end);
}

export function keyword(bytes: Bytes): string {
  return beforeZeroByte(bytes).toUpperCase();
}

export function syntaxError(): Error {
  return replyError('ERR syntax error');
}

export function noSuchKeyError(): Error {
  return replyError('ERR no such key');
}

export function tooLongError(): Error {
  return replyError('ERR string exceeds maximum allowed size (proto-max-bulk-len)');
}

export function arityError(name: string): Error {
  return replyError(`ERR wrong number of arguments for '${name}' command`);
}

const MAX_ECHO = 128;

export function unknownCommandError(name: string, args: readonly Bytes[], server: Server | undefined): Error {
  const [quote, separator] = has(server, 'redis70') ? ["'", ' '] : ['`', ', '];
  let echo = '';
  for (const arg of args) {
    if (echo.length >= MAX_ECHO) break;
    echo += quote + beforeZeroByte(arg).slice(0, MAX_ECHO - echo.length) + quote + separator;
  }
  const shown = toText(echo).replace(/[\r\n]/g, ' ');
  return replyError(`ERR unknown command ${quote}${name}${quote}, with args beginning with: ${shown}`);
}

export function narrow(value: bigint): Integer {
  const number = Number(value);
  return Number.isSafeInteger(number) ? number : value;
}

export function parseInteger(bytes: Bytes, message = 'ERR value is not an integer or out of range'): Integer {
  if (!CANONICAL_INTEGER.test(bytes)) throw replyError(message);
  if (bytes.length < 16) return Number(bytes);
  const value = BigInt(bytes);
  if (value > MAX_INTEGER || value < MIN_INTEGER) throw replyError(message);
  return narrow(value);
}

/** A position or a count. Precision is lost only far beyond the length of any value. */
export function parseIndex(bytes: Bytes): number {
  return Number(parseInteger(bytes));
}

/** As C's `strtoull` reads it, or `undefined`. */
export function parseUnsigned(bytes: Bytes): bigint | undefined {
  const digits = /^[ \t-\r]*\+?0*(\d{1,20})$/.exec(beforeZeroByte(bytes))?.[1];
  return digits !== undefined && BigInt(digits) <= MAX_UNSIGNED ? BigInt(digits) : undefined;
}

/** A count whose sign has a meaning, so that it must be possible to negate it. */
export function parseSignedCount(bytes: Bytes): number {
  const count = parseInteger(bytes);
  if (count !== MIN_INTEGER) return Number(count);
  throw replyError(`ERR value is out of range, value must between ${-MAX_INTEGER} and ${MAX_INTEGER}`);
}

export function parseCount(bytes: Bytes, message = 'ERR value is out of range, must be positive'): number {
  const count = Number(parseInteger(bytes, message));
  if (count < 0) throw replyError(message);
  return count;
}

export function addIntegers(left: Integer, right: Integer): Integer {
  if (typeof left === 'number' && typeof right === 'number' && Number.isSafeInteger(left + right)) return left + right;
  const sum = BigInt(left) + BigInt(right);
  if (sum > MAX_INTEGER || sum < MIN_INTEGER) throw replyError('ERR increment or decrement would overflow');
  return narrow(sum);
}

/** Positions from `start` up to, and not including, `end`. */
export interface Span {
  start: number;
  end: number;
}

/** Resolves an inclusive range whose negative positions count from the end. */
export function spanOf(first: number, last: number, length: number): Span {
  const start = Math.max(first < 0 ? first + length : first, 0);
  const end = Math.min((last < 0 ? last + length : last) + 1, length);
  return start < end ? { start, end } : { start: 0, end: 0 };
}
