import type { Bytes } from '../../commands/bytes.js';
import type { Span } from '../commands/shared/arguments.js';
import { Members } from './members.js';
import { build, collect, countLeading, insert, precedes, remove, type Scored, type Tree } from './rank-tree.js';

/** A branch of the tree, and the boxed score in it and in the map. */
const SCORE_SIZE = 96;

export class SortedSetValue extends Members<number> {
  readonly type = 'zset';
  /** Built by the first question about order: most remembered sorted sets are never asked one. */
  #tree: Tree;

  override put(member: Bytes, score: number, estimated = false): boolean {
    // Redis stores the integer scores of a small sorted set as integers, which have no negative zero.
    return super.put(member, score === 0 ? 0 : score, estimated);
  }

  rank(member: Bytes): number | undefined {
    const score = this.items.get(member);
    return score === undefined ? undefined : this.countLeading((item) => precedes(item, score, member));
  }

  countLeading(test: (item: Scored) => boolean): number {
    return countLeading(this.#ordered(), test);
  }

  slice({ start, end }: Span): Scored[] {
    const items: Scored[] = [];
    collect(this.#ordered(), start, end, items);
    return items;
  }

  protected sizeOf(): number {
    return SCORE_SIZE;
  }

  protected override changed(member: Bytes, before: number | undefined, after: number | undefined): void {
    if (this.#tree === undefined || before === after) return;
    if (before !== undefined) this.#tree = remove(this.#tree, member, before);
    if (after !== undefined) this.#tree = insert(this.#tree, member, after);
  }

  #ordered(): Tree {
    this.#tree ??= build(this.items);
    return this.#tree;
  }
}
