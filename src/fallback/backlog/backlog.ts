import { now, wallClockShift } from '../../clock.js';
import type { Bytes } from '../../commands/bytes.js';
import { replacesValue } from '../../commands/operation.js';
import { formatAddress } from '../../connection/settings.js';
import { FallbackError, toError } from '../../errors.js';
import type { Draft, JournalRecord } from '../../journal/format/record.js';
import { Journal } from '../../journal/journal.js';
import type { Memory } from '../../local/memory.js';
import type { Topology } from '../../routing/topology/topology.js';
import type { FallbackSettings } from '../settings.js';
import { Lifetimes } from './lifetimes.js';

export interface KeyHistory {
  origins: string[];
  replaced: boolean;
  chunks(): AsyncIterable<JournalRecord[]>;
}

/** The pending writes as the dispatcher sees them: the journal, on this process's clock, and safe to use before it opens. */
export class Backlog {
  readonly lifetimes = new Lifetimes();
  journal: Journal | undefined;
  /** Why the journal is not open. */
  failure: Error | undefined;
  /** Rises when records appear or vanish other than by append and replay. What was built from them is then stale. */
  generation = 1;
  failedAppends = 0;
  /** How far the system's time had been moved at the last `stamp`. */
  shift = 0;

  readonly #settings: FallbackSettings;
  readonly #topology: Topology;
  readonly #onAdopted: (slots: number[]) => void;
  /** By origin: our own clock's shift when we adopted it. */
  readonly #shifts = new Map<string, number>();
  #connectionsSaved: Promise<void> = Promise.resolve();
  #lastAt = 0;

  constructor(settings: FallbackSettings, topology: Topology, onAdopted: (slots: number[]) => void, _memory?: Memory) {
    this.#settings = settings;
    this.#topology = topology;
    this.#onAdopted = onAdopted;
  }

  /** Never rejects: without a journal the healthy slots still work. */
  async open(): Promise<void> {
    const topology = this.#topology;
    try {
      this.journal = await Journal.open({
        ...this.#settings,
        target: topology.settings.seeds.map(formatAddress),
        onProblem: (error) => topology.report('journal', error),
        onRecord: (record) => this.lifetimes.note(this.#onOurClock(record)),
        isExpired: (record, index) => this.lifetimes.deadlineOf(this.#onOurClock(record), index) < now(),
        onAdopted: (slots) => this.#adopted(slots),
      });
    } catch (error) {
      this.failure = toError(error);
      return;
    }
    this.failure = undefined;
    topology.fences.onChange = () => this.#saveConnections();
    this.#adopted(this.journal.slots());
  }

  #adopted(slots: number[]): void {
    this.generation++;
    this.#inheritConnections();
    this.#onAdopted(slots);
  }

  #inheritConnections(): void {
    const inherited = this.journal?.takeInheritedConnections() ?? [];
    if (inherited.length > 0) this.#topology.inheritFences(inherited);
  }

  /** Takes over the journals that have been seen dead for so long. */
  async adopt(deadFor: number): Promise<void> {
    await this.journal?.adopt({ deadFor });
    this.#inheritConnections();
  }

  /** If this process dies, whoever adopts the journal must fence every connection that it had. */
  #saveConnections(): void {
    const { open, abandoned } = this.#topology.fences;
    this.#connectionsSaved = (this.journal as Journal)
      .saveConnections([...open, ...abandoned])
      .catch((error) => this.#topology.report('journal', error));
  }

  connectionsSaved(): Promise<void> {
    return this.#connectionsSaved;
  }

  /** The time for a new record. No two are equal, so that they also give the order. */
  stamp(): number {
    const time = now();
    this.shift = wallClockShift(time);
    this.#lastAt = Math.max(Math.round(time * 1000), this.#lastAt + 1);
    return this.#lastAt / 1000;
  }

  /** Throws unless a write of this size can be journaled. */
  requireRoom(bytes: number, slot: number): void {
    if (!this.journal) throw this.failure;
    if (this.journal.hasRoom(bytes)) return;
    const message =
      `The journal has reached its limit of ${this.#settings.maxBytes} bytes, so a write to slot ${slot} cannot be ` +
      'kept. Bring its master back, or raise fallback.maxBytes.';
    throw new FallbackError('JOURNAL_FULL', message, { slot, node: this.#topology.owners[slot]?.address });
  }

  append(draft: Draft, done: (error?: Error) => void): void {
    if (this.shift !== 0) draft.shift = this.shift;
    (this.journal as Journal).append(draft, (error) => {
      if (error) this.failedAppends++;
      else this.lifetimes.note(draft);
      done(error);
    });
  }

  pending(slot: number): number {
    return this.journal?.pending(slot) ?? 0;
  }

  hasKey(key: Bytes): boolean {
    return this.journal?.hasKey(key) ?? false;
  }

  async readKey(key: Bytes): Promise<JournalRecord[]> {
    const records = (await this.journal?.readKey(key)) ?? [];
    return records.map((record) => this.#onOurClock(record));
  }

  /** Lends the key's records as they are at this call. */
  async withHistory<Result>(key: Bytes, use: (history: KeyHistory) => Promise<Result>): Promise<Result> {
    const records = await this.readKey(key);
    const replaced = records[0]?.operations.some((step) => step.key === key && replacesValue(step)) ?? false;
    async function* chunks() {
      if (records.length > 0) yield records;
    }
    return use({ origins: [...new Set(records.map(({ origin }) => origin))], replaced, chunks });
  }

  /** Resolves when `hasKey` and `keys` know of every slot. */
  async whenRead(): Promise<void> {}

  /** True if the slot's requests cannot be served just now. `resume` is then called when they may try again. */
  mustWait(_slot: number, _resume: () => void): boolean {
    return false;
  }

  /** Keeps other clients of this journal off the slot until the returned function is called. */
  hold(_slot: number): () => void {
    return () => {};
  }

  /** Whether this client is the one to replay the slot's next batch. If so, it calls `endReplay` afterwards. */
  beginReplay(_slot: number): boolean {
    return true;
  }

  endReplay(_slot: number, _failed: boolean): void {}

  /** Forgets a slot's oldest records, which are of one origin. */
  drop(records: JournalRecord[]): void {
    const { slot, origin, seq } = records.at(-1) as JournalRecord;
    this.journal?.drop(slot, origin, seq);
  }

  /** Called about once a second: opens the journal if need be, reclaims space and adopts dead journals. */
  async keepUp(resyncing: boolean): Promise<void> {
    if (!this.journal) await this.open();
    if (!resyncing) await this.journal?.sweep();
    await this.adopt(2000);
  }

  async readBatches(slots: number[], perSlot: number, bytes: number): Promise<JournalRecord[][]> {
    const limits = { perSlot, bytes, records: Number.POSITIVE_INFINITY };
    const batches = (await this.journal?.readBatches(slots, limits)) ?? [];
    return batches.map((batch) => batch.map((record) => this.#onOurClock(record)));
  }

  /** Each process keeps time on a clock that ignores changes to the system's. `shift` says how far the two differed. */
  #onOurClock(record: JournalRecord): JournalRecord {
    if (record.origin === this.journal?.id) return record;
    if (!this.#shifts.has(record.origin)) this.#shifts.set(record.origin, wallClockShift());
    const offset = (record.shift ?? 0) - (this.#shifts.get(record.origin) ?? 0);
    if (offset === 0) return record;
    const move = (time: number | undefined): number | undefined => (time === undefined ? time : time + offset);
    return {
      ...record,
      at: record.at + offset,
      shift: this.#shifts.get(record.origin),
      operations: record.operations.map((step) => ({ ...step, deadline: move(step.deadline), from: move(step.from) })),
      bases: record.bases?.map((base) => ({ ...base, deadline: move(base.deadline) })),
    };
  }

  /** Call it once every link is closed. */
  async close(): Promise<void> {
    const { journal } = this;
    if (!journal) return;
    const { fences, nodes } = this.#topology;
    fences.onChange = () => {};
    const unfenced = fences.unfenced((node) => nodes.size === 0 || nodes.has(node));
    await journal.saveConnections(unfenced).catch((error) => this.#topology.report('journal', error));
    await journal.close();
  }
}
