import { resolve } from 'node:path';
import type { Bytes } from '../../commands/bytes.js';
import { keysOf } from '../../commands/operation.js';
import { describeTarget } from '../../connection/settings.js';
import { FallbackError, toError } from '../../errors.js';
import { nameFolder } from '../../journal/format/layout.js';
import type { Draft, JournalRecord } from '../../journal/format/record.js';
import type { Journal } from '../../journal/journal.js';
import type { KeyHistory } from '../../journal/store/key-history.js';
import type { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now, wallClockShift } from '../../time/clock.js';
import { redo } from '../serving/outline.js';
import type { FallbackSettings } from '../settings.js';
import { Capacity } from './capacity.js';
import { FirstContact } from './first-contact.js';
import type { Lifetimes } from './lifetimes.js';
import { type SharedJournal, SharedJournals, type Sharer } from './shared-journal.js';

export type { KeyHistory };

const DISK_PROBLEM = 'journal folder';
const ROOM_PROBLEM = 'journal full';
const SMALLEST_RECORD = 160;
const NO_HISTORY: KeyHistory = { origins: [], replaced: false, chunks: async function* () {} };

const journals = new SharedJournals<Backlog>();

function keysIn({ operations }: Draft): Bytes[] {
  return operations.flatMap(keysOf);
}

/**
 * The pending writes as one client sees them: on this process's clock, and safe to use before the journal opens. Its
 * twins, the process's other clients with the same folder and name, see the same ones.
 */
export class Backlog implements Sharer {
  journal: Journal | undefined;
  /** Why the journal is not open. */
  failure: Error | undefined;
  /** Rises when records appear or vanish other than by append and replay. What was built from them is then stale. */
  generation = 1;
  failedAppends = 0;
  /** How far the system's time had been moved at the last `nextTime`. */
  shift = 0;
  /** What this client may take a key without pending writes to hold. */
  remembered: ((key: Bytes, slot: number) => Entry) | undefined;
  readonly contact: FirstContact;
  readonly reconcile: (slots: number[]) => void;

  readonly #settings: FallbackSettings;
  readonly #topology: Topology;
  readonly #memory: Memory;
  /** Whether memory keeps values that have no pending write. */
  readonly #remembers: boolean;
  readonly #shared: SharedJournal<Backlog>;
  readonly #capacity: Capacity;
  /** The journal is full while it has no room for this: the last write that it refused, or else any. */
  #wantedBytes = SMALLEST_RECORD;

  /** `reconcile` hears of slots whose backlog has changed other than by this client's own writes and replay. */
  constructor(
    settings: FallbackSettings,
    topology: Topology,
    reconcile: (slots: number[]) => void,
    memory: Memory,
    remembers: boolean,
  ) {
    this.#remembers = remembers;
    this.#settings = settings;
    this.#topology = topology;
    this.#memory = memory;
    this.reconcile = reconcile;
    this.#capacity = new Capacity(settings.maxBytes);
    const folder = nameFolder(resolve(settings.dir), settings.name);
    this.contact = new FirstContact(folder, describeTarget(topology.settings), topology);
    this.#shared = journals.join(this, settings);
  }

  get lifetimes(): Lifetimes {
    return this.#shared.lifetimes;
  }

  /** Never rejects: without a journal the healthy slots still work. */
  async open(): Promise<void> {
    const topology = this.#topology;
    const hasLeft = (): boolean => !this.#shared.clients.has(this);
    if (hasLeft()) return;
    try {
      const journal = await this.#shared.open(this.#settings, describeTarget(topology.settings));
      await this.contact.load();
      if (hasLeft()) return;
      this.journal = journal;
      this.failure = undefined;
      this.#shared.fences?.add(topology, () => this.contact.review());
      this.onAdopted(journal.slots());
    } catch (error) {
      this.failure = toError(error);
    }
    this.onFault();
  }

  /** Called about once a second. */
  async keepUp(resyncing: boolean): Promise<void> {
    if (!this.journal) await this.open();
    this.contact.review();
    this.#reviewRoom();
    await this.#shared.keepUp(resyncing);
  }

  onAdopted(slots: number[]): void {
    this.generation++;
    this.reconcile(slots);
  }

  onFault(): void {
    const fault = this.failure ?? this.journal?.fault;
    if (fault) this.#topology.problems.raise(DISK_PROBLEM, fault);
    else this.#topology.problems.clear(DISK_PROBLEM);
  }

  report(error: Error): void {
    this.#topology.report('journal', error);
  }

  canReach(slot: number): boolean {
    return this.#topology.owners[slot]?.usable ?? false;
  }

  /** A test that simulates an outage expects its writes to stay pending, whatever idle twins the app has. */
  patience(slot: number): number {
    const { owners, settings } = this.#topology;
    return owners[slot]?.simulated ? Number.POSITIVE_INFINITY : 2 * settings.checkInterval;
  }

  /** If this process dies, whoever adopts the journal must fence every connection that it had. */
  async connectionsSaved(): Promise<void> {
    await this.#shared.fences?.saved;
  }

  /** The time for a new record. No two are equal, so that they also give the order. */
  nextTime(): number {
    const shared = this.#shared;
    const time = now();
    this.shift = wallClockShift(time);
    shared.lastAt = Math.max(Math.round(time * 1000), shared.lastAt + 1);
    return shared.lastAt / 1000;
  }

  /** Throws unless a write of this size can be journaled. */
  requireRoom(bytes: number, slot: number): void {
    if (!this.journal) throw this.failure;
    const shortage = this.#capacity.shortage(this.journal, bytes, this.lifetimes);
    if (!shortage) return;
    // A write that is too large even for an empty journal does not make it full.
    if (this.#capacity.couldHold(bytes)) this.#wantedBytes = Math.min(bytes, this.#settings.maxBytes / 2);
    this.#reviewRoom();
    const message = `${shortage.what}, so a write to slot ${slot} cannot be kept. ${shortage.advice}`;
    throw new FallbackError('JOURNAL_FULL', message, { slot, node: this.#topology.owners[slot]?.address });
  }

  #reviewRoom(): void {
    const { problems } = this.#topology;
    const shortage = this.journal && this.#capacity.shortage(this.journal, this.#wantedBytes, this.lifetimes);
    if (shortage) {
      const message = `${shortage.what}, so writes to degraded slots are refused. ${shortage.advice}`;
      problems.raise(ROOM_PROBLEM, new FallbackError('JOURNAL_FULL', message));
    } else {
      this.#wantedBytes = SMALLEST_RECORD;
      problems.clear(ROOM_PROBLEM);
    }
  }

  append(draft: Draft, done: (error?: Error) => void): void {
    const journal = this.journal as Journal;
    const { clients, turns, lifetimes } = this.#shared;
    const { slot } = draft;
    if (this.shift !== 0) draft.shift = this.shift;
    if (clients.size > 1) for (const twin of this.#twins()) twin.#follow(draft);
    turns.wrote(this, slot);
    journal.append(draft, (error) => {
      if (error) this.#rejected(draft);
      else lifetimes.note(draft, journal.id);
      done(error);
    });
    if (clients.size > 1 && journal.pending(slot) === 1) for (const twin of this.#twins()) twin.reconcile([slot]);
  }

  #twins(): Backlog[] {
    return [...this.#shared.clients].filter((client) => client !== this);
  }

  /** Brings memory in step with a twin's write. Rereading a key instead would cost its whole history at each turn. */
  #follow(draft: Draft): void {
    const current = new Map<Bytes, Entry>();
    for (const key of keysIn(draft)) {
      const entry = this.hasKey(key) ? this.#memory.peek(key) : this.#baseFor(key, draft);
      if (entry?.generation === this.generation) current.set(key, entry);
      else this.#memory.forget(key);
    }
    for (const operation of draft.operations) {
      for (const key of new Set(keysOf(operation))) {
        const entry = current.get(key);
        if (entry) redo(entry, operation, draft.at);
      }
    }
    for (const entry of current.values()) this.#memory.put(entry);
  }

  /** What we remember of a key that gets its first pending write, unless the twin that made it knew better. */
  #baseFor(key: Bytes, { slot, bases }: Draft): Entry | undefined {
    const entry = this.remembered?.(key, slot);
    const theirs = bases?.find((base) => base.key === key);
    if (!entry?.known || (theirs?.seenAt ?? 0) >= entry.learnedAt) return undefined;
    return Object.assign(entry, { generation: this.generation, based: false, trackingLink: 0, reportedOn: 0 });
  }

  #rejected(draft: Draft): void {
    for (const client of this.#shared.clients) client.failedAppends++;
    for (const twin of this.#twins()) {
      for (const key of keysIn(draft)) twin.#memory.forget(key);
      twin.reconcile([draft.slot]);
    }
  }

  pending(slot: number): number {
    return this.journal?.pending(slot) ?? 0;
  }

  hasKey(key: Bytes): boolean {
    return this.journal?.hasKey(key) ?? false;
  }

  /** Resolves when `hasKey` and the journal's `keys` know of every slot. */
  async whenRead(): Promise<void> {
    await this.journal?.whenRead();
  }

  /** True if the slot's records are still being indexed, or a twin has its turn. `resume` is then called later. */
  mustWait(slot: number, resume: (slot: number) => void): boolean {
    const { turns } = this.#shared;
    if (!this.journal?.isUnread(slot) && !turns.isTaken(this, slot)) return false;
    turns.wait(this, slot, resume);
    return true;
  }

  /** Keeps twins off the slot until the returned function is called. */
  hold(slot: number): () => void {
    return this.#shared.turns.hold(this, slot);
  }

  /** Lends the key's records as they are at this call. */
  withHistory<Result>(key: Bytes, use: (history: KeyHistory) => Promise<Result>): Promise<Result> {
    const { times } = this.#shared;
    const lend = (history: KeyHistory): Promise<Result> => {
      async function* chunks(): AsyncGenerator<JournalRecord[]> {
        for await (const records of history.chunks()) yield records.map((record) => times.onOurClock(record));
      }
      return use({ ...history, chunks });
    };
    return this.journal?.withHistory(key, lend) ?? use(NO_HISTORY);
  }

  /** Whether this client is the one to replay the slot's next batch. If so, it calls `endReplay` afterwards. */
  beginReplay(slot: number): boolean {
    return !this.journal?.isUnread(slot) && this.#shared.turns.beginReplay(this, slot);
  }

  hurry(slot: number): void {
    this.#shared.turns.hurry(this, slot);
  }

  endReplay(slot: number, failed: boolean): void {
    this.#reviewRoom();
    this.#shared.turns.endReplay(this, slot, failed);
  }

  async readBatches(slots: number[], perSlot: number, bytes: number): Promise<JournalRecord[][]> {
    const limits = { perSlot, bytes, records: Number.POSITIVE_INFINITY };
    const batches = (await this.journal?.readBatches(slots, limits)) ?? [];
    return batches.map((batch) => batch.map((record) => this.#shared.times.onOurClock(record)));
  }

  /** Forgets a slot's oldest records, which are of one origin. */
  drop(records: JournalRecord[]): void {
    const { slot, origin, seq } = records.at(-1) as JournalRecord;
    this.journal?.drop(slot, origin, seq);
    if (this.pending(slot) === 0 && !this.journal?.isAdopting) this.lifetimes.forget(slot);
    // Only the client that replayed them knows what Redis made of them, but one that is cut off has nothing better.
    for (const twin of this.#twins()) {
      const keeps = twin.#remembers && !twin.canReach(slot);
      for (const key of records.flatMap(keysIn)) {
        const entry = twin.#memory.peek(key);
        if (!this.hasKey(key) && !(keeps && entry?.whole && entry.generation === twin.generation))
          twin.#memory.forget(key);
      }
    }
  }

  /** Redis did not take a write to the key, so no client's idea of its value holds. */
  forget(key: Bytes): void {
    for (const client of this.#shared.clients) client.#memory.forget(key);
  }

  /** After `close`: the writes that it left in the folder. None, if a twin carries on with them. */
  get leftBehind(): number {
    return this.#shared.closedBy === this ? (this.journal?.stats().writes ?? 0) : 0;
  }

  /** Call it once every link is closed. The journal stays open for any twins. */
  async close(): Promise<void> {
    const shared = this.#shared;
    shared.fences?.remove(this.#topology);
    await Promise.all([shared.leave(this), this.contact.saved]);
  }
}
