import { isAscii as holdsAscii, isUtf8, transcode } from 'node:buffer';

/**
 * A byte string: each character stands for one byte (0 to 255).
 *
 * Keys, values and replies take this form everywhere inside the library. It is binary safe, works as a Map key,
 * sorts as Redis sorts, and its length is its size on the wire. ASCII text is already in this form.
 */
export type Bytes = string;

/** Node's own accessors behind `toString` and `write`, without the lookup of the encoding. */
export type RawBuffer = Buffer & {
  latin1Slice(start: number, end: number): string;
  latin1Write(text: string, offset: number, length: number): number;
  utf8Slice(start: number, end: number): string;
  utf8Write(text: string, offset: number, length: number): number;
};

const scratch = Buffer.allocUnsafeSlow(128 * 1024) as RawBuffer;

/** A glance at three places, which for most text in another script settles that it is not ASCII. */
function showsOtherBytes(text: string): boolean {
  return (text.charCodeAt(0) | text.charCodeAt(6) | text.charCodeAt(12)) > 127;
}

/** True when the text and its UTF-8 bytes are the same string. */
export function isAscii(text: string): boolean {
  const length = text.length;
  // A native call costs more than looking at a short string.
  if (length > 24) return !showsOtherBytes(text) && Buffer.byteLength(text) === length;
  let seen = 0;
  for (let index = 0; index < length; index++) seen |= text.charCodeAt(index);
  return seen < 128;
}

export function toBytes(value: string | Buffer): Bytes {
  if (typeof value !== 'string') return value.toString('latin1');
  if (isAscii(value)) return value;
  // A UTF-16 unit takes three bytes at most.
  if (3 * value.length > scratch.length) return Buffer.from(value).toString('latin1');
  return scratch.latin1Slice(0, scratch.utf8Write(value, 0, scratch.length));
}

export function toBuffer(bytes: Bytes): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** The bytes in a Buffer that is valid until the next call into this module. */
function lend(bytes: Bytes): Buffer {
  if (bytes.length > scratch.length) return toBuffer(bytes);
  return scratch.subarray(0, scratch.latin1Write(bytes, 0, bytes.length));
}

/** From this length on, going by way of UTF-16 is faster than V8's own decoder, and several times so for CJK text. */
const TRANSCODED_BYTES = canTranscode() ? 768 : Number.POSITIVE_INFINITY;

/** A Node.js built without ICU, or another runtime, may lack it. */
function canTranscode(): boolean {
  try {
    return transcode(Buffer.from('\ufeffé'), 'utf8', 'utf16le').toString('utf16le') === '\ufeffé';
  } catch {
    return false;
  }
}

/** Decodes as UTF-8. Bytes that are not valid UTF-8 become U+FFFD, as they do in ioredis. */
export function toText(bytes: Bytes): string {
  if (isAscii(bytes)) return bytes;
  if (bytes.length >= Math.min(TRANSCODED_BYTES, scratch.length)) return decode(lend(bytes));
  return scratch.utf8Slice(0, scratch.latin1Write(bytes, 0, bytes.length));
}

/** As `toText`. */
export function decode(buffer: Buffer): string {
  if (buffer.length < TRANSCODED_BYTES) return buffer.toString();
  if (holdsAscii(buffer)) return buffer.toString('latin1');
  return isUtf8(buffer) ? transcode(buffer, 'utf8', 'utf16le').toString('utf16le') : buffer.toString();
}

/** V8 copies shorter substrings, and makes longer ones point into their parent. */
const SHORTEST_SLICE = 13;

/** A copy for keeping. A caller's string may be a slice of a far larger one, such as a request's body. */
export function detach(bytes: Bytes): Bytes {
  // What is not ASCII is a copy already, made when it was encoded.
  if (bytes.length < SHORTEST_SLICE || showsOtherBytes(bytes)) return bytes;
  if (bytes.length > scratch.length) return toBuffer(bytes).toString('latin1');
  return scratch.latin1Slice(0, scratch.latin1Write(bytes, 0, bytes.length));
}

/** Detaches, in place, a command's arguments after its first key. */
export function detachValues(args: Bytes[]): void {
  for (let index = 1; index < args.length; index++) args[index] = detach(args[index] as Bytes);
}
