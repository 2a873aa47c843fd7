import { closedError, ignore, type Lease, type Request, type Source } from '../commands/request.js';
import { isError, toError } from '../errors.js';
import { type Link, lose } from './link.js';
import type { Pool } from './pool.js';

/** One user's hold on a pooled connection. It follows its slot from node to node, and knows when a WATCH was lost. */
export class Session {
  /** Called when the session is interrupted or released. */
  onEnd: (() => void) | undefined;
  #link: Link | undefined;
  #pool: Pool | undefined;
  #waiting: [Pool, Request][] = [];
  #acquiring = false;
  #released = false;
  /** The link on which Redis confirmed a WATCH, until EXEC or UNWATCH. */
  #watchedOn: Source | undefined;
  #watchLost = false;

  /** The link that it holds, if that is from this pool. */
  linkFrom(pool: Pool): Link | undefined {
    return this.#pool === pool ? this.#link : undefined;
  }

  send(pool: Pool, request: Request): void {
    const link = this.#link;
    if (this.#released) {
      lose(request, closedError());
      return;
    }
    if (link && this.#pool === pool && !link.closed) {
      this.#sendOn(link, request);
      return;
    }
    this.#waiting.push([pool, request]);
    if (!this.#acquiring) void this.#acquire(pool);
  }

  async #acquire(pool: Pool): Promise<void> {
    this.#giveBack();
    this.#acquiring = true;
    const link = await pool.acquire().catch(toError);
    this.#acquiring = false;
    this.#pool = pool;
    if (!isError(link)) this.#link = link;
    for (const [target, request] of this.#waiting.splice(0)) {
      if (request.settled) lose(request, closedError());
      else if (target !== pool || this.#acquiring) this.send(target, request);
      else if (isError(link)) lose(request, link);
      else this.#sendOn(link, request);
    }
    if (this.#released) this.#giveBack();
  }

  #sendOn(link: Link, request: Request): void {
    if (request.lease?.use !== 'guarded') {
      link.send(request);
    } else if (this.#watchedOn === link && !this.#watchLost) {
      this.#watchedOn = undefined;
      link.send(request);
    } else {
      // The keys may have changed unseen, so answer as Redis does when they have.
      this.unwatch();
      request.carrier?.onReply(request, null, true, link);
    }
  }

  /** Notes how a WATCH ended: confirmed on a link, or not at all. */
  watched(link: Source | undefined): void {
    if (!link || (this.#watchedOn && this.#watchedOn !== link)) this.#watchLost = true;
    this.#watchedOn = link ?? this.#watchedOn;
  }

  unwatch(): void {
    if (this.#watchedOn && this.#watchedOn === this.#link) this.#link.call('unwatch').catch(ignore);
    this.unwatched();
  }

  /** Notes that Redis has confirmed an UNWATCH. */
  unwatched(): void {
    this.#watchedOn = undefined;
    this.#watchLost = false;
  }

  /** Cuts off a command that is still blocked, with its connection. */
  interrupt(): void {
    this.onEnd?.();
    if (this.#link?.inFlight) this.#link.close(closedError());
  }

  /** Ends the session. A command that is still blocked is cut off with its connection. */
  release(): void {
    this.#released = true;
    this.onEnd?.();
    for (const [, request] of this.#waiting.splice(0)) lose(request, closedError());
    this.#giveBack();
  }

  #giveBack(): void {
    const link = this.#link;
    const pool = this.#pool;
    this.#link = undefined;
    if (!link || !pool) return;
    if (link.inFlight > 0 && this.#released) {
      link.close(closedError());
      return;
    }
    if (this.#watchedOn !== link && link.inFlight === 0) {
      pool.release(link);
      return;
    }
    if (this.#watchedOn === link) this.#watchLost = true;
    // Its reply also shows that all before it has been answered.
    link.call('unwatch').then(
      () => pool.release(link),
      (error) => link.close(toError(error)),
    );
  }
}

export class SessionLease implements Lease {
  readonly session: Session;
  readonly use: Lease['use'];

  constructor(session: Session, use: Lease['use'] = 'plain') {
    this.session = session;
    this.use = use;
  }
}

export function sessionOf({ lease }: Request): Session | undefined {
  return lease instanceof SessionLease ? lease.session : undefined;
}
