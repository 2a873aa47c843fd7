/** A first-in, first-out queue on a ring buffer. `Array#shift` is linear once an array is large. */
export class Queue<T> {
  #items = new Array<T | undefined>(8).fill(undefined);
  #head = 0;
  #length = 0;

  get length(): number {
    return this.#length;
  }

  peek(): T | undefined {
    return this.#items[this.#head];
  }

  /** Counts from the front, or if negative from the back. */
  at(index: number): T | undefined {
    const position = index < 0 ? this.#length + index : index;
    if (position < 0 || position >= this.#length) return undefined;
    return this.#items[(this.#head + position) & (this.#items.length - 1)];
  }

  pop(): T | undefined {
    if (this.#length === 0) return undefined;
    const index = (this.#head + --this.#length) & (this.#items.length - 1);
    const item = this.#items[index];
    this.#items[index] = undefined;
    return item;
  }

  push(item: T): void {
    if (this.#length === this.#items.length) this.#grow();
    this.#items[(this.#head + this.#length++) & (this.#items.length - 1)] = item;
  }

  unshift(item: T): void {
    if (this.#length === this.#items.length) this.#grow();
    this.#head = (this.#head - 1) & (this.#items.length - 1);
    this.#items[this.#head] = item;
    this.#length++;
  }

  shift(): T | undefined {
    if (this.#length === 0) return undefined;
    const item = this.#items[this.#head];
    this.#items[this.#head] = undefined;
    this.#head = (this.#head + 1) & (this.#items.length - 1);
    this.#length--;
    return item;
  }

  /** Empties the queue and returns what it held. */
  drain(): T[] {
    return Array.from({ length: this.#length }, () => this.shift() as T);
  }

  #grow(): void {
    const size = this.#items.length;
    const items = new Array<T | undefined>(size * 2).fill(undefined);
    for (let index = 0; index < size; index++) items[index] = this.#items[(this.#head + index) & (size - 1)];
    this.#items = items;
    this.#head = 0;
  }
}
