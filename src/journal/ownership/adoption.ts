import { closedError, ioError } from '../disk.js';
import type { JournalRecord } from '../format/record.js';
import { Estimate, lastRecord, skimOrigin } from '../format/skim.js';
import { deferred, type Serial } from '../scheduling.js';
import type { Origin, Surroundings } from '../store/origin.js';
import { type Pending, slotsOf } from '../store/pending.js';
import { Claims } from './claims.js';
import { type AdoptionTerms, DeadJournals } from './dead-journals.js';
import { InheritedLists } from './inherited-lists.js';

/** More than this is indexed in the background, so that a start does not wait for it. */
const MAX_BYTES_READ_AT_START = 1024 * 1024;

export interface AdoptionListener {
  /** Sees the newest record of each journal being adopted, before `onRecord` sees the first. */
  onNewest?(record: JournalRecord): void;
  /** Sees each record of a journal being adopted, in backlog order, before any of them is in the index. */
  onRecord(record: JournalRecord): void;
  /** Called in the step in which adopted records enter the index, unless the start has waited for that. */
  onAdopted?(slots: number[]): void;
  /** Hears when the journal's `fault` has changed. */
  onFault?(): void;
}

export interface AdoptionParts extends Surroundings {
  own: Origin;
  pending: Pending;
  maintenance: Serial;
  listener: AdoptionListener;
  isStopped(): boolean;
}

/** Adopts dead journals: finds them, claims their folders, and puts their records in the index before our own. */
export class Adoption {
  readonly connections = new InheritedLists();
  /** Set while what the start adopted is being indexed. Never rejects. */
  reading: Promise<void> | undefined;
  /** Why the last attempt failed. The next one reads again what that one had claimed. */
  fault: Error | undefined;
  readonly #parts: AdoptionParts;
  readonly #deadJournals: DeadJournals;
  readonly #claims: Claims;

  constructor(parts: AdoptionParts) {
    this.#parts = parts;
    this.#deadJournals = new DeadJournals(parts.own.folder, parts);
    this.#claims = new Claims(parts.own, parts);
  }

  /** True while our folder has journals that the index does not show. */
  get isUnfinished(): boolean {
    return this.#claims.hasUnread;
  }

  /** Adopts every dead journal. Resolves when their connections and their slots are known. */
  async atStart(): Promise<void> {
    const { pending, maintenance, isStopped } = this.#parts;
    const [skimmed, read] = [deferred(), deferred()];
    const adopting = maintenance.run(() =>
      this.#adopt({ deadFor: 0 }, async (origins) => {
        this.connections.add(origins);
        if (sizeOf(origins) > MAX_BYTES_READ_AT_START) {
          for (const origin of origins) await skimOrigin(pending.unread, origin);
          this.reading = read.promise;
          skimmed.finish();
        }
        await this.#index(origins);
        pending.add(origins);
        this.#endReading();
      }),
    );
    const onFailure = (cause: unknown): void => {
      // Once stopped, the estimate stays, for whoever asks what was left.
      if (!this.reading || isStopped()) return;
      this.#note(cause);
      this.#endReading();
    };
    adopting.catch(onFailure).finally(read.finish);
    await Promise.race([adopting, skimmed.promise]);
  }

  /** Adopts the journals that meet the terms, and returns the slots that gained records. */
  async whileRunning(terms: AdoptionTerms): Promise<number[]> {
    const { pending, maintenance, listener, isStopped } = this.#parts;
    let slots: number[] = [];
    const read = async (origins: Origin[]): Promise<void> => {
      await this.#index(origins);
      this.connections.add(origins);
      pending.add(origins);
      slots = slotsOf(origins);
      if (slots.length > 0) listener.onAdopted?.(slots);
    };
    try {
      await maintenance.run(async () => (isStopped() ? undefined : this.#adopt(terms, read)));
      if (this.fault) this.#note(undefined);
    } catch (cause) {
      if (!isStopped()) throw this.#note(cause);
    }
    return slots;
  }

  async #adopt(terms: AdoptionTerms, read: (origins: Origin[]) => Promise<void>): Promise<void> {
    for (const journal of await this.#deadJournals.find(terms)) await this.#claims.claim(journal);
    if (this.#claims.hasUnread) await this.#claims.open(read);
  }

  async #index(origins: Origin[]): Promise<void> {
    const { listener, isStopped } = this.#parts;
    for (const origin of origins) {
      const newest = await lastRecord(origin.segments);
      if (newest) listener.onNewest?.(newest);
      await origin.load((record) => {
        if (isStopped()) throw closedError();
        listener.onRecord(record);
      });
    }
  }

  #endReading(): void {
    const { pending, listener } = this.#parts;
    if (!this.reading) return;
    const slots = pending.slots();
    pending.unread = new Estimate();
    this.reading = undefined;
    listener.onAdopted?.(slots);
  }

  #note(cause: unknown): Error | undefined {
    this.fault = cause === undefined ? undefined : ioError('adopt a journal', this.#parts.parent, cause);
    this.#parts.listener.onFault?.();
    return this.fault;
  }
}

function sizeOf(origins: Origin[]): number {
  return origins.flatMap(({ segments }) => segments).reduce((total, { size }) => total + size, 0);
}
