import { now } from './clock.js';
import { nextTurn, setImmediate } from './timers.js';

/** In an app whose turns are long, work gets half as long as it had to wait, up to this many ms. */
const MAX_SLICE = 10;
const BUSY_SLICE = 0.2;
const QUIET_SLICE = 2;

/** Gives one kind of work a short slice of each turn of the event loop, so that replies from Redis never wait long. */
export class Pacer {
  /** In ms. */
  slice: number;
  #sliceEnd: number | undefined;

  constructor(slice: number) {
    this.slice = slice;
  }

  /** Whether the work may take another step in this turn. If not, it awaits `nextSlice()`. */
  hasTime(): boolean {
    if (this.#sliceEnd !== undefined) return now() < this.#sliceEnd;
    this.#begin(this.slice);
    return true;
  }

  async nextSlice(): Promise<void> {
    for (;;) {
      const since = now();
      await nextTurn();
      if (this.#sliceEnd === undefined) {
        this.#begin(Math.min(Math.max((now() - since) / 2, this.slice), MAX_SLICE));
        return;
      }
      if (this.hasTime()) return;
    }
  }

  #begin(length: number): void {
    this.#sliceEnd = now() + length;
    setImmediate(() => {
      this.#sliceEnd = undefined;
    });
  }
}

/** Shared by replay, compaction and whatever else no caller is waiting for. */
export const background = new Pacer(BUSY_SLICE);

/** Short slices cost throughput, so they are kept for when callers are waiting for Redis. */
export function paceFor(busy: boolean): void {
  background.slice = busy ? BUSY_SLICE : QUIET_SLICE;
}

/** Visits every item as background work. */
export async function forEachSliced<Item>(items: Iterable<Item>, visit: (item: Item) => void): Promise<void> {
  for (const item of items) {
    if (!background.hasTime()) await background.nextSlice();
    visit(item);
  }
}
