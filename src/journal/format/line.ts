import { crc32 } from 'node:zlib';
import type { Bytes } from '../../commands/bytes.js';
import { readAt } from '../disk.js';

/** The format that this version writes, and the newest that it reads. */
export const FORMAT = 1;

/** The members of a line's JSON object that follow the checksum, with the closing brace: what the checksum covers. */
export type Body = Bytes;
export type Fields = Record<string, unknown>;

// Quotes inside JSON strings are escaped, so no key or value can imitate the start of a line.
const OPENING = Buffer.from('{"crc":"');
const prefix = Buffer.from('{"crc":"00000000",');
const PREFIX_BYTES = prefix.length;
const DIGITS_START = OPENING.length;
const HEX_DIGITS = '0123456789abcdef';
const NEWLINE = 10;
const CHUNK_BYTES = 256 * 1024;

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

/** Parses the line in `[start, end)`, newline included. Undefined unless it is whole and its checksum holds. */
export function decodeLine(buffer: Buffer, start: number, end: number): Fields | undefined {
  if (end - start <= PREFIX_BYTES + 1 || buffer[end - 1] !== NEWLINE) return undefined;
  setPrefix(checksumOf(buffer, start + PREFIX_BYTES, end - 1));
  for (let index = 0; index < PREFIX_BYTES; index++) {
    if (buffer[start + index] !== prefix[index]) return undefined;
  }
  try {
    // Read as Latin-1, a string of raw UTF-8 comes out as the byte string that went in.
    return JSON.parse(buffer.toString('latin1', start, end - 1));
  } catch {
    return undefined;
  }
}

export interface Line {
  /** Undefined when the bytes are damaged. */
  fields: Fields | undefined;
  offset: number;
  bytes: Buffer;
  /** The file ends before this line does. */
  torn: boolean;
}

function addLine(lines: Line[], bytes: Buffer, offset: number): void {
  const fields = decodeLine(bytes, 0, bytes.length);
  // Damage that took a newline has joined the next line to this one, and that line may be sound.
  const next = fields ? 0 : bytes.lastIndexOf(OPENING);
  if (next > 0) {
    lines.push({ fields: undefined, offset, bytes: bytes.subarray(0, next), torn: false });
    addLine(lines, bytes.subarray(next), offset + next);
  } else {
    lines.push({ fields, offset, bytes, torn: false });
  }
}

/** Every byte of the file as lines, a few milliseconds' worth at a time. */
export async function* readLines(fd: number): AsyncGenerator<Line[]> {
  let unfinished: Buffer[] = [];
  let offset = 0;
  for (let position = 0; ; ) {
    const chunk = await readAt(fd, position, CHUNK_BYTES);
    if (chunk.length === 0) break;
    position += chunk.length;
    const lines: Line[] = [];
    let start = 0;
    for (let end = chunk.indexOf(NEWLINE); end >= 0; end = chunk.indexOf(NEWLINE, start)) {
      let bytes = chunk.subarray(start, end + 1);
      if (unfinished.length > 0) {
        bytes = Buffer.concat([...unfinished, bytes]);
        unfinished = [];
      }
      addLine(lines, bytes, offset);
      offset += bytes.length;
      start = end + 1;
    }
    if (start < chunk.length) unfinished.push(chunk.subarray(start));
    if (lines.length > 0) yield lines;
  }
  if (unfinished.length > 0) yield [{ fields: undefined, offset, bytes: Buffer.concat(unfinished), torn: true }];
}
