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
  size: number;
}

/** For `inDoubt: 'dedupe'`: has Redis record a number with each write, so that one whose reply is lost can be looked up. */
export class Receipts {
  readonly #slots = new Map<number, Cells>();
  #count = 0;

  /** A receipt for a write of a journal's process. It gets its number when the write is sent. */
  create(origin: string, slot: number): Receipt {
    if (!this.#slots.has(slot)) this.#slots.set(slot, { mark: sentMark(origin, slot), free: [], size: 0 });
    return new Receipt();
  }

  /** Every slot that has been written to, with its mark. */
  *marks(): Iterable<[number, Bytes]> {
    for (const [slot, { mark }] of this.#slots) yield [slot, mark];
  }

  /** Numbers a write that is about to be sent. */
  issue(request: Request): void {
    const receipt = receiptOf(request) as Receipt;
    const cells = this.#slots.get(request.slot) as Cells;
    const alone = cells.size === 0;
    const cell = cells.free.pop() ?? cells.size++;
    this.#count = (this.#count % (COUNTS - 1)) + 1;
    receipt.number = this.#count * CELLS + cell;
    const digits = digitsOf(receipt.number);
    receipt.commands = alone
      ? [['set', cells.mark, digits, 'PX', TTL]]
      : [
          ['setrange', cells.mark, `${cell * CELL_WIDTH}`, digits],
          ['pexpire', cells.mark, TTL],
        ];
  }

  /** The write is no longer in flight. One that left and got no reply keeps its cell until its slot has resynced. */
  release(request: Request): void {
    const { slot, sent } = request;
    const cells = this.#slots.get(slot) as Cells;
    if (!sent && cells.free.push((receiptOf(request)?.number ?? 0) % CELLS) === cells.size) this.releaseAll(slot);
  }

  releaseAll(slot: number): void {
    const cells = this.#slots.get(slot);
    if (!cells) return;
    cells.size = 0;
    cells.free.length = 0;
  }
}
