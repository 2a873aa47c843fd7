import type { Bytes } from '../../commands/bytes.js';
import { Members, STRING_OVERHEAD } from './members.js';
import { SortedSetValue } from './sorted-set.js';

export class HashValue extends Members<Bytes> {
  readonly type = 'hash';
  /** It was whole until a field's deadline from Redis passed, so it lacks a field only if someone renewed that. */
  nearlyWhole = false;
  /** The fields that expire, with their deadlines as scores. One that is in doubt may have been moved in Redis. */
  #deadlines: SortedSetValue | undefined;

  override get size(): number {
    return super.size + (this.#deadlines?.size ?? 0);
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
    if (after === undefined) this.#deadlines?.drop(field);
  }
}
