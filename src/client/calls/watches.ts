import { Request } from '../../commands/request.js';
import { Session, SessionLease } from '../../connection/session.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';

interface Watch {
  readonly session: Session;
  /** WATCH commands that have not failed. */
  count: number;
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
  readonly #dedicated: Session | undefined;

  constructor(dedicated?: Session) {
    this.#dedicated = dedicated;
  }

  watch(request: Request): void {
    const { slot } = request;
    const watch = this.#bySlot.get(slot) ?? { session: this.#dedicated ?? new Session(), count: 0 };
    this.#bySlot.set(slot, watch);
    watch.count++;
    request.lease = new SessionLease(watch.session);
    onSettled(request, (failed) => {
      if (!failed) return;
      watch.session.watched(undefined);
      // The caller has its error, and a later transaction that knows nothing of it must not be aborted.
      if (--watch.count > 0 || this.#bySlot.get(slot) !== watch) return;
      this.#bySlot.delete(slot);
      this.#end(watch.session, true);
    });
  }

  /** A read after WATCH goes to the master: a stale value would let EXEC succeed on a change that came before. */
  keepFresh(request: Request): void {
    if (this.#bySlot.size !== 0 && !request.write && this.#bySlot.has(request.slot)) request.target = 'master';
  }

  /** Ties a transaction to the WATCH on its slot, if there is one. A transaction without keys takes any. */
  guard(transaction: Request, slot: number): void {
    const [watched = -1] = slot < 0 ? this.#bySlot.keys() : [slot];
    const watch = this.#bySlot.get(watched);
    if (!watch) return;
    this.#bySlot.delete(watched);
    transaction.lease = new SessionLease(watch.session, 'guarded');
    if (transaction.slot === -1) transaction.slot = watched;
    onSettled(transaction, (failed) => this.#end(watch.session, failed));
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
