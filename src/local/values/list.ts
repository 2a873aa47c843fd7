import type { Bytes } from '../../commands/bytes.js';
import type { Span } from '../commands/shared/arguments.js';
import { STRING_OVERHEAD } from './members.js';

export type End = 'head' | 'tail';

const MIN_CAPACITY = 4;

/** A list, in a ring whose capacity is a power of two. It is either whole or, as positions shift, all an estimate. */
export class ListValue {
  readonly type = 'list';
  readonly whole: boolean;
  #ring: Bytes[] = new Array<Bytes>(MIN_CAPACITY).fill('');
  #head = 0;
  #count = 0;
  #elementBytes = 0;

  constructor(whole: boolean) {
    this.whole = whole;
  }

  get count(): number {
    return this.#count;
  }

  get estimateCount(): number {
    return this.whole ? 0 : this.#count;
  }

  get size(): number {
    return 120 + 8 * this.#ring.length + STRING_OVERHEAD * this.#count + this.#elementBytes;
  }

  /** The index must be within the list. */
  at(index: number): Bytes {
    return this.#ring[this.#slot(index)] ?? '';
  }

  slice({ start, end }: Span): Bytes[] {
    const elements: Bytes[] = [];
    for (let index = start; index < end; index++) elements.push(this.at(index));
    return elements;
  }

  /** The first position of the element, or -1. */
  indexOf(element: Bytes): number {
    for (let index = 0; index < this.#count; index++) if (this.at(index) === element) return index;
    return -1;
  }

  /** The index must be within the list. */
  set(index: number, element: Bytes): void {
    this.#elementBytes += element.length - this.at(index).length;
    this.#ring[this.#slot(index)] = element;
  }

  insert(index: number, element: Bytes): void {
    this.push('tail', element);
    for (let at = this.#count - 1; at > index; at--) this.#ring[this.#slot(at)] = this.at(at - 1);
    this.#ring[this.#slot(index)] = element;
  }

  push(end: End, element: Bytes): void {
    if (this.#count === this.#ring.length) this.#resize(this.#count * 2);
    if (end === 'head') this.#head = this.#slot(-1);
    this.#ring[this.#slot(end === 'head' ? 0 : this.#count)] = element;
    this.#count++;
    this.#elementBytes += element.length;
  }

  /** The list must not be empty. */
  pop(end: End): Bytes {
    const index = end === 'head' ? 0 : this.#count - 1;
    const element = this.at(index);
    this.#ring[this.#slot(index)] = '';
    if (end === 'head') this.#head = this.#slot(1);
    this.#count--;
    this.#elementBytes -= element.length;
    if (this.#ring.length > MIN_CAPACITY && this.#count * 4 < this.#ring.length) this.#resize(this.#ring.length / 2);
    return element;
  }

  keep({ start, end }: Span): void {
    while (this.#count > end) this.pop('tail');
    for (let index = 0; index < start; index++) this.pop('head');
  }

  /** Finds up to `limit` occurrences. `reach` is how many elements from that end hold them. */
  search(from: End, element: Bytes | undefined, limit: number): { found: number; reach: number } {
    let reach = 0;
    let found = 0;
    for (let distance = 0; distance < this.#count && found < limit; distance++) {
      if (this.at(from === 'head' ? distance : this.#count - 1 - distance) !== element) continue;
      found++;
      reach = distance + 1;
    }
    return { found, reach };
  }

  /** Removes up to `limit` occurrences, in time proportional to how far from that end the last one lies. */
  remove(from: End, element: Bytes, limit: number): number {
    const { found, reach } = this.search(from, element, limit);
    const passed: Bytes[] = [];
    while (passed.length < reach) passed.push(this.pop(from));
    for (const other of passed.reverse()) if (other !== element) this.push(from, other);
    return found;
  }

  #slot(index: number): number {
    return (this.#head + index) & (this.#ring.length - 1);
  }

  #resize(capacity: number): void {
    const ring = new Array<Bytes>(capacity).fill('');
    for (let index = 0; index < this.#count; index++) ring[index] = this.at(index);
    this.#ring = ring;
    this.#head = 0;
  }
}
