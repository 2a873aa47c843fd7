import { isOutOfConnections } from '../commands/failure.js';
import { closedError } from '../commands/request.js';
import { FallbackError } from '../errors.js';
import { clearTimeout, setTimeout } from '../time/timers.js';
import type { Link } from './link.js';
import type { ConnectionSettings } from './settings.js';

interface Waiter {
  resolve(link: Link | Promise<Link>): void;
  reject(error: Error): void;
  timer: NodeJS.Timeout;
}

const IDLE_LIFETIME = 30_000;

export function outOfConnectionsError(node: string, cause: unknown): FallbackError {
  const message =
    `${node} takes no more connections (ERR max number of clients reached). ` +
    'Raise maxclients on the server, or close connections to it.';
  return new FallbackError('SLOT_UNAVAILABLE', message, { cause, node });
}

/** A node's connections for WATCH, blocking commands and dedicated handles. */
export class Pool {
  readonly #address: string;
  readonly #openLink: () => Promise<Link>;
  readonly #settings: ConnectionSettings;
  readonly #lent = new Set<Link>();
  /** With the time that each has been idle. */
  readonly #idle = new Map<Link, number>();
  readonly #waiters = new Set<Waiter>();
  #opening = 0;

  constructor(address: string, openLink: () => Promise<Link>, settings: ConnectionSettings) {
    this.#address = address;
    this.#openLink = openLink;
    this.#settings = settings;
  }

  get lent(): number {
    return this.#lent.size;
  }

  acquire(): Promise<Link> {
    const available = this.#take();
    if (available) return available;
    const { dedicatedConnections, dedicatedWait } = this.#settings;
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiters.delete(waiter);
        const node = this.#address;
        const message =
          `All ${dedicatedConnections} dedicated connections to ${node} stayed in use for ${dedicatedWait} ms. ` +
          'Close handles when done with them, or raise limits.dedicatedConnections.';
        reject(new FallbackError('TIMEOUT', message, { node }));
      }, dedicatedWait);
      const waiter = { resolve, reject, timer };
      this.#waiters.add(waiter);
    });
  }

  #take(): Promise<Link> | undefined {
    const [link] = this.#idle.keys();
    if (link) {
      this.#idle.delete(link);
      this.#lent.add(link);
      return Promise.resolve(link);
    }
    return this.#lent.size + this.#opening < this.#settings.dedicatedConnections ? this.#open() : undefined;
  }

  async #open(): Promise<Link> {
    this.#opening++;
    try {
      const link = await this.#openLink();
      if (!link.closed) this.#lent.add(link);
      return link;
    } catch (error) {
      throw isOutOfConnections(error) ? outOfConnectionsError(this.#address, error) : error;
    } finally {
      this.#opening--;
      this.#serveWaiter();
    }
  }

  /** The link must be idle and watch nothing. */
  release(link: Link): void {
    if (!this.#lent.delete(link)) return;
    this.#idle.set(link, 0);
    this.#serveWaiter();
  }

  /** The link has closed. */
  forget(link: Link): void {
    this.#idle.delete(link);
    if (this.#lent.delete(link)) this.#serveWaiter();
  }

  #serveWaiter(): void {
    const [waiter] = this.#waiters;
    const link = waiter && this.#take();
    if (!waiter || !link) return;
    this.#waiters.delete(waiter);
    clearTimeout(waiter.timer);
    waiter.resolve(link);
  }

  failWaiters(cause: Error): void {
    for (const { timer, reject } of this.#waiters) {
      clearTimeout(timer);
      reject(cause);
    }
    this.#waiters.clear();
  }

  beat(elapsed: number): void {
    for (const [link, idle] of this.#idle) {
      if (idle > IDLE_LIFETIME) link.close(closedError());
      else this.#idle.set(link, idle + elapsed);
    }
  }
}
