import type { Bytes } from '../../commands/bytes.js';

export interface Scored {
  readonly member: Bytes;
  readonly score: number;
}

interface Branch extends Scored {
  left: Tree;
  right: Tree;
  count: number;
}

/** A weight-balanced tree in order of score, then member. The counts that keep it balanced also give ranks. */
export type Tree = Branch | undefined;

// The only pair of integers for which one rotation is proven to restore balance after an insertion or a removal.
const MAX_IMBALANCE = 3;
const DOUBLE_ROTATION = 2;

export function precedes(item: Scored, score: number, member: Bytes): boolean {
  return item.score < score || (item.score === score && item.member < member);
}

function weight(tree: Tree): number {
  return tree === undefined ? 1 : tree.count + 1;
}

function join(branch: Branch, left: Tree, right: Tree): Branch {
  branch.left = left;
  branch.right = right;
  branch.count = weight(left) + weight(right) - 1;
  return branch;
}

function balance(branch: Branch, left: Tree, right: Tree): Branch {
  if (right !== undefined && weight(right) > MAX_IMBALANCE * weight(left)) {
    const inner = right.left;
    if (inner === undefined || weight(inner) < DOUBLE_ROTATION * weight(right.right)) {
      return join(right, join(branch, left, inner), right.right);
    }
    return join(inner, join(branch, left, inner.left), join(right, inner.right, right.right));
  }
  if (left !== undefined && weight(left) > MAX_IMBALANCE * weight(right)) {
    const inner = left.right;
    if (inner === undefined || weight(inner) < DOUBLE_ROTATION * weight(left.left)) {
      return join(left, left.left, join(branch, inner, right));
    }
    return join(inner, join(left, left.left, inner.left), join(branch, inner.right, right));
  }
  return join(branch, left, right);
}

function leaf(member: Bytes, score: number): Branch {
  return { member, score, left: undefined, right: undefined, count: 1 };
}

export function build(scores: Map<Bytes, number>): Tree {
  const leaves: Branch[] = [];
  for (const [member, score] of scores) leaves.push(leaf(member, score));
  leaves.sort((first, second) => (precedes(first, second.score, second.member) ? -1 : 1));
  const link = (start: number, end: number): Tree => {
    const middle = (start + end) >>> 1;
    const branch = start < end ? leaves[middle] : undefined;
    return branch && join(branch, link(start, middle), link(middle + 1, end));
  };
  return link(0, leaves.length);
}

export function insert(tree: Tree, member: Bytes, score: number): Tree {
  if (tree === undefined) return leaf(member, score);
  if (precedes(tree, score, member)) return balance(tree, tree.left, insert(tree.right, member, score));
  return balance(tree, insert(tree.left, member, score), tree.right);
}

export function remove(tree: Tree, member: Bytes, score: number): Tree {
  if (tree === undefined) return undefined;
  if (precedes(tree, score, member)) return balance(tree, tree.left, remove(tree.right, member, score));
  if (tree.member !== member) return balance(tree, remove(tree.left, member, score), tree.right);
  if (tree.right === undefined) return tree.left;
  let next = tree.right;
  while (next.left !== undefined) next = next.left;
  return balance(next, tree.left, remove(tree.right, next.member, next.score));
}

/** How many items pass a test that holds for the first items and for none after them. */
export function countLeading(tree: Tree, test: (item: Scored) => boolean): number {
  let count = 0;
  for (let branch = tree; branch !== undefined; ) {
    const passes = test(branch);
    if (passes) count += weight(branch.left);
    branch = passes ? branch.right : branch.left;
  }
  return count;
}

/** Appends the items whose rank is at least `start` and below `end`. */
export function collect(tree: Tree, start: number, end: number, into: Scored[]): void {
  if (tree === undefined || end <= 0 || start >= tree.count) return;
  const rank = weight(tree.left) - 1;
  collect(tree.left, start, end, into);
  if (start <= rank && rank < end) into.push(tree);
  collect(tree.right, start - rank - 1, end - rank - 1, into);
}
