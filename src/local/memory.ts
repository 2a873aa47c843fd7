import type { Bytes } from '../commands/bytes.js';
import { Entry } from './entry.js';
import type { MemoryPool, Pooled } from './memory-pool.js';

/** What the memory tier's owner knows about entries that have to leave. */
export interface EvictionPolicy {
  leavesLast(entry: Entry): boolean;
  /** A smaller entry to keep in place of a large one, which is costly to rebuild. */
  shrink(entry: Entry): Entry | undefined;
  isShrunk(entry: Entry): boolean;
}

/** An entry below this size is not worth shrinking. */
const SHRINK_BYTES = 4096;
/** Shrunk entries outstay the others, up to one for this many bytes of the limit. */
const BYTES_PER_SHRUNK = 4096;

/** Entries of this size leave before all others, for as long as they take up over half of the limit. */
const LARGE_BYTES = 128 * 1024;
/** A large entry that was learned less than so many ms ago does not leave for one that was only read. */
const LARGE_STAY = 1000;
const MANY_ENTRIES = 4096;
const MAX_FORGOTTEN = 1024;

/**
 * Entries within a limit in bytes; the least recently used leave first. An entry belongs to one Memory at most.
 *
 * The links live in the entries because entries change size in place and every healthy command touches one.
 */
export class Memory implements Pooled {
  readonly maxBytes: number;
  policy: EvictionPolicy | undefined;
  readonly #entries = new Map<Bytes, Entry | undefined>();
  /**
   * Keys that stay in the Map for a while without an entry. V8 leaves each deleted key in its bucket until the table
   * is rebuilt, so a lock or a limiter that was deleted and learned on every call would get slower with each.
   */
  readonly #forgotten: Bytes[] = [];
  #count = 0;
  readonly #pool: MemoryPool | undefined;
  #oldest: Entry | undefined;
  #newest: Entry | undefined;
  #nextToSweep: Entry | undefined;
  /** This entry and all older ones have been found to leave last. */
  #lastSpared: Entry | undefined;
  readonly #shrunk = new Set<Entry>();
  /** In order of use. */
  readonly #large = new Set<Entry>();
  #largeBytes = 0;
  /** The large ones with pending writes are apart, as they are costly to rebuild. */
  readonly #largePending = new Set<Entry>();
  #bytes = 0;

  constructor(maxBytes: number, pool?: MemoryPool) {
    this.maxBytes = maxBytes;
    this.#pool = pool;
  }

  get bytes(): number {
    return this.#bytes;
  }

  get count(): number {
    return this.#count;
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
    this.#add(entry);
    this.#charge(entry, entry.size);
    this.#evict();
    return entry;
  }

  /** False for an entry that would not fit, or would be most of what is held and push others out. */
  hasRoomFor(entry: Entry): boolean {
    const { size } = entry;
    return size <= this.maxBytes / 2 || this.#bytes - (this.peek(entry.key)?.charged ?? 0) + size <= this.maxBytes;
  }

  /** False if copying a value of this length into the entry would only push out large ones that are just as fresh. */
  isWorthCopying(entry: Entry, length: number, time: number): boolean {
    if (length < LARGE_BYTES || entry.charged >= LARGE_BYTES) return true;
    if (length > this.maxBytes) return false;
    if (this.#bytes + length <= this.maxBytes || this.#largeBytes <= this.maxBytes / 2) return true;
    const [oldest] = this.#large;
    return time - (oldest as Entry).learnedAt > LARGE_STAY;
  }

  /** Adds an entry, or measures it again. One that exceeds the limit is not kept, and neither is what it replaces. */
  put(entry: Entry): void {
    const size = entry.size;
    if (size > this.maxBytes) {
      this.forget(entry.key);
      return;
    }
    this.#place(entry, size);
    this.#evict();
  }

  /**
   * As `put`, for an entry that was put a moment ago. Among many entries, and far from any eviction, it keeps its
   * place: moving it would touch two more entries that are in no cache, and change its age by that moment only.
   */
  putAgain(entry: Entry): void {
    const roomy = this.#count > MANY_ENTRIES && this.#bytes < this.maxBytes / 2;
    if (!roomy || entry.size !== entry.charged) this.put(entry);
  }

  #place(entry: Entry, size: number): void {
    if (this.holds(entry)) {
      this.#markUsed(entry);
    } else {
      this.forget(entry.key);
      this.#add(entry);
    }
    this.#charge(entry, size);
  }

  forget(key: Bytes): void {
    const entry = this.#entries.get(key);
    if (entry === undefined) return;
    this.#entries.set(key, undefined);
    this.#detach(entry);
    if (this.#forgotten.push(entry.key) >= MAX_FORGOTTEN) this.#deleteForgotten();
  }

  #deleteForgotten(): void {
    for (const key of this.#forgotten.splice(0)) if (this.peek(key) === undefined) this.#entries.delete(key);
  }

  clear(): void {
    for (const entry of this.entries()) {
      entry.older = entry.newer = undefined;
      entry.charged = 0;
    }
    this.#entries.clear();
    this.#forgotten.length = this.#count = 0;
    this.#shrunk.clear();
    this.#large.clear();
    this.#largePending.clear();
    this.#oldest = this.#newest = this.#nextToSweep = this.#lastSpared = undefined;
    this.#largeBytes = 0;
    this.#addBytes(-this.#bytes);
  }

  *entries(): Generator<Entry> {
    for (const entry of this.#entries.values()) if (entry !== undefined) yield entry;
  }

  /** Looks at up to `limit` entries, going on from the last call, and frees the values that have expired. */
  sweep(now: number, limit: number): void {
    this.#deleteForgotten();
    for (let left = Math.min(limit, this.count); left > 0; left--) {
      const entry = this.#nextToSweep ?? this.#oldest;
      if (entry === undefined) return;
      this.#nextToSweep = entry.newer;
      if (!entry.expire(now)) continue;
      if (entry.generation === 0) this.#release(entry);
      else this.#charge(entry, entry.size);
    }
  }

  #charge(entry: Entry, size: number): void {
    if (size !== entry.charged) this.#addBytes(size - entry.charged);
    if (entry.charged >= LARGE_BYTES) {
      if (this.#large.delete(entry)) this.#largeBytes -= entry.charged;
      else this.#largePending.delete(entry);
    }
    if (size >= LARGE_BYTES) {
      (entry.generation === 0 ? this.#large : this.#largePending).add(entry);
      if (entry.generation === 0) this.#largeBytes += size;
    }
    entry.charged = size;
  }

  #addBytes(change: number): void {
    const pool = this.#pool;
    if (this.#bytes === 0) pool?.members.add(this);
    this.#bytes += change;
    if (this.#bytes === 0) pool?.members.delete(this);
    if (pool) pool.bytes += change;
  }

  /** The policy may have changed its mind about which entries leave last. */
  reconsider(): void {
    this.#lastSpared = undefined;
  }

  #evict(): void {
    this.evictTo(this.maxBytes);
    this.#pool?.fit();
  }

  evictTo(limit: number): void {
    for (let passed = 0; this.#bytes > limit && this.#oldest !== undefined; ) {
      const entry = this.#excessLarge() ?? this.#inPlaceOf(this.#firstUnspared() ?? this.#oldest);
      const small = entry.generation === 0 ? undefined : this.#standIn(entry);
      // A whole round that frees nothing shows that nothing else is left to evict.
      passed = small === entry ? passed + 1 : 0;
      if (small && passed <= this.#shrunk.size) this.#place(small, small.size);
      else this.#release(entry).dropPacked();
    }
  }

  /** Without this, a stream of large values would push out every small one. */
  #excessLarge(): Entry | undefined {
    if (this.#largeBytes <= this.maxBytes / 2) return undefined;
    for (const entry of this.#large) if (entry !== this.#newest && !this.policy?.leavesLast(entry)) return entry;
    return undefined;
  }

  /** A whole value gives way before a shrunk one does, or each that is rebuilt would force the next to be. */
  #inPlaceOf(entry: Entry): Entry {
    if (entry.generation === 0 || entry.charged <= SHRINK_BYTES || !this.policy?.isShrunk(entry)) return entry;
    for (const other of this.#largePending) {
      if (other !== this.#newest && other.charged > entry.charged && !this.policy.isShrunk(other)) return other;
    }
    return entry;
  }

  #standIn(entry: Entry): Entry | undefined {
    if (entry.charged > SHRINK_BYTES) {
      const small = this.policy?.shrink(entry);
      return small && small.size <= Math.max(SHRINK_BYTES, entry.charged / 2) ? small : undefined;
    }
    const shrunk = this.#shrunk;
    if (!this.policy?.isShrunk(entry)) return undefined;
    if (shrunk.size * BYTES_PER_SHRUNK < this.maxBytes) shrunk.add(entry);
    return shrunk.has(entry) ? entry : undefined;
  }

  #firstUnspared(): Entry | undefined {
    let entry = this.#lastSpared ? this.#lastSpared.newer : this.#oldest;
    for (; entry && this.policy?.leavesLast(entry); entry = entry.newer) this.#lastSpared = entry;
    return entry;
  }

  #add(entry: Entry): void {
    this.#entries.set(entry.key, entry);
    this.#count++;
    this.#append(entry);
  }

  #release(entry: Entry): Entry {
    this.#entries.delete(entry.key);
    this.#detach(entry);
    return entry;
  }

  #detach(entry: Entry): void {
    this.#count--;
    if (this.#shrunk.size > 0) this.#shrunk.delete(entry);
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
    if (entry === this.#lastSpared) this.#lastSpared = older;
    if (older === undefined) this.#oldest = newer;
    else older.newer = newer;
    if (newer === undefined) this.#newest = older;
    else newer.older = older;
    entry.older = entry.newer = undefined;
  }
}
