import { now } from '../../time/clock.js';
import { setTimeout } from '../../time/timers.js';

/** How often clients that wait for another to replay a slot look again. */
const RETRY_MS = 50;
/** With no more records than this, the batch under way may be the slot's last. */
const LAST_STRETCH = 512;

/** One of the clients of a journal. */
export interface Contender {
  canReach(slot: number): boolean;
  /** How long it may take to notice that the slot's master is back, in ms. */
  patience(slot: number): number;
  /** The slots' backlog, or whose turn it is, has changed. */
  reconcile(slots: number[]): void;
}

/** Has the clients of one journal take turns at a slot: to replay it, and to rebuild one of its keys. */
export class SlotTurns {
  readonly #clients: ReadonlySet<Contender>;
  readonly #pending: (slot: number) => number;
  /** The client that wrote to the slot last. It replays if it can, so that its policy decides and its listeners hear. */
  readonly #writers = new Map<number, Contender>();
  readonly #replaying = new Map<number, Contender>();
  readonly #holding = new Map<number, Contender>();
  readonly #waiting = new Map<number, Map<Contender, (slot: number) => void>>();
  /** Since when a client has been leaving the slot's replay to its writer. */
  readonly #leftSince = new Map<number, number>();
  readonly #toRetry = new Set<number>();

  constructor(clients: ReadonlySet<Contender>, pending: (slot: number) => number) {
    this.#clients = clients;
    this.#pending = pending;
  }

  get isReplaying(): boolean {
    return this.#replaying.size > 0;
  }

  wrote(client: Contender, slot: number): void {
    this.#writers.set(slot, client);
  }

  /** A caller of this client waits for the replay, so it is not left to a writer that is cut off. */
  hurry(client: Contender, slot: number): void {
    if (this.#writers.get(slot)?.canReach(slot) === false) this.#writers.set(slot, client);
  }

  /** Whether another client has the slot. Waiting for its last batch is what lets the backlog end under any load. */
  isTaken(client: Contender, slot: number): boolean {
    if (this.#clients.size === 1) return false;
    if ((this.#holding.get(slot) ?? client) !== client) return true;
    return (this.#replaying.get(slot) ?? client) !== client && this.#pending(slot) <= LAST_STRETCH;
  }

  /** `resume` is called by the next `wake` of the slot. */
  wait(client: Contender, slot: number, resume: (slot: number) => void): void {
    this.#waiting.set(slot, (this.#waiting.get(slot) ?? new Map()).set(client, resume));
  }

  wake(slot: number): void {
    const waiting = this.#waiting.get(slot);
    this.#waiting.delete(slot);
    for (const resume of waiting?.values() ?? []) resume(slot);
  }

  hold(client: Contender, slot: number): () => void {
    this.#holding.set(slot, client);
    return () => {
      if (this.#holding.get(slot) === client) this.#holding.delete(slot);
      this.wake(slot);
    };
  }

  beginReplay(client: Contender, slot: number): boolean {
    if ((this.#replaying.get(slot) ?? client) !== client) return false;
    const writer = this.#writers.get(slot) ?? client;
    if (writer !== client) {
      const since = this.#leftSince.get(slot) ?? now();
      if (writer.canReach(slot) || now() - since < writer.patience(slot)) {
        this.#leftSince.set(slot, since);
        this.#retrySoon(slot);
        return false;
      }
      this.#writers.delete(slot);
    }
    this.#leftSince.delete(slot);
    this.#replaying.set(slot, client);
    return true;
  }

  endReplay(client: Contender, slot: number, failed: boolean): void {
    if (this.#replaying.get(slot) !== client) return;
    this.#replaying.delete(slot);
    const drained = this.#pending(slot) === 0;
    if (failed || drained) this.#writers.delete(slot);
    if (this.#clients.size === 1) return;
    for (const each of this.#clients) if (drained || each !== client) each.reconcile([slot]);
    this.wake(slot);
  }

  /** The client has closed, and is no longer one of `clients`. */
  forget(client: Contender): void {
    for (const waiting of this.#waiting.values()) waiting.delete(client);
    const slots = new Set<number>();
    for (const turns of [this.#writers, this.#replaying, this.#holding]) {
      for (const [slot, owner] of turns) if (owner === client && turns.delete(slot)) slots.add(slot);
    }
    for (const other of this.#clients) other.reconcile([...slots]);
    for (const slot of slots) this.wake(slot);
  }

  #retrySoon(slot: number): void {
    if (this.#toRetry.size === 0) setTimeout(() => this.#retry(), RETRY_MS).unref();
    this.#toRetry.add(slot);
  }

  #retry(): void {
    const slots = [...this.#toRetry];
    this.#toRetry.clear();
    for (const client of this.#clients) client.reconcile(slots);
  }
}
