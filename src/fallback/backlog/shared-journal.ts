import fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { toError } from '../../errors.js';
import { Journal } from '../../journal/journal.js';
import { now } from '../../time/clock.js';
import type { FallbackSettings } from '../settings.js';
import { AdoptedTimes } from './adopted-times.js';
import { Lifetimes } from './lifetimes.js';
import { SharedFences } from './shared-fences.js';
import { type Contender, SlotTurns } from './slot-turns.js';

/** A process that restarts within this time gets its own journal back, and so reads its own writes. */
const ADOPTION_GRACE = 2000;
/** Every client asks for upkeep once a second, and one of them gets it. */
const UPKEEP_SPACING = 900;
/** An idle journal checks its folder once in this many rounds of upkeep. */
const ROUNDS_PER_CHECK = 5;

/** One of the clients of a journal. */
export interface Sharer extends Contender {
  /** Records have appeared other than by an append. */
  onAdopted(slots: number[]): void;
  /** The journal's `fault` has changed. */
  onFault(): void;
  report(error: Error): void;
}

/** One folder may go by several paths, and may not exist yet. */
function realPath(path: string): string {
  try {
    return fs.realpathSync.native(path);
  } catch {
    return dirname(path) === path ? path : join(realPath(dirname(path)), basename(path));
  }
}

/** The one journal of all this process's clients that have the same folder and name. */
export class SharedJournal<Client extends Sharer> {
  readonly clients = new Set<Client>();
  readonly lifetimes = new Lifetimes();
  readonly times = new AdoptedTimes();
  readonly turns = new SlotTurns(this.clients, (slot) => this.journal?.pending(slot) ?? 0);
  journal: Journal | undefined;
  fences: SharedFences | undefined;
  /** The time of the newest record, in µs. */
  lastAt = 0;
  /** Settles once the last client has left and the journal is closed. */
  closed: Promise<void> | undefined;
  closedBy: Client | undefined;
  readonly #after: Promise<unknown> | undefined;
  readonly #onClosed: () => void;
  #opening: Promise<Journal> | undefined;
  #lastUpkeep = 0;
  #rounds = 0;
  #inUpkeep = false;

  /** `after` is the closing of the one before, whose journal this one is to adopt. */
  constructor(after: Promise<unknown> | undefined, onClosed: () => void) {
    this.#onClosed = onClosed;
    this.#after = after?.catch(() => {});
  }

  /** Opens the journal unless another client has. After a failure, the next call tries again. */
  async open(settings: FallbackSettings, target: string[]): Promise<Journal> {
    this.#opening ??= this.#open(settings, target).catch((error) => {
      this.#opening = undefined;
      throw error;
    });
    const journal = await this.#opening;
    journal.tighten(settings);
    return journal;
  }

  async #open(settings: FallbackSettings, target: string[]): Promise<Journal> {
    const { lifetimes, times } = this;
    await this.#after;
    const journal = await Journal.open({
      ...settings,
      target,
      onProblem: (error) => this.#report(error),
      onFault: () => {
        for (const client of this.clients) client.onFault();
      },
      onNewest: (record) => times.adopt(record),
      onRecord: (record) => lifetimes.note(times.onOurClock(record), record.origin),
      isExpired: (record, index) => lifetimes.deadlineOf(times.onOurClock(record), index) < now(),
      onAdopted: (slots) => {
        this.fences?.inherit();
        for (const client of this.clients) client.onAdopted(slots);
        for (const slot of slots) this.turns.wake(slot);
      },
    });
    this.journal = journal;
    this.fences = new SharedFences(journal, (error) => this.#report(error));
    return journal;
  }

  /** Reclaims space, checks the folder and adopts dead journals. Never rejects. */
  async keepUp(resyncing: boolean): Promise<void> {
    const { journal } = this;
    if (!journal || journal.whenRead() || this.#inUpkeep || now() - this.#lastUpkeep < UPKEEP_SPACING) return;
    this.#inUpkeep = true;
    this.#lastUpkeep = now();
    const checks = this.#rounds++ % ROUNDS_PER_CHECK === 0 || journal.fault !== undefined;
    // Compacting what a replay is about to drop would only slow it down.
    const sweeps = (checks || journal.hasFiles) && !resyncing && !this.turns.isReplaying;
    try {
      if (sweeps) await journal.sweep();
      if (sweeps && checks) await journal.probe();
      await journal.adopt({ deadFor: ADOPTION_GRACE, wants: (slots) => this.#canReplayAny(slots) });
      this.fences?.inherit();
    } catch (error) {
      this.#report(toError(error));
    }
    this.#inUpkeep = false;
  }

  /** A journal that we could only hold is better left to its process's successor, which then reads its own writes. */
  #canReplayAny(slots: number[]): boolean {
    const clients = [...this.clients];
    return slots.length === 0 || slots.some((slot) => clients.some((client) => client.canReach(slot)));
  }

  /** Rejects if what is pending could not be made durable. */
  async leave(client: Client): Promise<void> {
    if (!this.clients.delete(client)) return;
    this.turns.forget(client);
    if (this.clients.size > 0) return this.#flush();
    this.closedBy = client;
    this.closed = this.#close().finally(this.#onClosed);
    return this.closed;
  }

  async #flush(): Promise<void> {
    // The last client to leave flushes as it closes, and may do so before this has finished.
    await this.journal?.flush().catch((error) => this.closed ?? Promise.reject(error));
  }

  async #close(): Promise<void> {
    await this.#opening?.catch(() => {});
    await this.fences?.saved;
    await this.journal?.close();
  }

  #report(error: Error): void {
    for (const client of this.clients) client.report(error);
  }
}

/** The shared journals of this process, by folder and name. */
export class SharedJournals<Client extends Sharer> {
  readonly #journals = new Map<string, SharedJournal<Client>>();

  join(client: Client, { dir, name }: FallbackSettings): SharedJournal<Client> {
    const key = JSON.stringify([realPath(resolve(dir)), name]);
    const known = this.#journals.get(key);
    const forget = (): void => {
      if (this.#journals.get(key) === shared) this.#journals.delete(key);
    };
    const shared = known && !known.closed ? known : new SharedJournal<Client>(known?.closed, forget);
    this.#journals.set(key, shared);
    shared.clients.add(client);
    return shared;
  }
}
