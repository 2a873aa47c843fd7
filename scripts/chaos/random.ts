import { createHash } from 'node:crypto';

/** A stream of choices that depends only on the seed and the stream's name. */
export class Random {
  readonly #name: string;
  #drawn = 0;

  constructor(seed: number, stream: string) {
    this.#name = `${seed} ${stream}`;
  }

  /** A whole number, both ends included. */
  between(least: number, most: number): number {
    const bits = createHash('sha256')
      .update(`${this.#name} ${this.#drawn++}`)
      .digest()
      .readUInt32BE();
    return least + (bits % (most - least + 1));
  }

  pick<Item>(items: readonly Item[]): Item {
    return items[this.between(0, items.length - 1)] as Item;
  }

  /** Deals the items in shuffled rounds, so that even a short run meets many different ones. */
  *deal<Item>(items: readonly Item[]): Generator<Item, never> {
    for (;;) {
      const deck = [...items];
      while (deck.length > 0) yield* deck.splice(this.between(0, deck.length - 1), 1);
    }
  }
}
