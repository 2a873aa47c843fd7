import { now } from '../../clock.js';
import type { Bytes } from '../../commands/bytes.js';
import { isFinalReply } from '../../commands/failure.js';
import { keysOf, replacesValue, type Snapshot } from '../../commands/operation.js';
import { Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import { isError, toError } from '../../errors.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { applyOperation } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import { fromSnapshot } from '../../local/snapshot.js';
import { background } from '../../pacer.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import type { Backlog } from '../backlog/backlog.js';
import { replayMark, sentMark } from '../replay/marks.js';
import { hasReceipt } from '../replay/receipts.js';
import type { SlotStates } from '../states/slot-states.js';

/** Reads a value together with the marks that say which pending writes it already includes. */
const READ_BASE = scriptOf(
  `
local key, marks = KEYS[1], {}
for index = 2, #KEYS do marks[index - 1] = redis.call('GET', KEYS[index]) or '' end
local kind = redis.call('TYPE', key).ok
if kind == 'none' then return {kind, -1, {}, marks} end
local reads = {
  string = {'STRLEN', 1, 'MGET', key},
  hash = {'HLEN', 64, 'HGETALL', key},
  list = {'LLEN', 32, 'LRANGE', key, 0, -1},
  set = {'SCARD', 32, 'SMEMBERS', key},
  zset = {'ZCARD', 64, 'ZRANGE', key, 0, -1, 'WITHSCORES'},
}
local read = reads[kind]
if not read then return false end
local size = kind ~= 'string' and redis.pcall('MEMORY', 'USAGE', key)
if type(size) ~= 'number' then size = redis.call(read[1], key) * read[2] end
if size > tonumber(ARGV[1]) then return false end
return {kind, redis.call('PTTL', key), redis.call(unpack(read, 3)), marks}
`,
  true,
);

interface Fetched {
  entry: Entry;
  marks: Map<Bytes, Bytes>;
}

export interface BaseParts {
  topology: Topology;
  router: Router;
  memory: Memory;
  backlog: Backlog;
  states: SlotStates;
  maxAge: number;
  maxBytes: number;
}

/** Finds what is known of a key on a slot that is not healthy: its base value, with its pending writes on top. */
export class Bases {
  /** By entry: the receipts of the deduplicated writes of ours that its base already includes. */
  readonly receipts = new WeakMap<Entry, Bytes>();
  readonly #parts: BaseParts;

  constructor(parts: BaseParts) {
    this.#parts = parts;
  }

  /** The node that can say what the slot holds. */
  sourceOf(slot: number): Node | undefined {
    const { topology } = this.#parts;
    const owner = topology.owners[slot];
    if (owner?.restartedEmpty) return undefined;
    return owner?.usable ? owner : topology.replicasOf(owner).find((replica) => replica.usable);
  }

  /** Every key that memory or the journal knows something of, on any slot. */
  keys(): Set<Bytes> {
    const { memory, backlog } = this.#parts;
    return new Set([...Array.from(memory.entries(), ({ key }) => key), ...(backlog.journal?.keys() ?? [])]);
  }

  /** Marks an entry as one that includes every pending write of its key. Anything learned from Redis unmarks it. */
  markCurrent(entry: Entry): void {
    entry.generation = this.#parts.backlog.generation;
    entry.trackingLink = 0;
  }

  /** The key's pending writes have changed, so what was built from them is out of date. */
  forget(key: Bytes): void {
    this.#parts.memory.forget(key);
  }

  /** The entry, if it can be had at once. `blind` says that the old value does not matter. */
  peek(key: Bytes, slot: number, blind: boolean, askSource: boolean): Entry | undefined {
    const { memory, backlog } = this.#parts;
    const hasSource = askSource && this.sourceOf(slot) !== undefined;
    if (!backlog.hasKey(key)) return hasSource && !blind ? undefined : this.remembered(key, slot);
    const entry = memory.get(key);
    if (entry?.generation !== backlog.generation) return blind ? new Entry(key) : undefined;
    return blind || entry.whole || entry.based || !hasSource ? entry : undefined;
  }

  /** What memory holds of a key without pending writes, as far as that can be trusted. */
  remembered(key: Bytes, slot: number): Entry {
    const { memory, states, maxAge } = this.#parts;
    const entry = memory.get(key);
    const young = entry && (states.degradedAt[slot] as number) - entry.learnedAt <= maxAge;
    return young && entry.deadlineKnown && !entry.hasEstimates ? entry : new Entry(key);
  }

  /** Asks the source, and reads the key's records. `inDoubt` asks which of our deduplicated writes Redis has. */
  async load(key: Bytes, slot: number, inDoubt: boolean): Promise<Entry> {
    const { backlog, memory } = this.#parts;
    // The records come first: any that are replayed after this are then either in the base or in this list.
    const records = backlog.hasKey(key) ? await backlog.readKey(key) : [];
    const writes = (record: JournalRecord) => record.operations.filter((step) => keysOf(step).includes(key));
    const replaced = records[0] && writes(records[0]).some(replacesValue);
    const ours = inDoubt && backlog.journal ? sentMark(backlog.journal.id, slot) : undefined;
    const source = replaced ? undefined : this.sourceOf(slot);
    const answer = source && (await this.#fetch(source, key, slot, records, ours));
    const fetched = answer ?? undefined;

    const held = memory.peek(key);
    const current = records.length > 0 && held?.generation === backlog.generation ? held : undefined;
    let entry = fetched?.entry ?? current ?? (records.length > 0 ? new Entry(key) : this.remembered(key, slot));
    for (const record of entry === current ? [] : records) {
      if (!background.hasTime()) await background.nextSlice();
      if (fetched && isIncluded(record, fetched.marks)) continue;
      const base = fetched ? undefined : record.bases?.find((snapshot) => snapshot.key === key);
      if (base) entry = fromSnapshot(base);
      const entryOf = (other: Bytes): Entry => (other === key ? entry : new Entry(other));
      for (const operation of writes(record)) applyOperation(operation, record.at, entryOf);
    }
    entry.based = answer !== undefined;
    if (fetched && ours) this.receipts.set(entry, fetched.marks.get(ours) ?? '');
    return entry;
  }

  /** Gives `null` if the source will never give the value, and `undefined` if it could not just now. */
  async #fetch(
    node: Node,
    key: Bytes,
    slot: number,
    records: JournalRecord[],
    ours?: Bytes,
  ): Promise<Fetched | null | undefined> {
    const wanted = new Set(ours ? [ours] : []);
    for (const { origin, sent } of records) {
      wanted.add(replayMark(origin, slot));
      if (sent !== undefined) wanted.add(sentMark(origin, slot));
    }
    const names = [...wanted];
    const askedAt = now();
    const request = Request.script(READ_BASE, [key, ...names], [`${this.#parts.maxBytes}`], slot);
    // Whatever stops the source from answering, the tiers below it still can.
    const reply = await this.#parts.router.ask(node, request).catch(toError);
    if (isError(reply)) return isFinalReply(reply) ? null : undefined;
    if (!Array.isArray(reply)) return null;
    const [type, ttl, items, marks] = reply as [Snapshot['type'], number, Bytes[], Bytes[]];
    const entry = fromSnapshot({ key, type, items, deadline: ttl < 0 ? undefined : askedAt + Number(ttl) });
    entry.learnedAt = askedAt;
    return { entry, marks: new Map(names.map((name, index) => [name, marks[index] ?? ''])) };
  }
}

function isIncluded({ origin, slot, seq, sent }: JournalRecord, marks: Map<Bytes, Bytes>): boolean {
  if (seq <= Number.parseInt(marks.get(replayMark(origin, slot)) || '0', 10)) return true;
  return sent !== undefined && hasReceipt(marks.get(sentMark(origin, slot)) ?? '', sent);
}
