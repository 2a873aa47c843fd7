import type { Bytes } from '../../commands/bytes.js';
import { type Run, RunTable } from './run-table.js';

/** A table for each of a cluster's slots would take 10 MiB of heap, so this many neighbours share one. */
const SLOTS_PER_TABLE = 256;

/** One slot's runs. The salt sets its subjects apart from those that the table has from an earlier backlog. */
export class SlotRuns {
  readonly #table: RunTable;
  readonly #salt: number;

  constructor(table: RunTable, salt: number) {
    this.#table = table;
    this.#salt = salt;
  }

  around(subject: Bytes, at: number, index: number): [before: Run | undefined, after: Run | undefined] {
    return this.#table.around(this.#salt, subject, at, index);
  }

  update(subject: Bytes, at: number, index: number, revise: (before: Run | undefined) => Run | undefined): void {
    this.#table.update(this.#salt, subject, at, index, revise);
  }
}

/** The runs of every slot. A table is freed with the last of its slots. */
export class DeadlineRuns {
  readonly #slots = new Map<number, SlotRuns>();
  readonly #shared = new Map<number, { table: RunTable; slots: number }>();
  #lastSalt = 0;

  get bytes(): number {
    let total = 0;
    for (const { table } of this.#shared.values()) total += table.bytes;
    return total;
  }

  get(slot: number): SlotRuns | undefined {
    return this.#slots.get(slot);
  }

  create(slot: number): SlotRuns {
    const group = Math.floor(slot / SLOTS_PER_TABLE);
    const shared = this.#shared.get(group) ?? { table: new RunTable(), slots: 0 };
    const runs = new SlotRuns(shared.table, ++this.#lastSalt);
    shared.slots++;
    this.#shared.set(group, shared);
    this.#slots.set(slot, runs);
    return runs;
  }

  delete(slot: number): void {
    const group = Math.floor(slot / SLOTS_PER_TABLE);
    const shared = this.#shared.get(group);
    if (this.#slots.delete(slot) && shared && --shared.slots === 0) this.#shared.delete(group);
  }
}
