import { type Bytes, detach, toBytes } from '../commands/bytes.js';
import type { Collection } from './values/copy.js';
import { HashValue } from './values/hash.js';
import { Members, SLOT_OVERHEAD, STRING_OVERHEAD } from './values/members.js';
import { PACKED_BYTES, Packed } from './values/packed.js';

export type { Collection };
export type EntryType = 'unknown' | 'none' | 'string' | 'hash' | 'list' | 'set' | 'zset' | 'stream';

/** The object, its two boxed times, its key's header and its slot in the memory tier. */
const ENTRY_OVERHEAD = 160 + 32 + STRING_OVERHEAD + SLOT_OVERHEAD;

/** What is known of one key. */
export class Entry {
  // Every healthy command touches the fields down to `ifEvicted`, so they stand together.
  readonly key: Bytes;
  #value: Bytes | Collection | null | undefined = undefined;
  /** A long string that nothing has read since it was learned. `#value` is then empty. */
  #packed: Packed | undefined = undefined;
  /** When the key expires, if it exists, in ms since the epoch. Infinity: never. NaN: not learned. */
  deadline = Number.NaN;
  /** When the oldest part of this knowledge came from Redis. */
  learnedAt = 0;
  // The memory tier's links, and the size that it counted for this entry: 0 while the entry is not held.
  older: Entry | undefined = undefined;
  newer: Entry | undefined = undefined;
  charged = 0;
  /** The id of the link on which Redis will report a change to the key, or 0. */
  trackingLink = 0;
  /** The generation of the backlog whose pending writes the value includes, or 0 if it is as Redis gave it. */
  generation = 0;
  /**
   * Beside a part that came from Redis: what the pending writes alone make of the key. That is what Redis would hold
   * had it evicted the key, so it answers a lenient read that the part cannot.
   */
  ifEvicted: Entry | undefined = undefined;

  /** The value is a string derived from a guess. Collections keep track of their own estimates. */
  estimated = false;
  /** The deadline holds only if a guess was right, so its passing does not prove that the key is gone. */
  deadlineEstimated = false;
  /** A pending write set the deadline. Any other came from Redis, where someone may have renewed it since. */
  deadlinePending = false;
  /** With `memory.track`: the id of the link on which Redis has agreed to report any change by others, or 0. */
  reportedOn = 0;
  /** Redis has been asked for the value under the pending writes. */
  based = false;

  constructor(key: Bytes) {
    this.key = detach(key);
  }

  /** `undefined` when nothing is known, and `null` when the key is known to be absent. */
  get value(): Bytes | Collection | null | undefined {
    if (this.#packed !== undefined) this.value = this.#packed.toBytes();
    return this.#value;
  }

  set value(value: Bytes | Collection | null | undefined) {
    this.#packed?.release();
    this.#packed = undefined;
    this.#value = value;
  }

  get absent(): boolean {
    return this.#value === null;
  }

  /** Whether the value is this string. */
  is(string: Bytes | Buffer): boolean {
    if (this.#packed !== undefined) return this.#packed.equals(string);
    const value = this.#value;
    if (typeof string === 'string') return value === string;
    return typeof value === 'string' && value.length === string.length && value === toBytes(string);
  }

  /** As `hold`, for a string that may never be read. If it is long, or a Buffer, the entry keeps a copy. */
  holdString(string: Bytes | Buffer, deadline: number): void {
    const short = typeof string === 'string' && string.length < PACKED_BYTES;
    this.hold(short ? string : '', deadline);
    if (!short) this.#packed = new Packed(string);
  }

  /** Forgets a packed value, so that the next one can have its memory. */
  dropPacked(): void {
    if (this.#packed !== undefined) this.reset();
  }

  /** Something is known of the value, if only that it is absent. */
  get known(): boolean {
    return this.#value !== undefined;
  }

  /** The whole value, or its absence, is known for certain. */
  get whole(): boolean {
    const value = this.#value;
    if (typeof value === 'string') return !this.estimated;
    return value === null || value?.whole === true;
  }

  /** The key exists if everything unknown is taken to be absent. */
  get visible(): boolean {
    const value = this.#value;
    return typeof value === 'string' || (value !== null && value !== undefined && value.count > 0);
  }

  /** Whether the key exists, or `undefined` when that is not certain. */
  get exists(): boolean | undefined {
    const value = this.#value;
    if (value === null) return false;
    if (value === undefined) return undefined;
    return (typeof value === 'string' ? !this.estimated : value.count > value.estimateCount) || undefined;
  }

  get deadlineKnown(): boolean {
    return !this.deadlineEstimated && !Number.isNaN(this.deadline);
  }

  get hasEstimates(): boolean {
    const value = this.#value;
    if (this.estimated || this.deadlineEstimated) return true;
    return typeof value === 'object' && value !== null && value.estimateCount > 0;
  }

  /** Knowing only that some members are absent does not tell the type: the key may not exist at all. */
  get type(): EntryType {
    const value = this.#value;
    if (typeof value === 'string') return 'string';
    if (value === null) return 'none';
    if (value === undefined || value.count === 0) return 'unknown';
    return value.type === 'hyperloglog' ? 'string' : value.type;
  }

  /** An estimate of the bytes that this entry keeps alive. */
  get size(): number {
    const value = this.#value;
    const valueSize = typeof value === 'string' ? STRING_OVERHEAD + value.length : (value?.size ?? 0);
    return ENTRY_OVERHEAD + this.key.length + valueSize + (this.#packed?.size ?? 0) + (this.ifEvicted?.size ?? 0);
  }

  /** Replaces all that is known, with certainty. */
  hold(value: Bytes | Collection | null | undefined, deadline: number): void {
    this.value = value;
    this.deadline = deadline;
    this.estimated = false;
    this.deadlineEstimated = false;
    this.deadlinePending = false;
    this.ifEvicted = undefined;
  }

  /** Says that all that is held came from Redis, or has reached it. Pending writes go on top from here. */
  settle(): void {
    // This unpacks it, so that an eviction takes nothing from whoever is working on the entry.
    const value = this.value;
    const hash = value instanceof HashValue ? value : undefined;
    hash?.settle();
    const isPart = value instanceof Members && !value.whole && value.count > 0 && !hash?.nearlyWhole;
    this.ifEvicted = isPart ? new Entry(this.key) : undefined;
    this.deadlinePending = false;
  }

  /** Back to knowing nothing. */
  reset(): void {
    this.hold(undefined, Number.NaN);
  }

  /** Makes the key known to be absent. */
  markAbsent(): void {
    this.hold(null, Infinity);
  }

  /** Frees the value, or the fields, whose deadline has passed, and says whether there was any. */
  expire(now: number): boolean {
    if (!(this.deadline <= now)) return this.#expireFields(now);
    if (this.deadlinePending && !this.deadlineEstimated) this.markAbsent();
    else this.reset();
    return true;
  }

  /** The value's first deadline: the key's, or that of a field. */
  get firstDeadline(): number {
    const ofField = this.#value instanceof HashValue ? this.#value.firstDeadline : Infinity;
    return ofField === Infinity || ofField > this.deadline ? this.deadline : ofField;
  }

  #expireFields(now: number): boolean {
    const hash = this.#value;
    if (!(hash instanceof HashValue) || hash.firstDeadline > now) return false;
    hash.expire(now);
    this.ifEvicted?.expire(now);
    this.dropIfEmpty();
    return true;
  }

  /** Redis has no empty collections, and an empty part says nothing unless it names absent members. */
  dropIfEmpty(): void {
    const value = this.#value;
    if (typeof value !== 'object' || value === null || value.count > 0) return;
    if (value.whole) this.markAbsent();
    else if (!(value instanceof Members) || value.absentCount === 0) this.value = undefined;
  }
}
