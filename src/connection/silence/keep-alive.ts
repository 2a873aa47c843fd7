import { ignore } from '../../commands/request.js';
import { now } from '../../time/clock.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import type { Link } from '../link.js';
import type { Pool } from '../pool.js';

/** Well below the idle timeouts of load balancers and firewalls, in ms. */
const IDLE_PING = 3000;

/** Pings a node's idle links, so that nothing on the way drops them, and no caller is the first to meet a dead one. */
export class KeepAlive {
  readonly #links: Set<Link>;
  readonly #pool: Pool;
  readonly #timeout: number;
  readonly #shared: () => Link | undefined;
  #timer: NodeJS.Timeout | undefined;
  #period = 0;
  #stopped = false;

  constructor(links: Set<Link>, pool: Pool, timeout: number, shared: () => Link | undefined) {
    this.#links = links;
    this.#pool = pool;
    this.#timeout = timeout;
    this.#shared = shared;
  }

  /** Blocked commands and tracked keys depend on the node while asking it nothing, so its silence must show at once. */
  get #reliedOn(): boolean {
    for (const link of this.#links) if (link.tracking) return true;
    return this.#pool.lent > 0;
  }

  /** Call it when a link has opened or come to be relied on. */
  review(): void {
    const period = Math.min(this.#reliedOn ? this.#timeout / 4 : 3 * this.#timeout, IDLE_PING);
    if (this.#stopped || (this.#timer && period >= this.#period)) return;
    clearTimeout(this.#timer);
    this.#period = period;
    this.#timer = setTimeout(() => this.#ping(), period);
  }

  #ping(): void {
    this.#timer = undefined;
    this.#pool.beat(this.#period);
    const urgent = this.#reliedOn ? this.#shared() : undefined;
    for (const link of this.#links) {
      const due = link === urgent || now() - link.sentAt > Math.min(3 * this.#timeout, IDLE_PING) / 2;
      if (due && link.greeting && link.inFlight === 0) link.roundTrip().catch(ignore);
    }
    if (this.#links.size > 0) this.review();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }
}
