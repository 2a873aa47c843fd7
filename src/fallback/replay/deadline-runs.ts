import { randomInt } from 'node:crypto';
import type { Bytes } from '../../commands/bytes.js';

/** Pending writes that moved one deadline, each before the previous one had passed. */
export interface Run {
  /** When the first was made. */
  start: number;
  /** The place of the last: its record's time, and its index in the record. */
  at: number;
  index: number;
  deadline: number;
  /** A number for the journal of the last. */
  origin: number;
  /** It holds only if Redis accepts a condition such as NX. */
  conditional: boolean;
  /** The value was replaced afterwards, so nothing can join the run. */
  closed: boolean;
}

const [START, AT, DEADLINE, TIMES] = [0, 1, 2, 3];
const [HASH_LOW, HASH_HIGH, PREVIOUS, NEXT, INDEX, FLAGS, NUMBERS] = [0, 1, 2, 3, 4, 5, 6];
/** For each subject, the table holds its last row and the row that was found last. */
const [LAST, CURSOR, CELL] = [0, 1, 2];
/** Random, so that nobody can choose keys that collide. */
const [SEED_LOW, SEED_HIGH] = [randomInt(2 ** 31), randomInt(2 ** 31)];

function grown<List extends Int32Array | Float64Array>(list: List, larger: List): List {
  larger.set(list);
  return larger;
}

/**
 * One slot's runs, in order of time for each subject. There can be millions, so they are rows of typed arrays, outside
 * the heap, and a subject is known by a hash of 64 bits. Row 0 stands for none.
 */
export class DeadlineRuns {
  #times = new Float64Array(2 * TIMES);
  #numbers = new Int32Array(2 * NUMBERS);
  #table = new Int32Array(4 * CELL);
  #rows = 1;
  #subjects = 0;
  #low = 0;
  #high = 0;

  /** The subject's runs on either side of a place. A run counts as after it until its last write has passed. */
  around(subject: Bytes, at: number, index: number): [before: Run | undefined, after: Run | undefined] {
    const cell = this.#cellOf(subject);
    // Replay and compaction go through a subject's writes in order, so each search starts where the last one ended.
    const [before, after] = this.#search(this.#table[cell + CURSOR] as number, at, index);
    this.#table[cell + CURSOR] = after || before;
    return [this.#read(before), this.#read(after)];
  }

  /** Lets `revise` change the run before a place, and give a new run to put there. */
  update(subject: Bytes, at: number, index: number, revise: (before: Run | undefined) => Run | undefined): void {
    const cell = this.#cellOf(subject);
    const [before, after] = this.#search(this.#table[cell + LAST] as number, at, index);
    const earlier = this.#read(before);
    const run = revise(earlier);
    if (earlier) this.#write(before, earlier);
    if (!run) return;

    const row = this.#rows++;
    if (this.#rows * TIMES > this.#times.length) {
      this.#times = grown(this.#times, new Float64Array(Math.ceil(row * 1.5 + 1) * TIMES));
      this.#numbers = grown(this.#numbers, new Int32Array(Math.ceil(row * 1.5 + 1) * NUMBERS));
    }
    this.#numbers.set([this.#low, this.#high, before, after], row * NUMBERS);
    this.#write(row, run);
    if (before) this.#numbers[before * NUMBERS + NEXT] = row;
    if (after) this.#numbers[after * NUMBERS + PREVIOUS] = row;
    else this.#table[cell + LAST] = row;
    if (before || after) return;
    this.#table[cell + CURSOR] = row;
    if (++this.#subjects * CELL * 1.5 > this.#table.length) this.#growTable();
  }

  #search(from: number, at: number, index: number): [before: number, after: number] {
    const isBefore = (row: number): boolean => {
      const time = this.#times[row * TIMES + AT] as number;
      return time < at || (time === at && this.#number(row, INDEX) < index);
    };
    let [before, after] = [from, from && this.#number(from, NEXT)];
    while (before && !isBefore(before)) [before, after] = [this.#number(before, PREVIOUS), before];
    while (after && isBefore(after)) [before, after] = [after, this.#number(after, NEXT)];
    return [before, after];
  }

  #cellOf(subject: Bytes): number {
    let low = SEED_LOW;
    let high = SEED_HIGH;
    for (let index = 0; index < subject.length; index++) {
      const code = subject.charCodeAt(index);
      low = Math.imul(low ^ code, 0x9e3779b1);
      low ^= low >>> 15;
      high = Math.imul(high ^ code, 0x85ebca6b);
      high ^= high >>> 13;
    }
    this.#low = low;
    this.#high = high;
    return this.#probe(low, high);
  }

  /** The cell that has this hash, or the free one where it belongs. */
  #probe(low: number, high: number): number {
    const mask = this.#table.length / CELL - 1;
    for (let position = low & mask; ; position = (position + 1) & mask) {
      const row = this.#table[position * CELL + LAST] as number;
      if (!row || (this.#number(row, HASH_LOW) === low && this.#number(row, HASH_HIGH) === high))
        return position * CELL;
    }
  }

  #growTable(): void {
    const old = this.#table;
    this.#table = new Int32Array(old.length * 2);
    for (let from = 0; from < old.length; from += CELL) {
      const last = old[from + LAST] as number;
      if (!last) continue;
      const cell = this.#probe(this.#number(last, HASH_LOW), this.#number(last, HASH_HIGH));
      this.#table[cell + LAST] = last;
      this.#table[cell + CURSOR] = old[from + CURSOR] as number;
    }
  }

  #number(row: number, column: number): number {
    return this.#numbers[row * NUMBERS + column] as number;
  }

  #read(row: number): Run | undefined {
    if (!row) return undefined;
    const flags = this.#number(row, FLAGS);
    return {
      start: this.#times[row * TIMES + START] as number,
      at: this.#times[row * TIMES + AT] as number,
      index: this.#number(row, INDEX),
      deadline: this.#times[row * TIMES + DEADLINE] as number,
      origin: flags >> 2,
      conditional: (flags & 2) !== 0,
      closed: (flags & 1) !== 0,
    };
  }

  #write(row: number, run: Run): void {
    this.#times[row * TIMES + START] = run.start;
    this.#times[row * TIMES + AT] = run.at;
    this.#times[row * TIMES + DEADLINE] = run.deadline;
    this.#numbers[row * NUMBERS + INDEX] = run.index;
    this.#numbers[row * NUMBERS + FLAGS] = (run.origin << 2) | (run.conditional ? 2 : 0) | (run.closed ? 1 : 0);
  }
}
