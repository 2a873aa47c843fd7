/** Deadlines are kept in whole seconds. This one stands for none. */
const NEVER = 2 ** 32 - 1;
const WORDS = 3;

/** Where each record lies in one segment, in file order, outside the JS heap. What is added never changes. */
export class Places {
  count = 0;
  #rows = new Float64Array(16);
  /** For each record: its offset, its length with the newline, and when one of its values may be freed. */
  #words = new Uint32Array(16 * WORDS);

  get bytes(): number {
    return this.#rows.byteLength + this.#words.byteLength;
  }

  add(row: number, offset: number, length: number, deadline = Number.POSITIVE_INFINITY): void {
    if (this.count === this.#rows.length) this.#grow();
    const at = this.count * WORDS;
    this.#rows[this.count++] = row;
    this.#words[at] = offset;
    this.#words[at + 1] = length;
    this.#words[at + 2] = Math.min(Math.max(Math.floor(deadline / 1000), 0), NEVER);
  }

  /** The number of the first place whose row is at least this one, or `count`. */
  find(row: number): number {
    if (this.count === 0 || this.row(this.count - 1) < row) return this.count;
    // Until a segment is compacted, its rows are mostly consecutive.
    const guess = row - this.row(0);
    if (guess < this.count && this.#rows[guess] === row) return guess;
    let low = 0;
    for (let high = this.count - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.row(middle) < row) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  row(place: number): number {
    return this.#rows[place] as number;
  }

  offset(place: number): number {
    return this.#words[place * WORDS] as number;
  }

  length(place: number): number {
    return this.#words[place * WORDS + 1] as number;
  }

  /** Up to a second early. Infinity if the record has nothing to free. */
  deadline(place: number): number {
    const seconds = this.#words[place * WORDS + 2] as number;
    return seconds === NEVER ? Number.POSITIVE_INFINITY : seconds * 1000;
  }

  #grow(): void {
    const rows = new Float64Array(Math.ceil(this.count * 1.25) + 64);
    const words = new Uint32Array(rows.length * WORDS);
    rows.set(this.#rows);
    words.set(this.#words);
    this.#rows = rows;
    this.#words = words;
  }
}
