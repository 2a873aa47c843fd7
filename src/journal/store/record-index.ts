import type { Bytes } from '../../commands/bytes.js';
import { Deque } from './deque.js';
import type { Entry } from './segment.js';

export { Entry } from './segment.js';

/** Growing one Map of a million keys would hold the event loop for as long as it takes to rehash them all. */
const KEY_SHARDS = 128;

function shardOf(key: Bytes): number {
  const step = (key.length >> 6) + 1;
  let hash = 0;
  for (let index = key.length - 1; index >= 0; index -= step) hash = (hash * 31 + key.charCodeAt(index)) | 0;
  return hash & (KEY_SHARDS - 1);
}

/** The index of one origin's pending records, by slot and by key, each in order of seq. */
export class Backlog {
  readonly slots = new Map<number, Deque<Entry>>();
  /** Each key's latest entry. */
  readonly #shards: (Map<Bytes, Entry> | undefined)[] = new Array(KEY_SHARDS).fill(undefined);
  #oldest: Entry | undefined;
  writes = 0;
  bytes = 0;

  add(entry: Entry): void {
    const queue = this.slots.get(entry.slot);
    if (queue) queue.push(entry);
    else this.slots.set(entry.slot, new Deque([entry]));
    const { keys } = entry;
    entry.earlier = typeof keys === 'string' ? this.#link(keys, entry) : keys.map((key) => this.#link(key, entry));
    if (!queue && this.#oldest && entry.at < this.#oldest.at) this.#oldest = entry;
    this.writes++;
    this.bytes += entry.length;
  }

  remove(entry: Entry): void {
    if (entry.place === undefined) return;
    if (typeof entry.place !== 'string') entry.place.pendingBytes -= entry.length;
    entry.place = undefined;
    const queue = this.slots.get(entry.slot);
    // With nothing before it in the index, it need not keep the dropped entries before it alive.
    if (queue?.first === entry) entry.earlier = undefined;
    queue?.remove(entry);
    if (queue?.length === 0) this.slots.delete(entry.slot);
    if (typeof entry.keys === 'string') this.#unlink(entry.keys, entry);
    else for (const key of entry.keys) this.#unlink(key, entry);
    if (entry === this.#oldest) this.#oldest = undefined;
    this.writes--;
    this.bytes -= entry.length;
  }

  hasKey(key: Bytes): boolean {
    return this.writes > 0 && this.#shards[shardOf(key)]?.has(key) === true;
  }

  *keys(): IterableIterator<Bytes> {
    for (const shard of this.#shards) if (shard) yield* shard.keys();
  }

  /** The key's entries, newest first, back to the last one that replaces its value. */
  history(key: Bytes): Entry[] {
    const entries: Entry[] = [];
    for (let entry = this.#shards[shardOf(key)]?.get(key); entry; entry = entry.before(key)) {
      entries.push(entry);
      if (entry.replaces) break;
    }
    return entries;
  }

  /** The earliest time among the records at the front of their slots. */
  oldestAt(): number | undefined {
    if (!this.#oldest) {
      for (const { first } of this.slots.values()) {
        if (first && (!this.#oldest || first.at < this.#oldest.at)) this.#oldest = first;
      }
    }
    return this.#oldest?.at;
  }

  /** Returns the entry that was the key's latest. */
  #link(key: Bytes, entry: Entry): Entry | undefined {
    const index = shardOf(key);
    const shard = this.#shards[index] ?? new Map<Bytes, Entry>();
    this.#shards[index] = shard;
    const known = shard.get(key);
    shard.set(key, entry);
    return known;
  }

  #unlink(key: Bytes, entry: Entry): void {
    const shard = this.#shards[shardOf(key)];
    if (shard?.get(key) !== entry) return;
    const earlier = entry.before(key);
    if (earlier) shard.set(key, earlier);
    else shard.delete(key);
  }
}
