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
