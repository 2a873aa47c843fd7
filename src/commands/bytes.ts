/**
 * A byte string: each character stands for one byte (0 to 255).
 *
 * Keys, values and replies take this form everywhere inside the library. It is binary safe, works as a Map key,
 * sorts as Redis sorts, and its length is its size on the wire. ASCII text is already in this form.
 */
export type Bytes = string;

/** True when the text and its UTF-8 bytes are the same string. */
export function isAscii(text: string): boolean {
  const length = text.length;
  // A native call costs more than looking at a short string.
  if (length > 24) return Buffer.byteLength(text) === length;
  let seen = 0;
  for (let index = 0; index < length; index++) seen |= text.charCodeAt(index);
  return seen < 128;
}

export function toBytes(value: string | Buffer): Bytes {
  if (typeof value !== 'string') return value.toString('latin1');
  return isAscii(value) ? value : Buffer.from(value).toString('latin1');
}

export function toBuffer(bytes: Bytes): Buffer {
  return Buffer.from(bytes, 'latin1');
}

/** Decodes as UTF-8. Bytes that are not valid UTF-8 become U+FFFD, as they do in ioredis. */
export function toText(bytes: Bytes): string {
  return isAscii(bytes) ? bytes : toBuffer(bytes).toString();
}

/** V8 copies shorter substrings, and makes longer ones point into their parent. */
const SHORTEST_SLICE = 13;
const scratch = Buffer.allocUnsafeSlow(128 * 1024);

/** A copy for keeping. A caller's string may be a slice of a far larger one, such as a request's body. */
export function detach(bytes: Bytes): Bytes {
  if (bytes.length < SHORTEST_SLICE) return bytes;
  if (bytes.length > scratch.length) return toBuffer(bytes).toString('latin1');
  return scratch.toString('latin1', 0, scratch.write(bytes, 'latin1'));
}

/** Detaches, in place, a command's arguments after its first key. One that equals `kept` needs no new copy. */
export function detachValues(args: Bytes[], kept?: unknown): void {
  for (let index = 1; index < args.length; index++) {
    const arg = args[index] as Bytes;
    args[index] = typeof kept === 'string' && arg === kept ? kept : detach(arg);
  }
}
