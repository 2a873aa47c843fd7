import type { Bytes, RawBuffer } from '../../commands/bytes.js';

/** A remembered string of this length is packed. */
export const PACKED_BYTES = 1024;
/** The Buffer, its ArrayBuffer and this wrapper. */
const OVERHEAD = 240;
const MAX_SPARE_BYTES = 16 * 2 ** 20;
const scratch = Buffer.allocUnsafeSlow(64 * 1024) as RawBuffer;

/** By capacity: those that are no longer in use. */
const spares = new Map<number, Packed[]>();
let spareBytes = 0;

/** Sixteen sizes to each doubling, so that a spare is likely to fit and little is wasted. */
function capacityFor(length: number): number {
  const step = 1 << (27 - Math.clz32(length));
  return Math.ceil(length / step) * step;
}

/**
 * A long string that is kept outside the heap, in memory that the next one uses again. Most remembered values are
 * never read, and as strings the collector would copy each of them twice and free it long after its eviction.
 */
export class Packed {
  readonly #room: RawBuffer;
  #length = 0;

  private constructor(capacity: number) {
    this.#room = Buffer.allocUnsafeSlow(capacity) as RawBuffer;
  }

  /** Copies the value. */
  static of(value: Bytes | Buffer): Packed {
    const capacity = capacityFor(value.length);
    const spare = spares.get(capacity)?.pop();
    if (spare) spareBytes -= capacity;
    const packed = spare ?? new Packed(capacity);
    packed.#length = value.length;
    if (typeof value === 'string') packed.#room.latin1Write(value, 0, value.length);
    else packed.#room.set(value);
    return packed;
  }

  /** Leaves the spares to the collector. */
  static dropSpares(): void {
    spares.clear();
    spareBytes = 0;
  }

  get size(): number {
    return OVERHEAD + this.#length;
  }

  equals(value: Bytes | Buffer): boolean {
    const length = this.#length;
    if (value.length !== length) return false;
    if (typeof value !== 'string') return value.compare(this.#room, 0, length) === 0;
    for (let start = 0; start < length; start += scratch.length) {
      const count = scratch.latin1Write(value.slice(start), 0, Math.min(scratch.length, length - start));
      if (scratch.compare(this.#room, start, start + count, 0, count) !== 0) return false;
    }
    return true;
  }

  toBytes(): Bytes {
    return this.#room.latin1Slice(0, this.#length);
  }

  /** It must not be used afterwards. */
  release(): void {
    const capacity = this.#room.length;
    if (spareBytes + capacity > MAX_SPARE_BYTES) return;
    spareBytes += capacity;
    if (!spares.get(capacity)?.push(this)) spares.set(capacity, [this]);
  }
}
