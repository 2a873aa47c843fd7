import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { now } from '../clock.js';
import type { Bytes } from '../commands/bytes.js';
import { toError } from '../errors.js';
import { setTimeout } from '../timers.js';
import { closedError, ioError, isMissing } from './disk.js';
import { type Letter, writeLetters } from './format/dead-letters.js';
import { nameFolder, randomId } from './format/layout.js';
import type { Connection, Draft, JournalRecord } from './format/record.js';
import { Adopter } from './ownership/adoption.js';
import { Home } from './ownership/home.js';
import { finishAll, Serial } from './scheduling.js';
import { Origin } from './store/origin.js';
import { type BatchLimits, chooseBatches, Reading, readRecords, recordsOf } from './store/reading.js';
import { findStranded } from './survey.js';
import { Upkeep } from './writing/upkeep.js';
import { type Done, type Durability, Writer } from './writing/writer.js';

export interface JournalOptions {
  dir: string;
  /** Any text. Journals of different names never mix. */
  name: string;
  /** The startup addresses, stored for the CLI. */
  target: string[];
  durability: Durability;
  flushInterval: number;
  maxQueue: number;
  maxBytes: number;
  /** Hears of what no caller is waiting for: damage, a newer format, a failure in the background. */
  onProblem(error: Error): void;
  /** Sees each record of a journal being adopted, in backlog order, before any of them is in the index. */
  onRecord(record: JournalRecord): void;
  /** Whether the value of `record.operations[index]` may be freed. Asked once a deadline in the record has passed. */
  isExpired(record: JournalRecord, index: number): boolean;
  /** Called by `adopt` in the step in which records enter the index. `open` does not call it. */
  onAdopted?(slots: number[]): void;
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
  readonly #home: Home;
  readonly #own: Origin;
  /** In backlog order, ours last. */
  readonly #origins: Origin[];
  readonly #writer: Writer;
  readonly #adopter: Adopter;
  readonly #upkeep: Upkeep;
  /** Whatever moves, replaces or removes files takes turns here. Appends and reads go on beside it. */
  readonly #maintenance = new Serial();
  readonly #letterWrites = new Serial();
  readonly #repair = this.#maintenance.coalesce(() => this.#upkeep.repair());
  readonly #sweep = this.#maintenance.coalesce(() => this.#sweepNow());
  /** Adoptees whose connections have yet to be handed over, and those whose lists go with the next save. */
  #untaken: Origin[] = [];
  readonly #taken = new Set<Origin>();
  #dropsQueued = false;
  #backgroundFailing = false;
  #closing: Promise<void> | undefined;

  private constructor(options: JournalOptions) {
    const { dir, name, target, durability, flushInterval, maxQueue, maxBytes } = options;
    const header = { name, target, owner: { pid: process.pid, host: hostname(), startedAt: now() } };
    const segmentBytes = Math.min(Math.max(maxBytes / 64, MIN_SEGMENT_BYTES), MAX_SEGMENT_BYTES);
    const report = (error: Error) => this.#report(error);
    const surroundings = { parent: nameFolder(resolve(dir), name), report };
    this.#options = options;
    this.#parent = surroundings.parent;
    this.#segmentBytes = segmentBytes;
    this.#home = new Home(this.#parent, this.id, header);
    this.#own = new Origin(this.id, this.#home.path, header, surroundings);
    this.#origins = [this.#own];
    const repair = this.#repair;
    this.#writer = new Writer(this.#own, { durability, flushInterval, maxQueue, segmentBytes, repair, report });
    this.#adopter = new Adopter(this.#own, surroundings);
    this.#upkeep = new Upkeep({
      ...surroundings,
      home: this.#home,
      origins: this.#origins,
      segmentBytes,
      isExpired: (record, index) => options.isExpired(record, index),
      isStopped: () => this.#closing !== undefined,
    });
  }

  /** Makes this process's journal and adopts every dead one of the name. Rejects with JOURNAL_IO. */
  static async open(options: JournalOptions): Promise<Journal> {
    const journal = new Journal(options);
    const dir = resolve(options.dir);
    try {
      await journal.#home.establish();
      await journal.#adopt(0);
      await journal.#upkeep.removeEmptyAdoptees();
    } catch (cause) {
      await journal.#release(journal.#isEmpty()).catch(() => {});
      throw ioError('open a journal', dir, cause);
    }
    for (const problem of await findStranded(dir, options.name)) journal.#report(problem);
    return journal;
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

  hasRoom(bytes: number): boolean {
    let total = bytes;
    for (const { backlog } of this.#origins) total += backlog.bytes;
    return total <= this.#options.maxBytes;
  }

  /** How many records the slot has, unacknowledged ones included. */
  pending(slot: number): number {
    let count = 0;
    for (const { backlog } of this.#origins) count += backlog.slots.get(slot)?.length ?? 0;
    return count;
  }

  /** The slots with pending records, in ascending order. */
  slots(): number[] {
    return slotsOf(this.#origins);
  }

  /** The origins of the slot's pending records, in backlog order. */
  origins(slot: number): string[] {
    return [...new Set(this.#origins.filter(({ backlog }) => backlog.slots.has(slot)).map(({ id }) => id))];
  }

  hasKey(key: Bytes): boolean {
    for (const { backlog } of this.#origins) if (backlog.hasKey(key)) return true;
    return false;
  }

  /** Each key that a pending record writes, once. */
  *keys(): IterableIterator<Bytes> {
    const visited: Origin[] = [];
    for (const origin of [...this.#origins]) {
      for (const key of origin.backlog.keys()) if (!visited.some(({ backlog }) => backlog.hasKey(key))) yield key;
      visited.push(origin);
    }
  }

  /** The key's records as of this call, in backlog order. Those before one that replaces its value may be left out. */
  async readKey(key: Bytes): Promise<JournalRecord[]> {
    const readings: Reading[] = [];
    for (const origin of this.#origins.toReversed()) {
      for (const entry of origin.backlog.history(key)) readings.push(new Reading(origin, entry));
      if (readings.at(-1)?.entry.replaces) break;
    }
    await this.#attempt('read the journal', () => readRecords(readings.reverse()));
    return recordsOf(readings);
  }

  /** For each slot in turn, its oldest acknowledged records of one origin. The limits never exclude the first one. */
  async readBatches(slots: number[], limits: BatchLimits): Promise<JournalRecord[][]> {
    for (;;) {
      const chosen = chooseBatches(this.#origins, slots, limits, (origin) => this.#lastAcknowledged(origin));
      await this.#attempt('read the journal', () => readRecords(chosen.flat()));
      const batches = chosen.map(recordsOf).filter((batch) => batch.length > 0);
      // If all were damaged they have left the index, and others may be behind them.
      if (batches.length > 0 || chosen.length === 0) return batches;
    }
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
    const { name, target } = this.#options;
    const write = () => writeLetters(this.#parent, name, target, letters);
    return this.#attempt('keep discarded writes', () => this.#letterWrites.run(write));
  }

  /** Replaces the stored list. Later appends are not acknowledged before the attempt has ended. */
  saveConnections(connections: Connection[]): Promise<void> {
    return this.#attempt('save the list of connections', async () => {
      const superseded = [...this.#taken];
      this.#own.connections = connections.map(({ node, id, address }) => ({ node, id, address }));
      const saving = this.#repairingOnce(this.#own.saveConnections);
      this.#writer.holdUntil(saving);
      await saving;
      for (const origin of superseded) {
        if (!this.#taken.delete(origin)) continue;
        origin.connections = [];
        await origin.saveConnections();
      }
    });
  }

  /** The lists of the journals adopted since the last call. They stay on disk until the next `saveConnections`. */
  takeInheritedConnections(): Connection[] {
    const origins = this.#untaken;
    this.#untaken = [];
    for (const origin of origins) this.#taken.add(origin);
    return origins.flatMap((origin) => origin.connections);
  }

  /** Adopts the journals that earlier calls have seen dead for `deadFor` ms. Returns the slots that gained records. */
  async adopt({ deadFor }: { deadFor: number }): Promise<number[]> {
    if (this.#closing) return [];
    const announce = (slots: number[]) => this.#options.onAdopted?.(slots);
    try {
      return await this.#maintenance.run(async () => (this.#closing ? [] : this.#adopt(deadFor, announce)));
    } catch (cause) {
      if (this.#closing) return [];
      throw ioError('adopt a journal', this.#parent, cause);
    }
  }

  /** Reclaims space and frees expired values. It never rejects: a failure goes to `onProblem`. */
  async sweep(): Promise<void> {
    if (!this.#closing) await this.#sweep();
  }

  stats(): { writes: number; bytes: number; oldestAt: number | undefined } {
    let writes = 0;
    let bytes = 0;
    let oldestAt: number | undefined;
    for (const { backlog } of this.#origins) {
      writes += backlog.writes;
      bytes += backlog.bytes;
      const at = backlog.oldestAt();
      if (at !== undefined) oldestAt = Math.min(oldestAt ?? at, at);
    }
    return { writes, bytes, oldestAt };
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
    if (failure) throw ioError('close the journal', this.#home.path, failure);
  }

  #isEmpty(): boolean {
    return !this.#adopter.hasUnread && this.#origins.every((origin) => origin.isEmpty);
  }

  async #release(remove: boolean): Promise<void> {
    await Promise.all(this.#origins.map((origin) => origin.release()));
    try {
      if (remove) await this.#home.remove();
    } finally {
      await this.#home.leave();
    }
  }

  async #adopt(deadFor: number, announce?: (slots: number[]) => void): Promise<number[]> {
    const adopted = await this.#adopter.adopt(deadFor, (record) => {
      if (this.#closing) throw closedError();
      this.#options.onRecord(record);
    });
    for (const origin of adopted) {
      for (const twin of this.#origins) if (twin.id === origin.id) origin.dropSharedWith(twin);
      this.#origins.splice(-1, 0, origin);
      if (origin.connections.length > 0) this.#untaken.push(origin);
    }
    const slots = slotsOf(adopted);
    if (slots.length > 0) announce?.(slots);
    return slots;
  }

  #lastAcknowledged(origin: Origin): number {
    return origin === this.#own ? this.#writer.acknowledged : Number.POSITIVE_INFINITY;
  }

  #flush(): Promise<void> {
    return finishAll([this.#writer.flush(), this.#saveDrops()]);
  }

  #saveDrops(): Promise<void> {
    return this.#repairingOnce(() => finishAll(this.#origins.map(({ marks }) => marks.save())));
  }

  #saveDropsSoon(): void {
    if (this.#dropsQueued) return;
    this.#dropsQueued = true;
    const timer = setTimeout(() => {
      this.#dropsQueued = false;
      if (this.#closing) return;
      this.#saveDrops().catch((cause) => this.#reportBackground('save drop marks', cause));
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
      throw ioError(action, this.#home.path, cause);
    }
  }

  /** Once for each spell of failures, which ends with a sweep that succeeds. */
  #reportBackground(action: string, cause: unknown): void {
    if (!this.#backgroundFailing) this.#report(ioError(action, this.#home.path, cause));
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

function slotsOf(origins: Origin[]): number[] {
  return [...new Set(origins.flatMap(({ backlog }) => [...backlog.slots.keys()]))].sort((left, right) => left - right);
}
