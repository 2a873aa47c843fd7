import type { Bytes } from '../../commands/bytes.js';
import { keysOf, type Operation } from '../../commands/operation.js';
import type { Request } from '../../commands/request.js';
import { FallbackError, quote } from '../../errors.js';
import { heapLimit } from '../../heap.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { streamEndingAt } from '../../local/commands/streams/streams.js';
import { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import { fromSnapshot } from '../../local/snapshot.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { background } from '../../time/pacer.js';
import type { Backlog, KeyHistory } from '../backlog/backlog.js';
import { replayMark, sentMark } from '../replay/marks.js';
import { hasReceipt } from '../replay/receipts.js';
import type { SlotStates } from '../states/slot-states.js';
import { membersOf, type Need, needOf } from './command-needs.js';
import { inOrderOfTime } from './history.js';
import { copyMembers, keyedOf, Outline, redo } from './outline.js';
import { type Base, type Question, readBase } from './read-base.js';

/** A command that needs all of a large base gets it, if it would take no more than this share of the memory tier. */
const WHOLE_BASE_SHARE = 1 / 4;
/** One script call asks for no more members than this. */
const MAX_MEMBERS_ASKED = 100_000;
/** The outline of a value in the journal forgets its older members when it has grown to this, or to two shares. */
const OUTLINE_BYTES = 32 * 1024;
/** An outline keeps this share of the memory tier of its newest members, or of each end of a list. */
const END_SHARE = 1 / 32;
/** One that others push out keeps no more than this share of its own size, so that each time it gives most of it up. */
const PUSHED_OUT_SHARE = 1 / 8;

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
  /** The values that are being rebuilt from the journal, and the heap that they take and may take together. */
  readonly #building = { count: 0, bytes: 0, limit: heapLimit() / 4 };

  constructor(parts: BaseParts) {
    const { memory, backlog, states, topology } = parts;
    this.#parts = parts;
    backlog.remembered = (key, slot) => this.remembered(key, slot);
    memory.policy = {
      leavesLast: ({ key }) => !states.allHealthy && states.nameOf(topology.slotOf(key)) !== 'healthy',
      isShrunk: (entry) => Outline.of(entry) !== undefined && backlog.hasKey(entry.key),
      shrink: (entry) =>
        backlog.hasKey(entry.key) ? this.#outline(entry, [], entry.size * PUSHED_OUT_SHARE) : undefined,
    };
  }

  /** The node that can say what the slot holds. */
  sourceOf(slot: number): Node | undefined {
    const { topology } = this.#parts;
    const owner = topology.owners[slot];
    // The replicas of a master that has lost its data copy the loss.
    if (!owner || owner.restartedEmpty || this.hasLostData(owner, slot)) return undefined;
    if (owner.usable) return owner;
    return topology.replicasOf(owner).find((replica) => replica.usable && !this.hasLostData(replica, slot));
  }

  /** Whether the node has been found empty in the slot's present outage. Memory then knows better. */
  hasLostData({ lostDataAt }: { lostDataAt: number }, slot: number): boolean {
    const { states } = this.#parts;
    return lostDataAt > 0 && states.nameOf(slot) !== 'healthy' && lostDataAt >= (states.degradedAt[slot] as number);
  }

  /** Every key that memory or the journal knows something of, on any slot. */
  *keys(): Generator<Bytes> {
    const { memory, backlog } = this.#parts;
    yield* Array.from(memory.entries(), ({ key }) => key).filter((key) => !backlog.hasKey(key));
    yield* backlog.journal?.keys() ?? [];
  }

  /** Keeps an entry that includes every pending write of its key. Anything learned from Redis unmarks it. */
  keep(entry: Entry, request: Request): void {
    const { memory, backlog } = this.#parts;
    entry.generation = backlog.generation;
    entry.trackingLink = 0;
    entry.reportedOn = 0;
    const outline = Outline.of(entry);
    // Scripts and commands on several keys change the entry without keeping count.
    if (outline && !outline.ends && request.write && needOf(request, entry.key).all) outline.loseCount();
    const limit = Math.max(OUTLINE_BYTES, 2 * END_SHARE * memory.maxBytes);
    const swollen = outline?.rest === 'journal' && !outline.ends && entry.size > limit;
    if (!swollen && memory.hasRoomFor(entry)) {
      memory.put(entry);
      return;
    }
    // Members that were read are kept, so that counting in a few fields of a large hash reads the journal once each.
    const held = memory.peek(entry.key);
    const inUse = held && held !== entry && Outline.of(held) ? (keyedOf(held)?.items.keys() ?? []) : [];
    const { members, readsMembers } = needOf(request, entry.key);
    memory.put(this.#outline(entry, readsMembers ? [...members, ...inUse] : []));
  }

  #outline(entry: Entry, members: Bytes[], endBytes = Number.POSITIVE_INFINITY): Entry {
    return Outline.from(entry, members, Math.min(endBytes, this.#parts.memory.maxBytes * END_SHARE))?.entry ?? entry;
  }

  /** The entry, if it can be had at once. `blind` says that the old value does not matter. */
  peek(key: Bytes, slot: number, blind: boolean, askSource: boolean, request?: Request): Entry | undefined {
    const { memory, backlog } = this.#parts;
    const hasSource = askSource && this.sourceOf(slot) !== undefined;
    if (!backlog.hasKey(key)) return hasSource && !blind ? undefined : this.remembered(key, slot);
    const entry = memory.get(key);
    if (entry?.generation !== backlog.generation) return blind ? new Entry(key) : undefined;
    if (blind || entry.whole) return entry;
    const outline = Outline.of(entry);
    if (!outline) return entry.based || !hasSource ? entry : undefined;
    const need = needOf(request, key);
    return outline.meets(need, hasSource) && !(outline.hollow && outline.needsAll(need)) ? entry : undefined;
  }

  /** What memory holds of a key without pending writes, as far as that can be trusted. */
  remembered(key: Bytes, slot: number): Entry {
    const { memory, states, maxAge } = this.#parts;
    const entry = memory.get(key);
    const since = states.nameOf(slot) === 'healthy' ? now() : (states.degradedAt[slot] as number);
    const young = entry && since - entry.learnedAt <= maxAge;
    if (!young || !entry.deadlineKnown || entry.hasEstimates) return new Entry(key);
    Outline.drop(entry);
    entry.settle();
    return entry;
  }

  /** Asks the source, and reads the key's records. `inDoubt` asks which of our deduplicated writes Redis has. */
  async load(key: Bytes, slot: number, inDoubt: boolean, request?: Request): Promise<Entry> {
    const { backlog } = this.#parts;
    const need = needOf(request, key);
    const held = this.#current(key);
    const outline = held && Outline.of(held);
    if (outline && !inDoubt && (await this.#extend(outline, slot, need))) return outline.entry;
    const ours = inDoubt && backlog.journal ? sentMark(backlog.journal.id, slot) : undefined;
    // The records come first: any that are replayed after this are then either in the base or in the history.
    return backlog.withHistory(key, async (history) => {
      const marks = history.origins.flatMap((origin) => [replayMark(origin, slot), sentMark(origin, slot)]);
      if (ours && !marks.includes(ours)) marks.push(ours);
      const build = async (all: boolean): Promise<Entry> => {
        const base = history.replaced ? undefined : await this.#fetch(key, slot, marks, history, all, need.members);
        // A list or a string has no part that would serve a command which needs all of it.
        const useless = all && base && isHollow(base);
        const entry = await this.#build(key, slot, history, base && !useless ? base : undefined, { ...need, all });
        entry.based = base !== undefined && !useless;
        if (base && ours) this.receipts.set(entry, base.marks.get(ours) ?? '');
        return entry;
      };
      let entry = await build(need.all);
      // A pending removal by rank, for one, cannot be followed on a part.
      if (!need.all && Outline.of(entry)?.meets(need, entry.based) === false) entry = await build(true);
      const built = Outline.of(entry);
      if (built?.rest === 'journal' && !built.meets(need, false)) throw this.#tooLarge(key, slot);
      return entry;
    });
  }

  #tooLarge(key: Bytes, slot: number): FallbackError {
    const message =
      `Key ${quote(key)} has pending writes, and the command needs more of it than a quarter of the heap holds. ` +
      'Try again after the replay, or raise --max-old-space-size.';
    return new FallbackError('KEY_UNKNOWN', message, { slot, node: this.#parts.topology.owners[slot]?.address });
  }

  #current(key: Bytes): Entry | undefined {
    const { memory, backlog } = this.#parts;
    const entry = memory.peek(key);
    return backlog.hasKey(key) && entry?.generation === backlog.generation ? entry : undefined;
  }

  /** Asks the source for the members that an outline lacks, if that is enough. */
  async #extend(outline: Outline, slot: number, need: Need): Promise<boolean> {
    const { entry } = outline;
    const keyed = keyedOf(entry);
    const members = keyed && outline.toAsk(need);
    if (!keyed || !members) return false;
    const base = await this.#ask({ key: entry.key, slot, marks: [], maxBytes: 0, members });
    const found = base && base.snapshot.type !== 'stream' && keyedOf(fromSnapshot(base.snapshot));
    if (!found || found.type !== keyed.type) return false;
    copyMembers(found, keyed, members);
    return true;
  }

  async #fetch(key: Bytes, slot: number, marks: Bytes[], history: KeyHistory, all: boolean, named: Bytes[]) {
    const { memory, maxBytes } = this.#parts;
    const limit = all ? Math.max(maxBytes, memory.maxBytes * WHOLE_BASE_SHARE) : maxBytes;
    const question = { key, slot, marks, maxBytes: limit, members: named };
    const base = await this.#ask(question);
    if (base?.length === undefined) return base;
    // The pending writes can be counted on top of a part only if it has the members that they touch.
    const members = new Set(named);
    for await (const records of history.chunks()) {
      for (const { name, args } of records.flatMap((record) => this.#writesOf(record, key))) {
        for (const member of membersOf(name, args) ?? []) if (members.size < MAX_MEMBERS_ASKED) members.add(member);
      }
    }
    return members.size === new Set(named).size ? base : this.#ask({ ...question, members: [...members] });
  }

  async #ask(question: Question): Promise<Base | null | undefined> {
    const source = this.sourceOf(question.slot);
    const base = source && (await readBase(this.#parts.router, source, question));
    // A node is found to be empty only when a link to it opens, which this question may have caused.
    return source && this.hasLostData(source, question.slot) ? undefined : base;
  }

  async #build(key: Bytes, slot: number, history: KeyHistory, base: Base | undefined, need: Need): Promise<Entry> {
    const current = base ? undefined : this.#current(key);
    if (current && !Outline.of(current)) return current;
    if (!base && history.origins.length === 0) return this.remembered(key, slot);

    const building = this.#building;
    const { maxBytes } = this.#parts.memory;
    let entry = base ? entryOf(base, need.all) : new Entry(key);
    let counted = 0;
    building.count++;
    try {
      for await (const records of inOrderOfTime(history)) {
        for (const record of records) {
          if (!background.hasTime()) await background.nextSlice();
          if (base && isIncluded(record, base.marks)) continue;
          const snapshot = base || entry.whole ? undefined : record.bases?.find((each) => each.key === key);
          if (snapshot) entry = fromSnapshot(snapshot);
          for (const operation of this.#writesOf(record, key)) redo(entry, operation, record.at);
          building.bytes += entry.size - counted;
          counted = entry.size;
          const large = counted >= Math.max(building.bytes / building.count, 4 * END_SHARE * maxBytes);
          if (large && building.bytes > Math.max(building.limit, maxBytes)) entry = this.#outline(entry, need.members);
        }
      }
    } finally {
      building.count--;
      building.bytes -= counted;
    }
    return entry;
  }

  #writesOf(record: JournalRecord, key: Bytes): Operation[] {
    return this.#parts.backlog.lifetimes.asRead(record).filter((operation) => keysOf(operation).includes(key));
  }
}

function isHollow({ snapshot: { type }, length }: Base): boolean {
  return length !== undefined && (type === 'list' || type === 'string');
}

function entryOf(base: Base, beyondReach: boolean): Entry {
  const { snapshot, askedAt, length } = base;
  const { type, key, items, deadline = Number.POSITIVE_INFINITY } = snapshot;
  const entry = type === 'stream' || isHollow(base) ? new Entry(key) : fromSnapshot(snapshot);
  entry.learnedAt = askedAt;
  if (type === 'stream') entry.hold(streamEndingAt(items[0] as Bytes), deadline);
  else if (isHollow(base)) entry.deadline = deadline;
  if (type !== 'stream' && length !== undefined)
    new Outline(entry, type, 'source', length, true).beyondReach = beyondReach;
  return entry;
}

function isIncluded({ origin, slot, seq, sent }: JournalRecord, marks: Map<Bytes, Bytes>): boolean {
  if (seq <= Number.parseInt(marks.get(replayMark(origin, slot)) || '0', 10)) return true;
  return sent !== undefined && hasReceipt(marks.get(sentMark(origin, slot)) ?? '', sent);
}
