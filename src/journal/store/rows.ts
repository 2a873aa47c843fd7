import type { Bytes } from '../../commands/bytes.js';
import { Queue } from '../../queue.js';

const PAGE_ROWS = 1024;
/** A page whose keys take more is closed early, so that growing it never copies much. */
const PAGE_KEY_BYTES = 1024 * 1024;
const LENGTH_BYTES = 4;

export const NO_ROW = -1;

/** A run of rows, column by column, outside the JS heap. Links are distances between rows, and 0 for none. */
export class Page {
  readonly seq: Float64Array;
  readonly at: Float64Array;
  /** Forward to the slot's next record. Once the row is removed: the moment of that, as `Rows.pin` counts. */
  readonly next: Uint32Array;
  /** Back to the row before this one that writes its key. */
  readonly earlier: Uint32Array;
  readonly keyAt: Uint32Array;
  readonly flags: Uint8Array;
  /** Each key's length and then its bytes. */
  keys = Buffer.allocUnsafeSlow(256);
  keyBytes = 0;
  live = 0;

  constructor() {
    const buffer = new ArrayBuffer(PAGE_ROWS * 29);
    this.seq = new Float64Array(buffer, 0, PAGE_ROWS);
    this.at = new Float64Array(buffer, PAGE_ROWS * 8, PAGE_ROWS);
    this.next = new Uint32Array(buffer, PAGE_ROWS * 16, PAGE_ROWS);
    this.earlier = new Uint32Array(buffer, PAGE_ROWS * 20, PAGE_ROWS);
    this.keyAt = new Uint32Array(buffer, PAGE_ROWS * 24, PAGE_ROWS);
    this.flags = new Uint8Array(buffer, PAGE_ROWS * 28, PAGE_ROWS);
  }

  get bytes(): number {
    return this.seq.buffer.byteLength + this.keys.length;
  }
}

/** A row's place in its page. */
export function cellOf(row: number): number {
  return row & (PAGE_ROWS - 1);
}

function numberOf(row: number): number {
  return Math.floor(row / PAGE_ROWS);
}

const REMOVED = 128;

/** Numbered rows, added at the end and removed anywhere. No number is used twice, and memory returns page by page. */
export class Rows {
  bytes = 0;
  readonly #pages = new Map<number, Page>();
  /** Pages without live rows that a reader may still need. */
  readonly #spent = new Queue<{ number: number; moment: number }>();
  /** Oldest first. */
  readonly #pins = new Set<number>();
  #moment = 0;
  #end = 0;

  /** The page of a row that is live, or pinned. */
  page(row: number): Page {
    return this.#pages.get(numberOf(row)) as Page;
  }

  /** Whether the row is live, or was when `pin` was taken. */
  has(row: number, pin = Number.POSITIVE_INFINITY): boolean {
    const page = this.#pages.get(numberOf(row));
    if (!page) return false;
    const cell = cellOf(row);
    return !((page.flags[cell] as number) & REMOVED) || (page.next[cell] as number) >= pin;
  }

  /** Rows get consecutive numbers, except that there may be a gap where `mayLeaveGap` allows one. */
  add(mayLeaveGap: boolean): number {
    const offset = cellOf(this.#end);
    const isFull = mayLeaveGap && offset > 0 && (this.#pages.get(numberOf(this.#end))?.keyBytes ?? 0) > PAGE_KEY_BYTES;
    if (isFull) this.#end += PAGE_ROWS - offset;
    const row = this.#end++;
    if (cellOf(row) === 0) {
      const page = new Page();
      this.#pages.set(numberOf(row), page);
      this.bytes += page.bytes;
      if (this.#pages.get(numberOf(row) - 1)?.live === 0) this.#retire(numberOf(row) - 1);
    }
    this.page(row).live++;
    return row;
  }

  remove(row: number): void {
    const page = this.page(row);
    (page.flags[cellOf(row)] as number) |= REMOVED;
    page.next[cellOf(row)] = this.#moment;
    if (--page.live === 0 && numberOf(row) < numberOf(this.#end - 1)) this.#retire(numberOf(row));
  }

  /** `same` is an earlier row with this key, or `NO_ROW`. */
  setKey(row: number, key: Bytes, same: number): void {
    const page = this.page(row);
    if (numberOf(same) === numberOf(row)) {
      page.keyAt[cellOf(row)] = page.keyAt[cellOf(same)] as number;
      return;
    }
    const start = page.keyBytes;
    page.keyBytes += LENGTH_BYTES + key.length;
    if (page.keyBytes > page.keys.length) {
      const keys = Buffer.allocUnsafeSlow(Math.ceil(page.keyBytes * 1.5));
      page.keys.copy(keys, 0, 0, start);
      this.bytes += keys.length - page.keys.length;
      page.keys = keys;
    }
    page.keyAt[cellOf(row)] = start;
    page.keys.writeUInt32LE(key.length, start);
    page.keys.write(key, start + LENGTH_BYTES, 'latin1');
  }

  key(row: number): Bytes {
    const { keys, keyAt } = this.page(row);
    const at = keyAt[cellOf(row)] as number;
    return keys.toString('latin1', at + LENGTH_BYTES, at + LENGTH_BYTES + keys.readUInt32LE(at));
  }

  hasKey(row: number, key: Bytes): boolean {
    const { keys, keyAt } = this.page(row);
    const at = keyAt[cellOf(row)] as number;
    if (keys.readUInt32LE(at) !== key.length) return false;
    for (let index = 0; index < key.length; index++) {
      if (keys[at + LENGTH_BYTES + index] !== key.charCodeAt(index)) return false;
    }
    return true;
  }

  /** Keeps the rows that are live now readable until `unpin`. */
  pin(): number {
    this.#pins.add(++this.#moment);
    return this.#moment;
  }

  unpin(pin: number): void {
    this.#pins.delete(pin);
    this.#free();
  }

  #retire(number: number): void {
    this.#spent.push({ number, moment: this.#moment });
    this.#free();
  }

  #free(): void {
    const [oldestPin = Number.POSITIVE_INFINITY] = this.#pins;
    for (let spent = this.#spent.peek(); spent && spent.moment < oldestPin; spent = this.#spent.peek()) {
      this.bytes -= this.#pages.get(spent.number)?.bytes ?? 0;
      this.#pages.delete(spent.number);
      this.#spent.shift();
    }
  }
}
