import { resolve } from 'node:path';
import type { Bytes } from '../commands/bytes.js';
import { toError } from '../errors.js';
import { setTimeout } from '../time/timers.js';
import { closedError, ioError, isMissing } from './disk.js';
import { type Letter, writeLetters } from './format/dead-letters.js';
import { nameFolder, ownerHere, randomId } from './format/layout.js';
import type { Connection, Draft, JournalRecord } from './format/record.js';
import { Adoption, type AdoptionListener } from './ownership/adoption.js';
import type { AdoptionTerms } from './ownership/dead-journals.js';
import { OwnFolder } from './ownership/own-folder.js';
import { finishAll, Serial } from './scheduling.js';
import { type BatchLimits, readBatches } from './store/batches.js';
import { type KeyHistory, withHistory } from './store/key-history.js';
import { Origin } from './store/origin.js';
import { Pending, type PendingStats } from './store/pending.js';
import { findStranded } from './survey.js';
import { DiskHealth } from './writing/disk-health.js';
import { Upkeep } from './writing/upkeep.js';
import { type Done, type WritePolicy, Writer } from './writing/writer.js';

export interface JournalOptions extends WritePolicy, AdoptionListener {
  dir: string;
  /** Any text. Journals of different names never mix. */
  name: string;
  /** The startup addresses, stored for the CLI. */
  target: string[];
  maxBytes: number;
  /** Hears of what no caller is waiting for: damage, a newer format, a failure in the background. */
  onProblem(error: Error): void;
  /** Whether the value of `record.operations[index]` may be freed. Asked once a deadline in the record has passed. */
  isExpired(record: JournalRecord, index: number): boolean;
}

/** A drop that a crash loses is only replayed again, to no effect, so drops can wait to share an fsync. */
const DROP_DELAY = 50;
const MIN_SEGMENT_BYTES = 64 * 1024;
const MAX_SEGMENT_BYTES = 16 * 1024 * 1024;

/** The file tier: this process's pending writes, and those of the dead processes whose journals it has adopted. */
export class Journal {
  readonly id = randomId();
  readonly #options: JournalOptions;
  readonly #parent: string;
  readonly #segmentBytes: number;
  readonly #ownFolder: OwnFolder;
  readonly #own: Origin;
  readonly #pending: Pending;
  readonly #origins: Origin[];
  readonly #disk: DiskHealth;
  readonly #writer: Writer;
  readonly #adoption: Adoption;
  readonly #upkeep: Upkeep;
  /** Whatever moves, replaces or removes files takes turns here. Appends and reads go on beside it. */
  readonly #maintenance = new Serial();
  readonly #letterWrites = new Serial();
  readonly #repair = this.#maintenance.coalesce(() => this.#upkeep.repair());
  readonly #sweep = this.#maintenance.coalesce(() => this.#sweepNow());
  #dropsQueued = false;
  #backgroundFailing = false;
  #closing: Promise<void> | undefined;

  private constructor(options: JournalOptions) {
    const { dir, name, target, durability, flushInterval, maxQueue, maxBytes } = options;
    const header = { name, target, owner: ownerHere() };
    const segmentBytes = Math.min(Math.max(maxBytes / 64, MIN_SEGMENT_BYTES), MAX_SEGMENT_BYTES);
    const report = (error: Error) => this.#report(error);
    const surroundings = { parent: nameFolder(resolve(dir), name), report };
    this.#options = options;
    this.#parent = surroundings.parent;
    this.#segmentBytes = segmentBytes;
    this.#ownFolder = new OwnFolder(this.#parent, this.id, header);
    this.#own = new Origin(this.id, this.#ownFolder.path, header, surroundings);
    this.#pending = new Pending(this.#own);
    this.#origins = this.#pending.origins;
    this.#disk = new DiskHealth(this.#ownFolder.path, () => options.onFault?.());
    const onOutcome = (error?: Error) => this.#disk.note(error);
    const repair = this.#repair;
    this.#writer = new Writer(this.#own, {
      durability,
      flushInterval,
      maxQueue,
      segmentBytes,
      repair,
      report,
      onOutcome,
    });
    const isStopped = () => this.#closing !== undefined;
    const parts = { own: this.#own, pending: this.#pending, maintenance: this.#maintenance, listener: options };
    this.#adoption = new Adoption({ ...surroundings, ...parts, isStopped });
    this.#upkeep = new Upkeep({
      ...surroundings,
      ownFolder: this.#ownFolder,
      origins: this.#origins,
      segmentBytes,
      isExpired: (record, index) => options.isExpired(record, index),
      isStopped,
    });
  }

  /**
   * Makes this process's journal and adopts every dead one of the name. Of large ones it learns only the slots and the
   * connections before it resolves; see `whenRead`. Rejects with JOURNAL_IO.
   */
  static async open(options: JournalOptions): Promise<Journal> {
    const journal = new Journal(options);
    const dir = resolve(options.dir);
    try {
      await journal.#ownFolder.establish();
      await journal.#adoption.atStart();
      if (!journal.whenRead()) await journal.#upkeep.removeEmptyAdoptees();
    } catch (cause) {
      await journal.#release(journal.#isEmpty()).catch(() => {});
      throw ioError('open a journal', dir, cause);
    }
    for (const problem of await findStranded(dir, options.name)) journal.#report(problem);
    return journal;
  }

  /** Why the folder takes no writes just now, or why adopted ones cannot be read. */
  get fault(): Error | undefined {
    return this.#disk.fault ?? this.#adoption.fault;
  }

  /** The memory that pending writes take: on the heap until they are written, and outside it in the index. */
  get memory(): { heap: number; index: number } {
    return { heap: this.#writer.heapBytes, index: this.#pending.indexBytes };
  }

  /** Undefined if all is in the index. Until then `hasKey` and `keys` know nothing of the unread slots. Never rejects. */
  whenRead(): Promise<void> | undefined {
    return this.#adoption.reading;
  }

  /** True while `onRecord` may have seen records that are not in the index. */
  get isAdopting(): boolean {
    return this.#adoption.isUnfinished;
  }

  isUnread(slot: number): boolean {
    return this.#adoption.reading !== undefined && this.#pending.unread.slots.has(slot);
  }

  /** From now on, keeps this policy's promises too. */
  tighten(policy: WritePolicy): void {
    this.#writer.tighten(policy);
  }

  /**
   * Indexes the record at once. `done` is called once, later, in append order. When a write fails, all appends that
   * are not yet acknowledged fail with it and leave the index first.
   */
  append(draft: Draft, done: Done): void {
    if (this.#closing) this.#writer.refuse(done, closedError());
    else this.#writer.append(draft, done);
  }

  /** Runs right after the `done` of the last append so far, with its error; soon if none is waiting. */
  afterAppends(done: Done): void {
    this.#writer.afterAppends(done);
  }

  hasRoom(bytes: number, maxBytes = this.#options.maxBytes): boolean {
    return this.#pending.bytes + bytes <= maxBytes;
  }

  /** How many records the slot has, unacknowledged ones included. */
  pending(slot: number): number {
    return this.#pending.count(slot);
  }

  /** The slots with pending records, in ascending order. */
  slots(): number[] {
    return this.#pending.slots();
  }

  /** The origins of the slot's pending records, in backlog order. */
  origins(slot: number): string[] {
    return [...new Set(this.#origins.filter(({ index }) => index.slots.has(slot)).map(({ id }) => id))];
  }

  hasKey(key: Bytes): boolean {
    return this.#pending.hasKey(key);
  }

  /** Each key that a pending record writes, once. */
  keys(): IterableIterator<Bytes> {
    return this.#pending.keys();
  }

  /** Lends the key's records as of this call, whatever is dropped or compacted before `use` has finished. */
  async withHistory<Result>(key: Bytes, use: (history: KeyHistory) => Promise<Result>): Promise<Result> {
    if (this.#closing) throw closedError();
    return withHistory(this.#origins, key, use, (cause) => ioError('read the journal', this.#ownFolder.path, cause));
  }

  /** For each slot in turn, its oldest acknowledged records of one origin. The limits never exclude the first one. */
  async readBatches(slots: number[], limits: BatchLimits): Promise<JournalRecord[][]> {
    if (slots.some((slot) => this.isUnread(slot))) await this.#adoption.reading;
    const lastSeqOf = (origin: Origin) => this.#lastAcknowledged(origin);
    return this.#attempt('read the journal', () => readBatches(this.#origins, slots, limits, lastSeqOf));
  }

  /** Forgets the slot's acknowledged records of that origin up to `throughSeq`. `flush` makes it durable. */
  drop(slot: number, origin: string, throughSeq: number): void {
    if (this.#closing) return;
    for (const holder of this.#origins) {
      if (holder.id !== origin) continue;
      if (holder.drop(slot, Math.min(throughSeq, this.#lastAcknowledged(holder)))) this.#saveDropsSoon();
    }
  }

  /** Resolves when all appends and drops so far are synced, in any mode. */
  flush(): Promise<void> {
    return this.#attempt('flush the journal', () => this.#flush());
  }

  /** Durably keeps records that will not be replayed, and returns the file's path. */
  deadLetter(letters: Letter[]): Promise<string> {
    const write = () => writeLetters(this.#parent, this.#options, letters);
    return this.#attempt('keep discarded writes', () => this.#letterWrites.run(write));
  }

  /** Replaces the stored list. Later appends are not acknowledged before the attempt has ended. */
  saveConnections(connections: Connection[]): Promise<void> {
    return this.#attempt('save the list of connections', () => {
      this.#own.connections = connections;
      const saving = this.#repairingOnce(this.#own.saveConnections);
      this.#writer.holdUntil(saving);
      return this.#adoption.connections.replaceBy(saving);
    });
  }

  /** The lists of the journals adopted since the last call. They stay on disk until the next `saveConnections`. */
  takeInheritedConnections(): Connection[] {
    return this.#adoption.connections.take();
  }

  /** Adopts the journals that earlier calls have seen dead for long enough. Returns the slots that gained records. */
  adopt(terms: AdoptionTerms): Promise<number[]> {
    return this.#adoption.whileRunning(terms);
  }

  /** Tries whether the folder takes writes, for `fault`. Never rejects. */
  async probe(): Promise<void> {
    await this.#maintenance.run(async () => (this.#closing ? undefined : this.#disk.probe()));
  }

  /** Whether a sweep could find anything to do but put back a deleted folder. */
  get hasFiles(): boolean {
    return this.#origins.length > 1 || this.#own.segments.length > 0;
  }

  /** Reclaims space and frees expired values. It never rejects: a failure goes to `onProblem`. */
  async sweep(): Promise<void> {
    if (!this.#closing) await this.#sweep();
  }

  stats(): PendingStats {
    return this.#pending.stats();
  }

  /** Always releases everything. It rejects with JOURNAL_IO if something is pending and could not be flushed. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    let failure: unknown;
    const note = (error: unknown) => {
      failure ??= error;
    };
    // The first attempt may be the one that notices a deleted folder.
    const flush = () => this.#writer.flush();
    await flush().catch(flush).catch(note);
    await Promise.all([this.#writer.stop(), this.#letterWrites.idle(), this.#maintenance.idle()]);
    const isEmpty = this.#isEmpty();
    if (isEmpty) failure = undefined;
    else await this.#repair().catch(note);
    await this.#maintenance.run(() => this.#release(isEmpty)).catch(note);
    if (failure) throw ioError('close the journal', this.#ownFolder.path, failure);
  }

  #isEmpty(): boolean {
    return !this.#adoption.isUnfinished && this.#origins.every((origin) => origin.isEmpty);
  }

  async #release(remove: boolean): Promise<void> {
    await Promise.all(this.#origins.map((origin) => origin.release()));
    try {
      if (remove) await this.#ownFolder.remove();
    } finally {
      await this.#ownFolder.leave();
    }
  }

  #lastAcknowledged(origin: Origin): number {
    return origin === this.#own ? this.#writer.acknowledged : Number.POSITIVE_INFINITY;
  }

  #flush(): Promise<void> {
    return finishAll([this.#writer.flush(), this.#saveDrops()]);
  }

  #saveDrops(): Promise<void> {
    return this.#repairingOnce(() => finishAll(this.#origins.map(({ drops }) => drops.save())));
  }

  #saveDropsSoon(): void {
    if (this.#dropsQueued) return;
    this.#dropsQueued = true;
    const timer = setTimeout(() => {
      this.#dropsQueued = false;
      if (this.#closing) return;
      this.#saveDrops().catch((cause) => this.#reportBackground('save the drops', cause));
      // Writes that come and go fast must not fill the disk between two sweeps.
      const waste = this.#origins.reduce((total, origin) => total + origin.wastedBytes, 0);
      if (waste > this.#options.maxBytes + this.#segmentBytes) void this.#sweep();
    }, DROP_DELAY);
    timer.unref();
  }

  async #sweepNow(): Promise<void> {
    if (this.#closing) return;
    try {
      await this.#upkeep.sweep();
      this.#backgroundFailing = false;
    } catch (cause) {
      this.#reportBackground('reclaim space', cause);
    }
  }

  async #repairingOnce(save: () => Promise<void>): Promise<void> {
    try {
      await save();
    } catch (error) {
      if (!isMissing(error) || this.#closing) throw error;
      await this.#repair();
      await save();
    }
  }

  async #attempt<Result>(action: string, task: () => Promise<Result>): Promise<Result> {
    if (this.#closing) throw closedError();
    try {
      return await task();
    } catch (cause) {
      throw ioError(action, this.#ownFolder.path, cause);
    }
  }

  /** Once for each spell of failures, which ends with a sweep that succeeds. */
  #reportBackground(action: string, cause: unknown): void {
    if (!this.#backgroundFailing) this.#report(ioError(action, this.#ownFolder.path, cause));
    this.#backgroundFailing = true;
  }

  #report(error: Error): void {
    try {
      this.#options.onProblem(error);
    } catch (thrown) {
      // A faulty listener must not stop a write or a repair halfway.
      process.emitWarning(toError(thrown));
    }
  }
}
