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

/** Nothing that grows is ever copied whole, as that would hold the event loop: rows come in pages, tables in shards. */
const PAGE_BITS = 10;
const PAGE_MASK = 2 ** PAGE_BITS - 1;
const SHARD_BITS = 8;
const UNSHARDED_SUBJECTS = 8192;

class RunPage {
  readonly times = new Float64Array(TIMES << PAGE_BITS);
  readonly numbers = new Int32Array(NUMBERS << PAGE_BITS);
}

/** An open-addressed table with linear probing. */
class RunBuckets {
  cells = new Int32Array(16 * CELL);
  subjects = 0;
}

/**
 * Runs, in order of time for each subject. There can be millions, so they are rows of typed arrays, outside
 * the heap, and a subject is known by a hash of 64 bits. Row 0 stands for none.
 */
export class RunTable {
  readonly #pages = [new RunPage()];
  #shards = [new RunBuckets()];
  #rows = 1;
  /** The subject in hand: its shard, and its hash. */
  #shard = this.#shards[0] as RunBuckets;
  #low = 0;
  #high = 0;

  /** About how much memory it takes. */
  get bytes(): number {
    return this.#rows * (8 * TIMES + 4 * NUMBERS + 8 * CELL);
  }

  /** The subject's runs on either side of a place. A run counts as after it until its last write has passed. */
  around(salt: number, subject: Bytes, at: number, index: number): [before: Run | undefined, after: Run | undefined] {
    const cell = this.#cellOf(salt, subject);
    const { cells } = this.#shard;
    // Replay and compaction go through a subject's writes in order, so each search starts where the last one ended.
    const [before, after] = this.#search(cells[cell + CURSOR] as number, at, index);
    cells[cell + CURSOR] = after || before;
    return [this.#read(before), this.#read(after)];
  }

  /** Lets `revise` change the run before a place, and give a new run to put there. */
  update(
    salt: number,
    subject: Bytes,
    at: number,
    index: number,
    revise: (before: Run | undefined) => Run | undefined,
  ): void {
    const cell = this.#cellOf(salt, subject);
    const { cells } = this.#shard;
    const [before, after] = this.#search(cells[cell + LAST] as number, at, index);
    const earlier = this.#read(before);
    const run = revise(earlier);
    if (earlier) this.#write(before, earlier);
    if (!run) return;

    const row = this.#rows++;
    if ((row & PAGE_MASK) === 0) this.#pages.push(new RunPage());
    this.#pageOf(row).numbers.set([this.#low, this.#high, before, after], (row & PAGE_MASK) * NUMBERS);
    this.#write(row, run);
    if (before) this.#setNumber(before, NEXT, row);
    if (after) this.#setNumber(after, PREVIOUS, row);
    else cells[cell + LAST] = row;
    if (before || after) return;
    cells[cell + CURSOR] = row;
    this.#count();
    if (this.#shards.length > 1 || this.#shard.subjects < UNSHARDED_SUBJECTS) return;
    this.#shards = Array.from({ length: 2 ** SHARD_BITS }, () => new RunBuckets());
    this.#insertAll(this.#shard.cells);
  }

  #search(from: number, at: number, index: number): [before: number, after: number] {
    const isBefore = (row: number): boolean => {
      const time = this.#time(row, AT);
      return time < at || (time === at && this.#number(row, INDEX) < index);
    };
    let [before, after] = [from, from && this.#number(from, NEXT)];
    while (before && !isBefore(before)) [before, after] = [this.#number(before, PREVIOUS), before];
    while (after && isBefore(after)) [before, after] = [after, this.#number(after, NEXT)];
    return [before, after];
  }

  #cellOf(salt: number, subject: Bytes): number {
    let low = Math.imul(SEED_LOW ^ salt, 0x85ebca6b);
    let high = Math.imul(SEED_HIGH ^ salt, 0x9e3779b1);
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

  /** Turns to the shard for this hash, and gives the cell that has it, or the free one where it belongs. */
  #probe(low: number, high: number): number {
    this.#shard = this.#shards[(high >>> (32 - SHARD_BITS)) & (this.#shards.length - 1)] as RunBuckets;
    const { cells } = this.#shard;
    const mask = cells.length / CELL - 1;
    for (let position = low & mask; ; position = (position + 1) & mask) {
      const row = cells[position * CELL + LAST] as number;
      if (!row || (this.#number(row, HASH_LOW) === low && this.#number(row, HASH_HIGH) === high))
        return position * CELL;
    }
  }

  /** The shard in hand has gained a subject. */
  #count(): void {
    const shard = this.#shard;
    const { cells } = shard;
    if (++shard.subjects * CELL * 1.5 <= cells.length) return;
    shard.cells = new Int32Array(cells.length * 2);
    shard.subjects = 0;
    this.#insertAll(cells);
  }

  #insertAll(old: Int32Array): void {
    for (let from = 0; from < old.length; from += CELL) {
      const last = old[from + LAST] as number;
      if (!last) continue;
      const cell = this.#probe(this.#number(last, HASH_LOW), this.#number(last, HASH_HIGH));
      this.#shard.cells[cell + LAST] = last;
      this.#shard.cells[cell + CURSOR] = old[from + CURSOR] as number;
      this.#count();
    }
  }

  #pageOf(row: number): RunPage {
    return this.#pages[row >>> PAGE_BITS] as RunPage;
  }

  #time(row: number, column: number): number {
    return this.#pageOf(row).times[(row & PAGE_MASK) * TIMES + column] as number;
  }

  #number(row: number, column: number): number {
    return this.#pageOf(row).numbers[(row & PAGE_MASK) * NUMBERS + column] as number;
  }

  #setNumber(row: number, column: number, value: number): void {
    this.#pageOf(row).numbers[(row & PAGE_MASK) * NUMBERS + column] = value;
  }

  #read(row: number): Run | undefined {
    if (!row) return undefined;
    const flags = this.#number(row, FLAGS);
    return {
      start: this.#time(row, START),
      at: this.#time(row, AT),
      index: this.#number(row, INDEX),
      deadline: this.#time(row, DEADLINE),
      origin: flags >> 2,
      conditional: (flags & 2) !== 0,
      closed: (flags & 1) !== 0,
    };
  }

  #write(row: number, run: Run): void {
    const { times } = this.#pageOf(row);
    const first = (row & PAGE_MASK) * TIMES;
    times[first + START] = run.start;
    times[first + AT] = run.at;
    times[first + DEADLINE] = run.deadline;
    this.#setNumber(row, INDEX, run.index);
    this.#setNumber(row, FLAGS, (run.origin << 2) | (run.conditional ? 2 : 0) | (run.closed ? 1 : 0));
  }
}
