import type { Bytes } from '../../commands/bytes.js';
import { keysOf, replacesValue } from '../../commands/operation.js';
import type { Draft } from '../format/record.js';
import { KeyTable } from './key-table.js';
import { cellOf, NO_ROW, Rows } from './rows.js';

/** The record writes one key, whose earlier records no longer matter to a reader. */
const REPLACES = 1;
/** The next row is of the same record. */
const GOES_ON = 2;
/** No later row writes the key. */
const LATEST = 4;

/** The rows of a slot's oldest and newest records. */
export interface SlotRecords {
  first: number;
  last: number;
  count: number;
}

function writtenKeys({ operations }: Draft): Bytes[] {
  const keys = operations.length === 1 && operations[0] ? keysOf(operations[0]) : operations.flatMap(keysOf);
  return keys.length > 1 ? [...new Set(keys)] : keys;
}

/**
 * One origin's pending records, by slot and by key, each in order of seq. A record has a row for each key that it
 * writes, and goes by the last of them. The JS heap holds nothing for a record or a key.
 */
export class RecordIndex {
  readonly slots = new Map<number, SlotRecords>();
  readonly rows = new Rows();
  readonly #latest = new KeyTable(this.rows);
  #oldestAt: number | undefined;
  count = 0;

  /** The memory that it takes outside the heap. */
  get bytes(): number {
    return this.rows.bytes + this.#latest.bytes;
  }

  add(draft: Draft, seq: number): number {
    const { rows } = this;
    const keys = writtenKeys(draft);
    const replaces = keys.length === 1 && draft.operations.some(replacesValue) ? REPLACES : 0;
    let row = NO_ROW;
    for (let index = 0; index < Math.max(keys.length, 1); index++) {
      row = rows.add(index === 0);
      const page = rows.page(row);
      const cell = cellOf(row);
      page.seq[cell] = seq;
      page.at[cell] = draft.at;
      const key = keys[index];
      if (key === undefined) break;
      page.flags[cell] = LATEST | replaces | (index < keys.length - 1 ? GOES_ON : 0);
      const earlier = this.#latest.set(key, row);
      rows.setKey(row, key, earlier);
      if (earlier === NO_ROW) continue;
      page.earlier[cell] = row - earlier;
      (rows.page(earlier).flags[cellOf(earlier)] as number) &= ~LATEST;
    }
    const records = this.slots.get(draft.slot);
    if (records) {
      rows.page(records.last).next[cellOf(records.last)] = row - records.last;
      records.last = row;
      records.count++;
    } else {
      this.slots.set(draft.slot, { first: row, last: row, count: 1 });
      this.#oldestAt = undefined;
    }
    this.count++;
    return row;
  }

  removeFirst(slot: number): void {
    const records = this.slots.get(slot) as SlotRecords;
    const row = records.first;
    records.first = this.next(row);
    this.#remove(slot, records, row);
  }

  /** `before` is what the slot's `last` was when the record was added. */
  removeLast(slot: number, before: number): void {
    const records = this.slots.get(slot) as SlotRecords;
    const row = records.last;
    records.last = before;
    if (records.count > 1) this.rows.page(before).next[cellOf(before)] = 0;
    this.#remove(slot, records, row);
  }

  seq(row: number): number {
    return this.rows.page(row).seq[cellOf(row)] as number;
  }

  /** The slot's next record, or `NO_ROW`. */
  next(row: number): number {
    const distance = this.rows.page(row).next[cellOf(row)];
    return distance ? row + distance : NO_ROW;
  }

  /** The last row that writes the key, or `NO_ROW`. */
  latest(key: Bytes): number {
    return this.count > 0 ? this.#latest.get(key) : NO_ROW;
  }

  /** The pending row before this one that writes its key, or `NO_ROW`. With a pin: as of then. */
  earlier(row: number, pin?: number): number {
    const distance = this.rows.page(row).earlier[cellOf(row)];
    return distance && this.rows.has(row - distance, pin) ? row - distance : NO_ROW;
  }

  replaces(row: number): boolean {
    return this.#is(row, REPLACES);
  }

  keys(): IterableIterator<Bytes> {
    return this.#latest.keys();
  }

  /** The earliest time among the records at the front of their slots. */
  oldestAt(): number | undefined {
    if (this.#oldestAt !== undefined) return this.#oldestAt;
    for (const { first } of this.slots.values()) {
      const at = this.rows.page(first).at[cellOf(first)] as number;
      this.#oldestAt = Math.min(this.#oldestAt ?? at, at);
    }
    return this.#oldestAt;
  }

  #is(row: number, flag: number): boolean {
    return ((this.rows.page(row).flags[cellOf(row)] as number) & flag) !== 0;
  }

  #remove(slot: number, records: SlotRecords, last: number): void {
    const { rows } = this;
    let row = last;
    do {
      if (this.#is(row, LATEST)) {
        const earlier = this.earlier(row);
        this.#latest.set(rows.key(row), earlier);
        if (earlier !== NO_ROW) (rows.page(earlier).flags[cellOf(earlier)] as number) |= LATEST;
      }
      rows.remove(row--);
    } while (rows.has(row) && this.#is(row, GOES_ON));
    if (--records.count === 0) this.slots.delete(slot);
    this.#oldestAt = undefined;
    this.count--;
  }
}
