import type { Bytes } from '../../commands/bytes.js';
import type { Operation } from '../../commands/operation.js';
import { type Span, spanOf } from '../../local/commands/shared/arguments.js';
import { type End, ListValue } from '../../local/values/list.js';

const OTHER_END = { head: 'tail', tail: 'head' } as const;

/** The first and last elements of a list that is too large to hold, and its length. The two parts may overlap. */
export class ListEnds extends ListValue {
  /** It passes for the list only while a command runs that needs no more of it. */
  override whole = false;
  readonly #certain: boolean;
  readonly #bytesEach: number;
  readonly #parts = { head: new ListValue(true), tail: new ListValue(true) };
  #length: number;

  /** `list` may itself be only the ends. */
  constructor(list: ListValue, bytesEach: number) {
    super(false);
    const ends = list instanceof ListEnds ? list : undefined;
    this.#certain = ends ? ends.#certain : list.whole;
    this.#bytesEach = bytesEach;
    this.#length = list.count;
    const from = ends ? ends.#parts : { head: list, tail: list };
    const { head, tail } = this.#parts;
    while (head.count < from.head.count && head.size <= bytesEach) head.push('tail', from.head.at(head.count));
    while (tail.count < from.tail.count && tail.size <= bytesEach)
      tail.push('head', from.tail.at(from.tail.count - 1 - tail.count));
    this.#fit('head');
    this.#fit('tail');
  }

  override get count(): number {
    return this.#length;
  }

  override get estimateCount(): number {
    return this.whole ? 0 : this.#length;
  }

  override get size(): number {
    return this.#parts.head.size + this.#parts.tail.size;
  }

  /** Whether it has the elements that LRANGE would give for these indexes. */
  holds(first: number, last: number): boolean {
    const { start, end } = spanOf(first, last, this.#length);
    return start >= end || end <= this.#parts.head.count || start >= this.#tailStart;
  }

  /** Whether it can redo the operation. LREM, which also stands for a pop, must find all that it takes at its end. */
  follows({ name, args: [count, element] }: Pick<Operation, 'name' | 'args'>): boolean {
    if (name !== 'lrem') return /^([lr]pushx?|ltrim)$/.test(name);
    const limit = Math.abs(Number(count));
    const from = Number(count) < 0 ? 'tail' : 'head';
    return limit > 0 && this.#parts[from].search(from, element, limit).found === limit;
  }

  lend<Result>(use: () => Result): Result {
    this.whole = this.#certain;
    try {
      return use();
    } finally {
      this.whole = false;
    }
  }

  override at(index: number): Bytes {
    const { head, tail } = this.#parts;
    return index < head.count ? head.at(index) : tail.at(index - this.#tailStart);
  }

  override push(end: End, element: Bytes): void {
    this.#length++;
    this.#parts[end].push(end, element);
    this.#fit(end);
  }

  override keep({ start, end }: Span): void {
    const cut = (part: ListValue, offset: number): void => {
      const within = (index: number): number => Math.min(Math.max(index - offset, 0), part.count);
      part.keep({ start: within(start), end: within(end) });
    };
    cut(this.#parts.tail, this.#tailStart);
    cut(this.#parts.head, 0);
    this.#length = end - start;
  }

  /** Only for a removal that it `follows`. */
  override remove(from: End, element: Bytes, limit: number): number {
    const untouched = this.#length - this.#parts[from].search(from, element, limit).reach;
    const other = this.#parts[OTHER_END[from]];
    while (other.count > untouched) other.pop(from);
    this.#length -= limit;
    return this.#parts[from].remove(from, element, limit);
  }

  get #tailStart(): number {
    return this.#length - this.#parts.tail.count;
  }

  #fit(end: End): void {
    const part = this.#parts[end];
    while (part.count > 0 && part.size > this.#bytesEach) part.pop(OTHER_END[end]);
  }
}
