import type { Bytes } from '../../commands/bytes.js';
import { Members, SLOT_OVERHEAD, STRING_OVERHEAD } from './members.js';
import { SortedSetValue } from './sorted-set.js';

const CHECK_SIZE = SLOT_OVERHEAD + 16;

export class HashValue extends Members<Bytes> {
  readonly type = 'hash';
  /** It was whole until a field's deadline from Redis passed, so it lacks a field only if someone renewed that. */
  nearlyWhole = false;
  /** The fields that expire, with their deadlines as scores. One that is in doubt may have been moved in Redis. */
  #deadlines: SortedSetValue | undefined;

  /** When Redis was last asked for the TTLs of all fields, and of single ones since. */
  #checkedAt = 0;
  #checked: Map<Bytes, number> | undefined;

  override get size(): number {
    return super.size + (this.#deadlines?.size ?? 0) + (this.#checked?.size ?? 0) * CHECK_SIZE;
  }

  /** Of each field that has one. */
  get deadlines(): ReadonlyMap<Bytes, number> | undefined {
    return this.#deadlines?.items;
  }

  get firstDeadline(): number {
    return this.#deadlines?.slice({ start: 0, end: 1 })[0]?.score ?? Infinity;
  }

  deadlineOf(field: Bytes): number {
    return this.#deadlines?.items.get(field) ?? Infinity;
  }

  /** Whether the field is sure to be gone once its deadline has passed. */
  endsAt(field: Bytes): boolean {
    return this.#deadlines?.knows(field) ?? false;
  }

  /** `certain` says that the field is gone once the deadline has passed, as only a pending write can promise. */
  setDeadline(field: Bytes, deadline: number, certain = false): void {
    if (deadline === Infinity) {
      this.#deadlines?.drop(field);
    } else if (this.items.has(field)) {
      this.#deadlines ??= new SortedSetValue(false);
      this.#deadlines.put(field, deadline, !certain);
    }
  }

  /** Whether Redis was asked for these fields' TTLs after that time. `undefined` stands for all fields. */
  wasChecked(fields: Bytes[] | undefined, since: number): boolean {
    const checked = (field: Bytes): boolean =>
      this.items.has(field) ? (this.#checked?.get(field) ?? 0) > since : this.knows(field);
    return this.#checkedAt > since || (fields?.every(checked) ?? false);
  }

  noteChecked(fields: Bytes[] | undefined, at: number): void {
    if (fields === undefined) {
      // A field that is added to a part later may have been there all along, with a TTL.
      if (this.whole) this.#checkedAt = at;
      return;
    }
    this.#checked ??= new Map();
    for (const field of fields) if (this.items.has(field)) this.#checked.set(field, at);
  }

  /** Frees the fields whose deadlines have passed. */
  expire(now: number): void {
    const deadlines = this.#deadlines;
    if (deadlines === undefined) return;
    for (const { member } of deadlines.slice({ start: 0, end: deadlines.countLeading(({ score }) => score <= now) })) {
      if (this.endsAt(member)) {
        this.remove(member);
        continue;
      }
      this.nearlyWhole ||= this.whole;
      this.#checkedAt = 0;
      this.absent ??= new Set();
      this.drop(member);
    }
  }

  /** Says that the deadlines have reached Redis, where others can move them. */
  settle(): void {
    this.#deadlines?.doubt();
  }

  protected sizeOf(value: Bytes): number {
    return STRING_OVERHEAD + value.length;
  }

  protected override changed(field: Bytes, _before: Bytes | undefined, after: Bytes | undefined): void {
    if (after !== undefined) return;
    this.#deadlines?.drop(field);
    this.#checked?.delete(field);
  }
}
