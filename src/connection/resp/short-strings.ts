import type { Bytes, RawBuffer } from '../../commands/bytes.js';

export const SHORT_STRING = 16;
const recent = new Array<Bytes>(1024).fill('');

/** By length. Up to the last, making a string of codes costs less than a native call. */
const codes = Array.from({ length: 13 }, (_, length) => new Array<number>(length).fill(0));

export function readAfresh(chunk: RawBuffer, start: number, end: number): Bytes {
  if (end - start >= codes.length) return chunk.latin1Slice(start, end);
  const each = codes[end - start] as number[];
  for (let index = 0; index < each.length; index++) each[index] = chunk[start + index] as number;
  return String.fromCharCode.apply(null, each);
}

/**
 * Reads a string of 2 to `SHORT_STRING` bytes. Those that recur, such as the names of fields, come as the same
 * object each time: that spares a native call, and V8 has already hashed it.
 */
export function readShortString(chunk: RawBuffer, start: number, end: number): Bytes {
  const length = end - start;
  const sample = (chunk[start] as number) * 131 + (chunk[end - 2] as number) * 37 + (chunk[end - 1] as number);
  const place = (sample + length * 521) & (recent.length - 1);
  const known = recent[place] as Bytes;
  if (known.length === length) {
    let index = 0;
    while (index < length && known.charCodeAt(index) === chunk[start + index]) index++;
    if (index === length) return known;
  }
  const text = readAfresh(chunk, start, end);
  recent[place] = text;
  return text;
}
