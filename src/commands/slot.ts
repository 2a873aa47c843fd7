import type { Bytes } from './bytes.js';

/** The number of hash slots in every Redis Cluster. */
export const HASH_SLOTS = 16384;

/** Slots as inclusive `[first, last]` pairs. */
export type SlotRange = [first: number, last: number];

const CRC_TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1;
  return crc;
});

/** One step of CRC-16/XMODEM. */
function addByte(crc: number, byte: number): number {
  return ((crc << 8) & 0xffff) ^ (CRC_TABLE[(crc >> 8) ^ byte] as number);
}

/** Only the first `{` can open a hash tag, and an empty tag means that the whole key counts. */
export function slotOf(key: Bytes): number {
  let crc = 0;
  let tagPossible = true;
  for (let index = 0; index < key.length; index++) {
    const byte = key.charCodeAt(index);
    if (byte === 0x7b && tagPossible) {
      const close = key.indexOf('}', index + 1);
      if (close > index + 1) return hash(key, index + 1, close);
      tagPossible = false;
    }
    crc = addByte(crc, byte);
  }
  return crc % HASH_SLOTS;
}

function hash(key: Bytes, start: number, end: number): number {
  let crc = 0;
  for (let index = start; index < end; index++) crc = addByte(crc, key.charCodeAt(index));
  return crc % HASH_SLOTS;
}

const TAG_LETTERS = Buffer.from('0123456789abcdefghijklmnopqrstuvwxyz');
let tags: string[] | undefined;

/**
 * A hash tag that falls in the slot: the first, in dictionary order, of four digits or lower-case letters.
 * High-water marks in Redis are named after it, so the choice can never change.
 */
export function tagOf(slot: number): string {
  tags ??= findTags();
  return tags[slot] as string;
}

/** A key of the slot that nobody writes. */
export function probeKey(slot: number): Bytes {
  return `__rcf:{${tagOf(slot)}}:probe`;
}

function findTags(): string[] {
  const found = new Array<string>(HASH_SLOTS);
  let missing = HASH_SLOTS;
  for (let stem = 0; missing > 0; stem++) {
    const start = stem.toString(36).padStart(3, '0');
    const crc = addByte(addByte(addByte(0, start.charCodeAt(0)), start.charCodeAt(1)), start.charCodeAt(2));
    for (let last = 0; last < TAG_LETTERS.length; last++) {
      const slot = addByte(crc, TAG_LETTERS[last] as number) % HASH_SLOTS;
      if (found[slot] !== undefined) continue;
      found[slot] = start + last.toString(36);
      missing--;
    }
  }
  return found;
}

export function toRanges(slots: Iterable<number>): SlotRange[] {
  const ranges: SlotRange[] = [];
  for (const slot of Uint16Array.from(slots).sort()) {
    const last = ranges.at(-1);
    if (last && slot <= last[1] + 1) last[1] = slot;
    else ranges.push([slot, slot]);
  }
  return ranges;
}
