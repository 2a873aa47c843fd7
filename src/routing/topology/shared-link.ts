import { isConfigurationFault, isSilence, networkError } from '../../commands/failure.js';
import { closedError, type Request } from '../../commands/request.js';
import { type Link, lose } from '../../connection/link.js';
import { toError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { clearTimeout, setTimeout, sleep } from '../../time/timers.js';
import { queueFullError } from '../errors.js';
import type { RoutingSettings } from '../settings.js';

/** An open link, and why its server serves nothing on it, if it does not. */
export interface Prepared {
  link: Link;
  refusal: Error | undefined;
}

interface Owner {
  prepare(): Promise<Prepared>;
  isDown(): boolean;
  onDown(cause: Error): void;
  onConnected(): void;
}

/** A link that closes sooner than this is not reopened until something needs it, or the next check. */
const STABLE_AFTER = 1000;

/** The one link that a node's ordinary requests share, and the requests that wait while it is opened or replaced. */
export class SharedLink {
  link: Link | undefined;
  readonly #address: string;
  readonly #settings: RoutingSettings;
  readonly #owner: Owner;
  readonly #waiting: Request[] = [];
  #openedAt = 0;
  #opening: Promise<Link> | undefined;
  #connecting: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(address: string, settings: RoutingSettings, owner: Owner) {
    this.#address = address;
    this.#settings = settings;
    this.#owner = owner;
  }

  get waiting(): number {
    return this.#waiting.length;
  }

  get connecting(): boolean {
    return this.link === undefined && this.#connecting !== undefined;
  }

  send(request: Request): void {
    const { link } = this;
    const { queuedCommands } = this.#settings;
    if ((link ? link.inFlight : this.#waiting.length) >= queuedCommands) {
      lose(request, queueFullError(this.#address, queuedCommands));
    } else if (link) {
      link.send(request);
    } else {
      this.#waiting.push(request);
      void this.connect();
    }
  }

  /** Opens the link with a few quick tries. Never rejects. */
  connect(after?: Promise<unknown>): Promise<void> {
    if (!this.link) this.#connecting ??= this.#keepTrying(after);
    return this.#connecting ?? Promise.resolve();
  }

  async #keepTrying(after?: Promise<unknown>): Promise<void> {
    await after;
    let failure: Error | undefined;
    for (let retries = 0; !this.link && !failure; retries++) {
      try {
        await this.open();
      } catch (thrown) {
        const error = toError(thrown);
        const hopeless = isSilence(error) || this.#owner.isDown() || isConfigurationFault(error);
        if (hopeless || retries >= this.#settings.maxRetries) failure = error;
        else await sleep(retries * 5);
      }
    }
    this.#connecting = undefined;
    if (failure) this.#owner.onDown(failure);
    else this.#owner.onConnected();
  }

  /** One try. The link gets the waiting requests. */
  open(): Promise<Link> {
    this.#opening ??= this.#open().finally(() => {
      this.#opening = undefined;
    });
    return this.#opening;
  }

  async #open(): Promise<Link> {
    const { link, refusal } = await this.#owner.prepare();
    if (link.closed) throw refusal ?? networkError('ECONNRESET', 'The server closed the connection');
    this.link = link;
    this.#openedAt = now();
    if (refusal) this.#owner.onDown(refusal);
    for (const request of this.#waiting.splice(0)) {
      // It may have timed out while it waited, and a rejected write must never be applied.
      if (request.settled) lose(request, closedError());
      else link.send(request);
    }
    return link;
  }

  /** Replaces the link once it has answered all that it was sent, so that nothing is overtaken. */
  recycle(): void {
    if (this.link && !this.#connecting) void this.connect(this.retire());
  }

  /** Sends nothing more on the link. Resolves when it has closed. */
  retire(): Promise<void> | undefined {
    const { link } = this;
    this.link = undefined;
    return link?.retire();
  }

  handBack(cause: Error): void {
    for (const request of this.#waiting.splice(0)) lose(request, cause);
  }

  /** Reconnecting is how an idle connection that the server closed is told from a server that died. */
  onClose(link: Link, reconnect: boolean): void {
    if (link !== this.link) return;
    this.link = undefined;
    this.stop();
    const delay = now() - this.#openedAt < STABLE_AFTER ? this.#settings.checkInterval : 0;
    if (reconnect) this.#timer = setTimeout(() => this.#owner.isDown() || this.connect(), delay);
  }

  stop(): void {
    clearTimeout(this.#timer);
  }
}
