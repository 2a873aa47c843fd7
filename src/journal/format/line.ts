import { crc32 } from 'node:zlib';
import type { Bytes } from '../../commands/bytes.js';

/** The format that this version writes, and the newest that it reads. */
export const FORMAT = 2;

/** The members of a line's JSON object that follow the checksum, with the closing brace: what the checksum covers. */
export type Body = Bytes;
export type Fields = Record<string, unknown>;

// Quotes inside JSON strings are escaped, so no key or value can imitate the start of a line.
export const OPENING = Buffer.from('{"crc":"');
const prefix = Buffer.from('{"crc":"00000000",');
const PREFIX_BYTES = prefix.length;
const DIGITS_START = OPENING.length;
const HEX_DIGITS = '0123456789abcdef';
export const NEWLINE = 10;

export function lineLength(body: Body): number {
  return PREFIX_BYTES + body.length + 1;
}

/** Leaves the prefix for this checksum in `prefix`, which is reused from line to line. */
function setPrefix(checksum: number): void {
  for (let digit = 0; digit < 8; digit++) {
    prefix[DIGITS_START + digit] = HEX_DIGITS.charCodeAt((checksum >>> (28 - digit * 4)) & 15);
  }
}

function checksumOf(buffer: Buffer, start: number, end: number): number {
  return crc32(new Uint8Array(buffer.buffer, buffer.byteOffset + start, end - start));
}

export function encodeLines(bodies: Body[]): Buffer {
  const buffer = Buffer.allocUnsafe(bodies.reduce((total, body) => total + lineLength(body), 0));
  let offset = 0;
  for (const body of bodies) {
    const start = offset + PREFIX_BYTES;
    const end = start + buffer.write(body, start, 'latin1');
    setPrefix(checksumOf(buffer, start, end));
    buffer.set(prefix, offset);
    buffer[end] = NEWLINE;
    offset = end + 1;
  }
  return buffer;
}

/** JSON in printable ASCII alone, for everything that is text and not bytes. */
export function asciiJson(value: unknown): string {
  return JSON.stringify(value).replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

export function bodyOf(fields: { type: string } & Fields): Body {
  return asciiJson(fields).slice(1);
}

export function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null;
}

/** Parses the line in `[start, stop)`, with or without its newline. Undefined unless its checksum holds. */
export function decodeLine(buffer: Buffer, start: number, stop: number): Fields | undefined {
  const end = buffer[stop - 1] === NEWLINE ? stop - 1 : stop;
  if (end - start <= PREFIX_BYTES) return undefined;
  setPrefix(checksumOf(buffer, start + PREFIX_BYTES, end));
  for (let index = 0; index < PREFIX_BYTES; index++) {
    if (buffer[start + index] !== prefix[index]) return undefined;
  }
  try {
    // Read as Latin-1, a string of raw UTF-8 comes out as the byte string that went in.
    return JSON.parse(buffer.toString('latin1', start, end));
  } catch {
    return undefined;
  }
}
