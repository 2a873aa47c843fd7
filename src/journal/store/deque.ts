/** A list whose ends are removed in constant amortised time, which `Array.shift` stops doing on long arrays. */
export class Deque<Item> {
  #items: (Item | undefined)[];
  #head = 0;

  constructor(items: Item[] = []) {
    this.#items = items;
  }

  get length(): number {
    return this.#items.length - this.#head;
  }

  get(index: number): Item | undefined {
    return index < 0 ? undefined : this.#items[this.#head + index];
  }

  get first(): Item | undefined {
    return this.get(0);
  }

  get last(): Item | undefined {
    return this.get(this.length - 1);
  }

  push(item: Item): void {
    this.#items.push(item);
  }

  pop(): void {
    if (this.length > 0) this.#items.pop();
  }

  shift(): void {
    if (this.length === 0) return;
    this.#items[this.#head++] = undefined;
    if (this.#head > 16 && this.#head >= this.length) {
      this.#items = this.#items.slice(this.#head);
      this.#head = 0;
    }
  }

  remove(item: Item): void {
    if (item === this.first) this.shift();
    else if (item === this.last) this.pop();
    else this.#items = this.#items.filter((other) => other !== item);
  }
}
