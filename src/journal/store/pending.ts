import type { Bytes } from '../../commands/bytes.js';
import { Estimate } from '../format/skim.js';
import type { Origin } from './origin.js';
import { NO_ROW } from './rows.js';

export interface PendingStats {
  writes: number;
  bytes: number;
  oldestAt: number | undefined;
}

export function slotsOf(origins: Origin[], more: Iterable<number> = []): number[] {
  const slots = new Set(more);
  for (const { index } of origins) for (const slot of index.slots.keys()) slots.add(slot);
  return [...slots].sort((left, right) => left - right);
}

/** What is pending in all the origins of a journal together. */
export class Pending {
  /** In backlog order, ours last. */
  readonly origins: Origin[];
  /** What adoptees hold that is not in the index yet. It counts as pending, but its keys are not known. */
  unread = new Estimate();

  constructor(own: Origin) {
    this.origins = [own];
  }

  get bytes(): number {
    let total = this.unread.bytes;
    for (const { bytes } of this.origins) total += bytes;
    return total;
  }

  /** The memory that the index takes outside the heap. */
  get indexBytes(): number {
    let total = 0;
    for (const { index, segments } of this.origins) {
      total += index.bytes;
      for (const { places } of segments) total += places.bytes;
    }
    return total;
  }

  /** Puts adoptees behind those adopted earlier, and before our own records. */
  add(adoptees: Origin[]): void {
    for (const origin of adoptees) {
      for (const copy of this.origins) if (copy.id === origin.id) origin.dropSharedWith(copy);
      this.origins.splice(-1, 0, origin);
    }
  }

  count(slot: number): number {
    let count = this.unread.slots.get(slot) ?? 0;
    for (const { index } of this.origins) count += index.slots.get(slot)?.count ?? 0;
    return count;
  }

  /** In ascending order. */
  slots(): number[] {
    return slotsOf(this.origins, this.unread.slots.keys());
  }

  hasKey(key: Bytes): boolean {
    for (const { index } of this.origins) if (index.latest(key) !== NO_ROW) return true;
    return false;
  }

  *keys(): IterableIterator<Bytes> {
    const visited: Origin[] = [];
    for (const origin of [...this.origins]) {
      for (const key of origin.index.keys()) if (visited.every(({ index }) => index.latest(key) === NO_ROW)) yield key;
      visited.push(origin);
    }
  }

  stats(): PendingStats {
    let { writes } = this.unread;
    let oldestAt: number | undefined;
    for (const { index } of this.origins) {
      writes += index.count;
      const at = index.oldestAt();
      if (at !== undefined) oldestAt = Math.min(oldestAt ?? at, at);
    }
    return { writes, bytes: this.bytes, oldestAt };
  }
}
