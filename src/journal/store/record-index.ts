import { type Bytes, detach } from '../../commands/bytes.js';
import { keysOf, replacesValue } from '../../commands/operation.js';
import type { Body } from '../format/line.js';
import { type Draft, firstValueDeadline } from '../format/record.js';
import { Deque } from './deque.js';
import type { Segment } from './segment.js';

/** Growing one Map of a million keys would hold the event loop for as long as it takes to rehash them all. */
const KEY_SHARDS = 128;

function shardOf(key: Bytes): number {
  const step = (key.length >> 6) + 1;
  let hash = 0;
  for (let index = key.length - 1; index >= 0; index -= step) hash = (hash * 31 + key.charCodeAt(index)) | 0;
  return hash & (KEY_SHARDS - 1);
}

function writtenKeys({ operations }: Draft): Bytes | Bytes[] {
  const [first] = operations;
  if (first && operations.length === 1) {
    const keys = keysOf(first);
    if (keys.length === 1) return detach(first.key);
  }
  const keys = [...new Set(operations.flatMap(keysOf))].map(detach);
  return keys.length === 1 && keys[0] !== undefined ? keys[0] : keys;
}

/** All that memory holds of a pending record. */
export class Entry {
  readonly seq: number;
  readonly slot: number;
  readonly at: number;
  readonly keys: Bytes | Bytes[];
  /** It writes one key, whose earlier records no longer matter to a reader. */
  readonly replaces: boolean;
  /** When one of its values may be freed. */
  deadline: number | undefined;
  /** Its segment; its text until it is written; nothing once it has left the index. */
  place: Segment | Body | undefined;
  offset = 0;
  length: number;
  /** For each of `keys`, the entry before this one that writes it. That one may have left the index since. */
  earlier: Entry | (Entry | undefined)[] | undefined = undefined;

  constructor(draft: Draft, seq: number, length: number) {
    this.seq = seq;
    this.slot = draft.slot;
    this.at = draft.at;
    this.keys = writtenKeys(draft);
    this.replaces = typeof this.keys === 'string' && draft.operations.some(replacesValue);
    this.deadline = firstValueDeadline(draft);
    this.length = length;
  }

  /** The latest entry before this one that writes the key and is still in the index. */
  before(key: Bytes): Entry | undefined {
    let entry: Entry | undefined = this;
    do entry = Array.isArray(entry.earlier) ? entry.earlier[entry.keys.indexOf(key)] : entry.earlier;
    while (entry && entry.place === undefined);
    return entry;
  }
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
