import { randomInt } from 'node:crypto';
import type { Bytes } from '../../commands/bytes.js';
import { NO_ROW, type Rows } from './rows.js';

/** Growing one table of a million keys would hold the event loop for as long as it takes to move them all. */
const SHARD_BITS = 8;
const MIN_CELLS = 16;
const CELL_BYTES = 12;
/** Keys often come from an app's users, who must not be able to make them collide. */
const SEED = randomInt(2 ** 32);

/** Never 0, which stands for an empty cell. */
function hashOf(key: Bytes): number {
  let hash = SEED;
  for (let index = 0; index < key.length; index++) {
    hash = Math.imul(hash ^ key.charCodeAt(index), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0x85ebca6b);
  return hash ^ (hash >>> 13) || 1;
}

/** An open-addressed table with linear probing. */
class KeyBuckets {
  readonly hashes: Int32Array;
  readonly rows: Float64Array;
  count = 0;

  constructor(cells: number) {
    this.hashes = new Int32Array(cells);
    this.rows = new Float64Array(cells);
  }

  insert(hash: number, row: number): void {
    const mask = this.hashes.length - 1;
    let cell = hash & mask;
    while (this.hashes[cell] !== 0) cell = (cell + 1) & mask;
    this.hashes[cell] = hash;
    this.rows[cell] = row;
    this.count++;
  }

  /** Moves later cells back into the gap, so that no search ends at it too soon. */
  clear(cell: number): void {
    const { hashes, rows } = this;
    const mask = hashes.length - 1;
    let gap = cell;
    for (let next = (gap + 1) & mask; hashes[next] !== 0; next = (next + 1) & mask) {
      const hash = hashes[next] as number;
      if (((next - hash) & mask) < ((next - gap) & mask)) continue;
      hashes[gap] = hash;
      rows[gap] = rows[next] as number;
      gap = next;
    }
    hashes[gap] = 0;
    this.count--;
  }
}

/** Maps keys to rows, outside the JS heap. The keys themselves are in the rows. */
export class KeyTable {
  bytes = 0;
  readonly #rows: Rows;
  readonly #shards = new Array<KeyBuckets | undefined>(2 ** SHARD_BITS).fill(undefined);

  constructor(rows: Rows) {
    this.#rows = rows;
  }

  get(key: Bytes): number {
    const hash = hashOf(key);
    const shard = this.#shards[hash >>> (32 - SHARD_BITS)];
    return shard?.rows[this.#find(shard, hash, key)] ?? NO_ROW;
  }

  /** `NO_ROW` takes the key out. Returns the row that it had. */
  set(key: Bytes, row: number): number {
    const hash = hashOf(key);
    const index = hash >>> (32 - SHARD_BITS);
    const shard = this.#shards[index] ?? this.#resize(index, MIN_CELLS);
    const cell = this.#find(shard, hash, key);
    const before = shard.rows[cell] ?? NO_ROW;
    if (cell < 0) shard.insert(hash, row);
    else if (row === NO_ROW) shard.clear(cell);
    else shard.rows[cell] = row;
    const cells = shard.hashes.length;
    if (shard.count > cells * 0.75) this.#resize(index, cells * 2);
    else if (shard.count < cells / 8 && cells > MIN_CELLS) this.#resize(index, cells / 2);
    return before;
  }

  /** A key that stays in the table comes once, whatever else changes meanwhile. */
  *keys(): IterableIterator<Bytes> {
    for (const shard of this.#shards) {
      const keys: Bytes[] = [];
      shard?.hashes.forEach((hash, cell) => {
        if (hash !== 0) keys.push(this.#rows.key(shard.rows[cell] as number));
      });
      yield* keys;
    }
  }

  #find({ hashes, rows }: KeyBuckets, hash: number, key: Bytes): number {
    const mask = hashes.length - 1;
    for (let cell = hash & mask; hashes[cell] !== 0; cell = (cell + 1) & mask) {
      if (hashes[cell] === hash && this.#rows.hasKey(rows[cell] as number, key)) return cell;
    }
    return -1;
  }

  #resize(index: number, cells: number): KeyBuckets {
    const old = this.#shards[index];
    const shard = new KeyBuckets(cells);
    old?.hashes.forEach((hash, cell) => {
      if (hash !== 0) shard.insert(hash, old.rows[cell] as number);
    });
    this.bytes += (cells - (old?.hashes.length ?? 0)) * CELL_BYTES;
    this.#shards[index] = shard;
    return shard;
  }
}
