import type { Bytes, RawBuffer } from '../../commands/bytes.js';
import { giveBack, keepBuffer, takeBuffer } from '../../commands/spare-buffers.js';

/** A remembered string of this length is packed. */
export const PACKED_BYTES = 1024;
/** The Buffer, its ArrayBuffer and this wrapper. */
const OVERHEAD = 240;
const scratch = Buffer.allocUnsafeSlow(64 * 1024) as RawBuffer;

/**
 * A long string that is kept outside the heap, in memory that the next one uses again. Most remembered values are
 * never read, and as strings the collector would copy each of them twice and free it long after its eviction.
 */
export class Packed {
  readonly #room: RawBuffer;
  readonly #length: number;

  constructor(value: Bytes | Buffer) {
    this.#room = (typeof value === 'string' ? takeBuffer(value.length) : keepBuffer(value)) as RawBuffer;
    this.#length = value.length;
    if (typeof value === 'string') this.#room.latin1Write(value, 0, value.length);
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
    giveBack(this.#room);
  }
}
