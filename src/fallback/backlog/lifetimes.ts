import type { Bytes } from '../../commands/bytes.js';
import type { Operation, Snapshot } from '../../commands/operation.js';
import type { Draft } from '../../journal/format/record.js';

/** An unbroken chain of writes that moved a live key's deadline. */
interface Extension {
  /** When the first was made. The key was alive then. */
  readonly start: number;
  /** The place of the last: its record's time, and its index in the record. */
  at: number;
  index: number;
  deadline: number;
}

/**
 * A session that was set with a short TTL and then touched must replay as alive, even though the deadline in its
 * first record has passed. This looks ahead in the backlog to give each write the deadline that its key ended up with.
 */
export class Lifetimes {
  readonly #slots = new Map<number, Map<Bytes, Extension[]>>();

  /** Records must be noted in backlog order. */
  note({ slot, at, operations }: Draft): void {
    for (let index = 0; index < operations.length; index++) {
      const { key, from, deadline = Number.POSITIVE_INFINITY } = operations[index] as Operation;
      if (from === undefined) continue;
      const keys = this.#slots.get(slot) ?? new Map<Bytes, Extension[]>();
      const chains = keys.get(key) ?? [];
      const last = chains.at(-1);
      if (last?.deadline === from) Object.assign(last, { at, index, deadline });
      else chains.push({ start: at, at, index, deadline });
      this.#slots.set(slot, keys.set(key, chains));
    }
  }

  /** Infinity when the key has no known deadline. */
  deadlineOf(record: Draft, index: number): number {
    const { key, deadline } = record.operations[index] as Operation;
    return this.#extend(record, index, key, deadline);
  }

  /** The same for the value that a key had before the record. */
  deadlineOfBase(record: Draft, { key, deadline }: Snapshot): number {
    return this.#extend(record, -1, key, deadline);
  }

  #extend(record: Draft, index: number, key: Bytes, deadline: number | undefined): number {
    if (deadline === undefined) return Number.POSITIVE_INFINITY;
    const chains = this.#slots.get(record.slot)?.get(key) ?? [];
    let low = 0;
    for (let high = chains.length; low < high; ) {
      const middle = (low + high) >>> 1;
      const chain = chains[middle] as Extension;
      if (chain.at > record.at || (chain.at === record.at && chain.index > index)) high = middle;
      else low = middle + 1;
    }
    const next = chains[low];
    return next && deadline > next.start ? next.deadline : deadline;
  }

  /** The operations as a read must redo them. */
  asRead(record: Draft): Operation[] {
    return record.operations;
  }

  forget(slot: number): void {
    this.#slots.delete(slot);
  }
}
