import { isIP } from 'node:net';
import type { RedisOptions } from 'ioredis';
import type { Bytes } from '../commands/bytes.js';
import { isConfigurationFault, isSilence, networkError } from '../commands/failure.js';
import { isReplyError, type Reply } from '../commands/reply.js';
import { closedError, ignore } from '../commands/request.js';
import { FallbackError, toError } from '../errors.js';
import { clearTimeout, setTimeout } from '../time/timers.js';
import type { Dialer } from './dialing/dialer.js';
import { takeSocket } from './dialing/ioredis-internals.js';
import type { Fences } from './fences.js';
import { greet } from './handshake.js';
import { Link, notRedisError, type Peer } from './link.js';
import type { Address, ConnectionSettings } from './settings.js';

export interface OpenerContext {
  readonly settings: ConnectionSettings;
  readonly dialer: Dialer;
  readonly fences: Fences;
}

/** With these, ioredis opens a connection without sending anything but AUTH. */
const PLAIN_OPENING: RedisOptions = {
  protocol: 2,
  db: 0,
  disableClientInfo: true,
  connectionName: '',
  readOnly: false,
};

const FAREWELL_WAIT = 20;

function isHangUp(error: Error): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return code === 'ECONNRESET' || code === 'EPIPE' || (!code && error.message === 'Connection is closed.');
}

/** Opens the links to one server, and tells a server that dislikes our opening words from one that is going down. */
export class LinkOpener {
  /** Those that are open, or in their handshake. */
  readonly links = new Set<Link>();
  /** While it is set, every dial fails with it. */
  refusal: Error | undefined;
  /** Where a demoted server said that its primary is. It holds for as long as it can be reached. */
  primary: Address | undefined;
  /** The server has failed twice on optional commands, each time just after it answered a plain one. */
  dataOnly = false;

  readonly #peer: Peer & Address;
  readonly #context: OpenerContext;
  #everOpened = false;
  #moves = 0;
  /** The last greeting had no answer at all. The server may ignore even PING. */
  #wasSilent = false;

  constructor(peer: Peer & Address, context: OpenerContext) {
    this.#peer = peer;
    this.#context = context;
  }

  /** The address now leads to another server, so dials that are under way start again. */
  moved(): void {
    this.#moves++;
  }

  /** With `evenIfBusy`, a server that runs a long script gives a link with no greeting, good only for SCRIPT KILL. */
  async open(evenIfBusy = false): Promise<Link> {
    const { fences, settings } = this.#context;
    for (let failures = 0; ; failures++) {
      const link = await this.dial().catch(async (error) => Promise.reject(await this.#explain(toError(error))));
      let answered = failures === 0 && link.silence.everHeard;
      try {
        if (failures > 0) {
          await link.roundTrip(true);
          answered = true;
        }
        if (failures > 1) this.dataOnly = true;
        link.dataOnly = this.dataOnly;
        // A proxy that hangs up on the greeting may not even answer what came before it.
        const alive = link.roundTrip(this.dataOnly || this.#wasSilent).then(() => {
          answered = true;
        });
        await Promise.all([greet(link, fences, settings.standalone), alive]);
        this.#wasSilent = false;
        return link;
      } catch (thrown) {
        const error = toError(thrown);
        if (evenIfBusy && error.message.startsWith('BUSY ') && !link.closed) return link;
        link.close(error);
        this.#wasSilent = isSilence(error) && !answered;
        const disliked = isHangUp(error) ? answered || failures === 0 : isSilence(error) && answered;
        if (!disliked || this.dataOnly) throw error;
      }
    }
  }

  /**
   * Runs an optional command on a connection of its own. If the server ignored it on one that callers share, they
   * would get each other's replies.
   */
  async askAside(name: string, ...args: Bytes[]): Promise<Reply> {
    const link = await this.dial();
    link.dataOnly = this.dataOnly;
    return link.call(name, ...args).finally(() => link.close(closedError()));
  }

  /** Opens a link that has had only ioredis's handshake. */
  async dial(overrides?: RedisOptions, onConnect?: () => void): Promise<Link> {
    const { dialer, settings } = this.#context;
    const moves = this.#moves;
    if (this.refusal) throw this.refusal;
    const connection = await dialer
      .open(this.#peer, { ...this.#primaryOptions(), ...overrides, onConnect })
      .catch((error) => {
        this.primary = undefined;
        throw error;
      });
    const { socket, protocol } = takeSocket(connection);
    const { replyMapping, stringNumbers = false } = settings.connection;
    const link = new Link(socket, { resp3: protocol === 3 && replyMapping === 'resp3', stringNumbers }, this.#peer);
    if (this.refusal || moves !== this.#moves) {
      link.close(networkError('ECONNRESET', 'The connection was replaced'));
      return this.dial(overrides, onConnect);
    }
    if (!overrides) {
      dialer.protocol = protocol;
      this.#everOpened = true;
    }
    this.links.add(link);
    return link;
  }

  #primaryOptions(): RedisOptions | undefined {
    const { tls, host = '' } = this.#context.settings.connection;
    if (!this.primary || typeof tls !== 'object' || isIP(host)) return this.primary;
    return { ...this.primary, tls: { servername: host, ...tls } };
  }

  /** Looks for a mistake in the set-up behind a failed dial. */
  async #explain(error: Error): Promise<Error> {
    const node = this.#peer.address;
    if (/^(Protocol error, got|Unknown RESP type)/.test(error.message)) {
      return notRedisError(node, new Error('its first answer could not be read'));
    }
    if (isConfigurationFault(error) || !isHangUp(error)) return error;
    const farewell = await this.#hearFarewell();
    if (farewell || this.#everOpened) return farewell ?? error;
    // A server that is coming up, going down or slow must not pass for this, so a second hang-up lies between two answers.
    if (await this.#failureWith(PLAIN_OPENING)) return error;
    const again = await this.#failureWith({});
    if (!again || !isHangUp(again) || (await this.#failureWith(PLAIN_OPENING))) return error;
    const message =
      `${node} answers commands, but hangs up on those that open a connection. A proxy such as twemproxy needs ` +
      'protocol: 2 and disableClientInfo: true, and takes no db or connectionName.';
    return new FallbackError('INVALID_OPTION', message, { cause: error, node });
  }

  /** A server at `maxclients` says so and hangs up at once. Whoever writes to it first may never read that. */
  async #hearFarewell(): Promise<Error | undefined> {
    const link = await this.dial({ ...PLAIN_OPENING, username: undefined, password: undefined }).catch(ignore);
    if (!link) return undefined;
    const cause = await new Promise<Error>((resolve) => {
      const timer = setTimeout(() => link.close(closedError()), FAREWELL_WAIT);
      link.onClosed = (cause) => {
        clearTimeout(timer);
        resolve(cause);
      };
    });
    return isReplyError(cause) ? cause : undefined;
  }

  /** Why a connection that is opened with these options gets no answer, if it does not. */
  async #failureWith(overrides: RedisOptions): Promise<Error | undefined> {
    try {
      const link = await this.dial(overrides);
      await link.roundTrip(true).finally(() => link.close(closedError()));
      return undefined;
    } catch (error) {
      return toError(error);
    }
  }
}
