import type { Bytes } from '../../commands/bytes.js';
import { Request } from '../../commands/request.js';
import { Session, SessionLease } from '../../connection/session.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { now } from '../../time/clock.js';
import { queueMicrotask } from '../../time/timers.js';

/** A caller that gives up after a failed WATCH never says so, and its keys must not pile up. */
const MAX_UNGUARDED = 10_000;

interface Watch {
  readonly session: Session;
  /** WATCH commands that have not failed. */
  count: number;
  readonly keys: Set<Bytes>;
  /** The code that made the latest of them is still running. */
  justMade: boolean;
  /** Reads that belong to them: those of their keys, and any that came straight after. */
  calls: number;
}

/** Runs a task when the request settles, just before its caller hears. */
export function onSettled(request: Request, task: (failed: boolean) => void): void {
  const { resolve, reject } = request;
  request.resolve = (value) => {
    task(false);
    resolve(value);
  };
  request.reject = (error) => {
    task(true);
    reject(error);
  };
}

/**
 * The WATCH commands of one client or handle. Each slot's run on a connection apart from the shared link, where any
 * other transaction would end them.
 */
export class Watches {
  readonly #bySlot = new Map<number, Watch>();
  /** When a key's WATCH failed, if its transaction has not come yet. */
  readonly #unguarded = new Map<Bytes, number>();
  readonly #dedicated: Session | undefined;

  constructor(dedicated?: Session) {
    this.#dedicated = dedicated;
  }

  watch(request: Request): void {
    const { slot } = request;
    const watch = this.#bySlot.get(slot) ?? {
      session: this.#dedicated ?? new Session(),
      count: 0,
      keys: new Set(),
      justMade: true,
      calls: 0,
    };
    this.#bySlot.set(slot, watch);
    watch.count++;
    request.lease = new SessionLease(watch.session);
    for (const key of request.keys) {
      watch.keys.add(key);
      this.#unguarded.delete(key);
    }
    watch.justMade = true;
    queueMicrotask(() => {
      watch.justMade = false;
    });
    const { calls } = watch;
    onSettled(request, (failed) => {
      if (!failed) return;
      watch.session.watched(undefined);
      // By then every call that did not wait for the WATCH has been made, and none that did.
      queueMicrotask(() => {
        if (--watch.count > 0 || watch.calls !== calls || this.#bySlot.get(slot) !== watch) return;
        // The caller has its error, and a later transaction on other keys must not be aborted.
        this.#bySlot.delete(slot);
        this.#end(watch.session, true);
        this.#noteUnguarded(request.keys);
      });
    });
  }

  #noteUnguarded(keys: Bytes[]): void {
    for (const key of keys) this.#unguarded.set(key, now());
    for (const oldest of this.#unguarded.keys()) {
      if (this.#unguarded.size <= MAX_UNGUARDED) break;
      this.#unguarded.delete(oldest);
    }
  }

  /** A read after WATCH goes to the master: a stale value would let EXEC succeed on a change that came before. */
  keepFresh(request: Request): void {
    const watch = this.#bySlot.size === 0 || request.write ? undefined : this.#bySlot.get(request.slot);
    if (!watch) return;
    request.target = 'master';
    const belongs = watch.justMade || request.keys.some((key) => watch.keys.has(key));
    if (belongs && request.spec.name !== 'watch') watch.calls++;
  }

  /** Ties a transaction to the WATCH on its slot, if there is one. A transaction without keys takes any. */
  guard(transaction: Request, slot: number, dispatcher: Dispatcher): void {
    const [watched = -1] = slot < 0 ? this.#bySlot.keys() : [slot];
    const lost = this.#unguarded.size > 0 && this.#lostItsWatch(transaction, slot, dispatcher);
    const session = this.#bySlot.get(watched)?.session ?? (lost ? (this.#dedicated ?? new Session()) : undefined);
    if (!session) return;
    if (lost) session.watched(undefined);
    this.#bySlot.delete(watched);
    transaction.lease = new SessionLease(session, 'guarded');
    if (transaction.slot === -1) transaction.slot = watched;
    onSettled(transaction, (failed) => this.#end(session, failed));
  }

  /** Whether a WATCH of one of its keys was refused in the outage that is still going on. */
  #lostItsWatch({ keys }: Request, slot: number, dispatcher: Dispatcher): boolean {
    const since = dispatcher.diverted[slot] ? dispatcher.fallback?.states.degradedAt[slot] : undefined;
    const lost = since !== undefined && keys.some((key) => (this.#unguarded.get(key) ?? 0) >= since);
    for (const key of keys) this.#unguarded.delete(key);
    return lost;
  }

  /** UNWATCH travels behind the WATCH commands that it ends. It cannot fail: a lost connection watches nothing. */
  unwatch(dispatcher: Dispatcher): void {
    for (const [slot, { session }] of this.#bySlot) {
      const request = Request.internal('unwatch', [], slot);
      request.lease = new SessionLease(session);
      onSettled(request, (failed) => {
        if (!failed) session.unwatched();
        this.#end(session, failed);
      });
      dispatcher.submit(request);
    }
    this.#bySlot.clear();
    this.#unguarded.clear();
  }

  #end(session: Session, failed: boolean): void {
    if (session !== this.#dedicated) session.release();
    else if (failed) session.unwatch();
  }

  close(): void {
    for (const { session } of this.#bySlot.values()) session.release();
    this.#bySlot.clear();
    this.#dedicated?.release();
  }
}
