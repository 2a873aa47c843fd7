import { heapLimit } from '../../heap.js';
import type { Journal } from '../../journal/journal.js';

const MIB = 1024 * 1024;
/** Measuring walks the segments, so it is done once in this many writes, or in 1 MiB of them. */
const WRITES_PER_MEASURE = 256;

export interface MemoryLimits {
  /** For records that wait for the disk. */
  heap: number;
  index: number;
}

function limitsOfProcess(): MemoryLimits {
  return {
    heap: heapLimit() / 4,
    index: (process.constrainedMemory() || Number.POSITIVE_INFINITY) / 2,
  };
}

/** Decides whether one more write can be kept: on the disk, on the heap until it is written, and in the index. */
export class Capacity {
  readonly #maxBytes: number;
  readonly #limits: MemoryLimits;
  #credit = 0;

  constructor(maxBytes: number, limits = limitsOfProcess()) {
    this.#maxBytes = maxBytes;
    this.#limits = limits;
  }

  /** Whether the heap could ever hold a write of this size, as its call, its escaped value and its line. */
  couldHold(bytes: number): boolean {
    return 3 * bytes <= this.#limits.heap;
  }

  /** What is short and what to do about it, or undefined if the write fits. */
  shortage(journal: Journal, bytes: number, lifetimes = { bytes: 0 }): { what: string; advice: string } | undefined {
    if (!journal.hasRoom(bytes, this.#maxBytes)) {
      const advice = 'Bring the master back, or raise fallback.maxBytes.';
      return { what: `The journal has reached its limit of ${this.#maxBytes} bytes`, advice };
    }
    if (!this.couldHold(bytes)) {
      return { what: `${bytes} bytes would take over a quarter of the heap`, advice: 'Raise --max-old-space-size.' };
    }
    this.#credit -= Math.max(bytes, MIB / WRITES_PER_MEASURE);
    if (this.#credit > 0) return undefined;
    const { heap, index } = journal.memory;
    if (index + lifetimes.bytes > this.#limits.index) {
      const advice = 'Bring the master back, or give the container more memory.';
      return { what: "The journal's index has taken half of the container's memory", advice };
    }
    if (heap + 2 * bytes > this.#limits.heap) {
      const advice = 'Check the disk, await writes, or raise --max-old-space-size.';
      return { what: 'Writes that wait for the disk have taken a quarter of the heap', advice };
    }
    this.#credit = MIB;
    return undefined;
  }
}
