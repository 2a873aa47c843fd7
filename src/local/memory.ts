import type { Bytes } from '../commands/bytes.js';
import { Entry } from './entry.js';

/**
 * Entries within a limit in bytes; the least recently used leave first. An entry belongs to one Memory at most.
 *
 * The links live in the entries because entries change size in place and every healthy command touches one.
 */
export class Memory {
  readonly maxBytes: number;
  readonly #entries = new Map<Bytes, Entry>();
  #oldest: Entry | undefined;
  #newest: Entry | undefined;
  #nextToSweep: Entry | undefined;
  #bytes = 0;

  constructor(maxBytes: number) {
    this.maxBytes = maxBytes;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get count(): number {
    return this.#entries.size;
  }

  /** Finds an entry and marks it as used. */
  get(key: Bytes): Entry | undefined {
    const entry = this.#entries.get(key);
    if (entry !== undefined) this.#markUsed(entry);
    return entry;
  }

  peek(key: Bytes): Entry | undefined {
    return this.#entries.get(key);
  }

  holds(entry: Entry): boolean {
    return entry.charged > 0;
  }

  /** Adds an entry that knows nothing, for a key that has none. */
  create(key: Bytes): Entry {
    const entry = new Entry(key);
    this.#entries.set(entry.key, entry);
    this.#append(entry);
    this.#charge(entry, entry.size);
    this.#evict();
    return entry;
  }

  /** Adds an entry, or measures it again. One that exceeds the limit is not kept, and neither is what it replaces. */
  put(entry: Entry): void {
    const size = entry.size;
    if (size > this.maxBytes) {
      this.forget(entry.key);
      return;
    }
    if (this.holds(entry)) {
      this.#markUsed(entry);
    } else {
      this.forget(entry.key);
      this.#entries.set(entry.key, entry);
      this.#append(entry);
    }
    this.#charge(entry, size);
    this.#evict();
  }

  forget(key: Bytes): void {
    const entry = this.#entries.get(key);
    if (entry !== undefined) this.#release(entry);
  }

  clear(): void {
    for (const entry of this.#entries.values()) {
      entry.older = entry.newer = undefined;
      entry.charged = 0;
    }
    this.#entries.clear();
    this.#oldest = this.#newest = this.#nextToSweep = undefined;
    this.#bytes = 0;
  }

  entries(): IterableIterator<Entry> {
    return this.#entries.values();
  }

  /** Looks at up to `limit` entries, going on from the last call, and frees the values that have expired. */
  sweep(now: number, limit: number): void {
    for (let left = Math.min(limit, this.count); left > 0; left--) {
      const entry = this.#nextToSweep ?? this.#oldest;
      if (entry === undefined) return;
      this.#nextToSweep = entry.newer;
      if (entry.expire(now)) this.#charge(entry, entry.size);
    }
  }

  #charge(entry: Entry, size: number): void {
    this.#bytes += size - entry.charged;
    entry.charged = size;
  }

  #evict(): void {
    while (this.#bytes > this.maxBytes && this.#oldest !== undefined) this.#release(this.#oldest);
  }

  #release(entry: Entry): void {
    this.#entries.delete(entry.key);
    this.#unlink(entry);
    this.#charge(entry, 0);
  }

  #markUsed(entry: Entry): void {
    if (entry === this.#newest) return;
    this.#unlink(entry);
    this.#append(entry);
  }

  #append(entry: Entry): void {
    entry.older = this.#newest;
    if (this.#newest === undefined) this.#oldest = entry;
    else this.#newest.newer = entry;
    this.#newest = entry;
  }

  #unlink(entry: Entry): void {
    const { older, newer } = entry;
    if (entry === this.#nextToSweep) this.#nextToSweep = newer;
    if (older === undefined) this.#oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.#newest = older;
    else newer.older = older;
    entry.older = entry.newer = undefined;
  }
}
