import type { Bytes, RawBuffer } from '../../commands/bytes.js';

export const SHORT_STRING = 16;
const recent = new Array<Bytes>(1024).fill('');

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
  const text = chunk.latin1Slice(start, end);
  recent[place] = text;
  return text;
}
