import { randomInt } from 'node:crypto';
import type { Bytes } from '../commands/bytes.js';
import type { Entry } from './entry.js';

const FIRST_SIZE = 64;
/** Secret, so that nobody can choose keys that share a bucket. */
const SEED = randomInt(2 ** 31);

/** Of 30 bits, which V8 holds without a box. */
function hashOf(key: Bytes): number {
  let hash = SEED;
  for (let index = 0; index < key.length; index++) {
    hash = Math.imul(hash ^ key.charCodeAt(index), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return Math.imul(hash, 0x85ebca6b) >>> 2;
}

function emptyBuckets(count: number): (Entry | undefined)[] {
  return new Array<Entry | undefined>(count).fill(undefined);
}

/**
 * Entries by key, chained through the entries themselves. A Map leaves each deleted key in its bucket until it next
 * grows, so a lock or a limiter that is forgotten and learned again on every call would get slower with each one.
 */
export class EntryTable {
  #buckets = emptyBuckets(FIRST_SIZE);
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get(key: Bytes): Entry | undefined {
    const hash = hashOf(key);
    let entry = this.#buckets[hash & (this.#buckets.length - 1)];
    while (entry !== undefined && (entry.hash !== hash || entry.key !== key)) entry = entry.chained;
    return entry;
  }

  /** For an entry whose key has none. */
  add(entry: Entry): void {
    if (this.#size++ >= this.#buckets.length) this.#grow();
    entry.hash = hashOf(entry.key);
    this.#chain(entry);
  }

  /** For an entry that it holds. */
  delete(entry: Entry): void {
    const index = entry.hash & (this.#buckets.length - 1);
    let before = this.#buckets[index] as Entry;
    if (before === entry) {
      this.#buckets[index] = entry.chained;
    } else {
      while (before.chained !== entry) before = before.chained as Entry;
      before.chained = entry.chained;
    }
    entry.chained = undefined;
    this.#size--;
  }

  #chain(entry: Entry): void {
    const index = entry.hash & (this.#buckets.length - 1);
    entry.chained = this.#buckets[index];
    this.#buckets[index] = entry;
  }

  #grow(): void {
    const old = this.#buckets;
    this.#buckets = emptyBuckets(4 * old.length);
    for (let entry of old) {
      while (entry !== undefined) {
        const next: Entry | undefined = entry.chained;
        this.#chain(entry);
        entry = next;
      }
    }
  }
}
