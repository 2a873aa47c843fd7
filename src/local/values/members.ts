import type { Bytes } from '../../commands/bytes.js';

/** V8's header and average padding for a string. */
export const STRING_OVERHEAD = 20;
/** A slot of a Map or Set, whose table is between half full and full. */
export const SLOT_OVERHEAD = 44;
const EMPTY_TABLE = 160;

/** The members of a hash, set or sorted set: all of them, or those that are known to be there and not to be there. */
export abstract class Members<Value> {
  abstract readonly type: 'hash' | 'set' | 'zset';
  readonly items = new Map<Bytes, Value>();
  /** Members known not to exist. A whole value needs none: whatever is not an item is absent. */
  absent: Set<Bytes> | undefined;
  /** Whether an item's value counts as derived from a guess, but for the exceptions. A whole value has no such item. */
  #doubted = false;
  #exceptions: Set<Bytes> | undefined;
  #size: number;

  constructor(whole: boolean) {
    this.absent = whole ? undefined : new Set();
    this.#size = 64 + (whole ? 1 : 2) * EMPTY_TABLE;
  }

  get whole(): boolean {
    return this.absent === undefined;
  }

  get count(): number {
    return this.items.size;
  }

  get estimateCount(): number {
    const exceptions = this.#exceptions?.size ?? 0;
    return this.#doubted ? this.count - exceptions : exceptions;
  }

  get absentCount(): number {
    return this.absent?.size ?? 0;
  }

  get size(): number {
    return this.#size + (this.#exceptions?.size ?? 0) * SLOT_OVERHEAD;
  }

  /** True when the member's value, or its absence, is certain. */
  knows(member: Bytes): boolean {
    if (this.absent === undefined || this.absent.has(member)) return true;
    return this.items.has(member) && this.#doubted === (this.#exceptions?.has(member) ?? false);
  }

  /** Makes every item an estimate, and so the value a part. */
  doubt(): void {
    this.absent ??= new Set();
    this.#doubted = true;
    this.#exceptions = undefined;
  }

  /** Returns true when the member was not an item before. */
  put(member: Bytes, value: Value, estimated = false): boolean {
    const old = this.items.get(member);
    // An equal string that took the old one's place would be more for the collector to copy.
    if (old !== value) this.items.set(member, value);
    this.#size += this.sizeOf(value) - (old === undefined ? 0 : this.sizeOf(old));
    if (old === undefined && !this.absent?.delete(member)) this.#size += sizeOfName(member);
    if (estimated !== this.#doubted) {
      this.#exceptions ??= new Set();
      this.#exceptions.add(member);
    } else {
      this.#exceptions?.delete(member);
    }
    this.changed(member, old, value);
    return old === undefined;
  }

  /** Makes the member known to be absent. Returns true when it was an item. */
  remove(member: Bytes): boolean {
    const removed = this.drop(member);
    if (this.absent !== undefined && !this.absent.has(member)) {
      this.absent.add(member);
      this.#size += sizeOfName(member);
    }
    return removed;
  }

  /** The member may exist after all. */
  forgetAbsence(member: Bytes): void {
    if (this.absent?.delete(member)) this.#size -= sizeOfName(member);
  }

  /** Takes an item out without recording its absence. */
  drop(member: Bytes): boolean {
    const old = this.items.get(member);
    if (old === undefined) return false;
    this.items.delete(member);
    this.#exceptions?.delete(member);
    this.#size -= sizeOfName(member) + this.sizeOf(old);
    this.changed(member, old, undefined);
    return true;
  }

  protected abstract sizeOf(value: Value): number;

  /** Lets a subclass keep an index in step with the items. */
  protected changed(_member: Bytes, _before: Value | undefined, _after: Value | undefined): void {}
}

function sizeOfName(member: Bytes): number {
  return SLOT_OVERHEAD + STRING_OVERHEAD + member.length;
}

export class SetValue extends Members<true> {
  readonly type = 'set';

  protected sizeOf(): number {
    return 0;
  }
}
