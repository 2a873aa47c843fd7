import type { Bytes } from '../../commands/bytes.js';
import type { Attachment, Request } from '../../commands/request.js';
import { sentMark } from './marks.js';

// A slot's receipts are one string of fixed-width cells, each holding the number of a write that Redis ran. A write
// keeps its cell to itself while it is in flight. A high-water mark would not do: Redis can refuse one write (OOM)
// and run the next. The replay script reads this layout too, and journals hold the numbers, so it can never change.
export const CELL_WIDTH = 16;
/** A number is `count * CELLS + cell`. */
export const CELLS = 2 ** 20;
const COUNTS = 2 ** 33;

/** How long Redis keeps the receipts of a process that never came back to remove them. */
const TTL = String(7 * 24 * 3600 * 1000);

function digitsOf(number: number): string {
  return `${number}`.padStart(CELL_WIDTH, '0');
}

/** Whether the receipts show that Redis ran the write with this number. */
export function hasReceipt(receipts: Bytes, number: number): boolean {
  return receipts.startsWith(digitsOf(number), (number % CELLS) * CELL_WIDTH);
}

/** What Redis is asked to record with one write. */
export class Receipt implements Attachment {
  /** Given anew for each attempt. */
  number = 0;
  commands: Attachment['commands'] = [];
}

export function receiptOf({ attachment }: Request): Receipt | undefined {
  return attachment instanceof Receipt ? attachment : undefined;
}

interface Cells {
  readonly mark: Bytes;
  readonly free: number[];
  /** By cell: the client that holds it. */
  readonly holders: (Receipts | undefined)[];
}

/** The clients of one journal write to the same keys in Redis, so they draw on the same cells and numbers. */
class SharedCells {
  readonly slots = new Map<number, Cells>();
  readonly clients = new Set<Receipts>();
  count = 0;
}

const byJournal = new WeakMap<object, SharedCells>();

/** For `inDoubt: 'dedupe'`: has Redis record a number with each write, so that one whose reply is lost can be looked up. */
export class Receipts {
  #shared: SharedCells | undefined;

  /** A receipt for a write of a journal's process. It gets its number when the write is sent. */
  create(journal: { id: string }, slot: number): Receipt {
    this.#shared ??= this.#join(journal);
    const { slots } = this.#shared;
    if (!slots.has(slot)) slots.set(slot, { mark: sentMark(journal.id, slot), free: [], holders: [] });
    return new Receipt();
  }

  #join(journal: object): SharedCells {
    const shared = byJournal.get(journal) ?? new SharedCells();
    byJournal.set(journal, shared);
    shared.clients.add(this);
    return shared;
  }

  /** This client writes no more. If it was the last: every slot that has been written to, with its mark. */
  *marks(): Iterable<[number, Bytes]> {
    this.#shared?.clients.delete(this);
    if (this.#shared?.clients.size === 0) for (const [slot, { mark }] of this.#shared.slots) yield [slot, mark];
  }

  /** Numbers a write that is about to be sent. */
  issue(request: Request): void {
    const receipt = receiptOf(request) as Receipt;
    const shared = this.#shared as SharedCells;
    const { mark, free, holders } = shared.slots.get(request.slot) as Cells;
    const cell = free.pop() ?? holders.length;
    holders[cell] = this;
    shared.count = (shared.count % (COUNTS - 1)) + 1;
    receipt.number = shared.count * CELLS + cell;
    // Never a SET of the whole string: it could arrive after another client's receipt, and wipe it.
    receipt.commands = [
      ['setrange', mark, `${cell * CELL_WIDTH}`, digitsOf(receipt.number)],
      ['pexpire', mark, TTL],
    ];
  }

  /** The write is no longer in flight. One that left and got no reply keeps its cell until its slot has resynced. */
  release(request: Request): void {
    const cells = this.#shared?.slots.get(request.slot);
    if (cells && !request.sent) this.#free(cells, (receiptOf(request)?.number ?? 0) % CELLS);
  }

  /** Frees the cells that this client holds in the slot. */
  releaseAll(slot: number): void {
    const cells = this.#shared?.slots.get(slot);
    for (let cell = 0; cells && cell < cells.holders.length; cell++) this.#free(cells, cell);
  }

  #free({ free, holders }: Cells, cell: number): void {
    if (holders[cell] !== this) return;
    holders[cell] = undefined;
    if (free.push(cell) < holders.length) return;
    free.length = 0;
    holders.length = 0;
  }
}
