import type { Bytes } from '../commands/bytes.js';
import type { Operation } from '../commands/operation.js';
import type { Draft } from '../journal/record.js';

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
    if (deadline === undefined) return Number.POSITIVE_INFINITY;
    const next = this.#slots
      .get(record.slot)
      ?.get(key)
      ?.find((chain) => chain.at > record.at || (chain.at === record.at && chain.index > index));
    return next && deadline > next.start ? next.deadline : deadline;
  }

  forget(slot: number): void {
    this.#slots.delete(slot);
  }
}
