import { setMaxListeners } from 'node:events';
import type { ConnectionOptions } from 'node:tls';
import { type Command, Redis, type RedisOptions } from 'ioredis';
import { isConfigurationFault, isOutOfConnections, isSilence, networkError } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { closedError, ignore } from '../../commands/request.js';
import { toError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { within } from '../../time/stopwatch.js';
import { type Address, formatAddress } from '../settings.js';
import { DirectConnector } from './direct-connector.js';
import { destroyConnection, useRealTicks } from './ioredis-internals.js';
import { findMissingTls, findNeedlessTls, findRefusedCertificate } from './tls-faults.js';

/** ioredis opens the connection and shakes hands. Retrying, queueing, timing out and Sentinel are ours. */
const HANDSHAKE_ONLY: RedisOptions = {
  lazyConnect: true,
  enableReadyCheck: false,
  enableOfflineQueue: true,
  enableAutoPipelining: false,
  autoResendUnfulfilledCommands: false,
  retryStrategy: null,
  reconnectOnError: null,
  sentinelRetryStrategy: () => null,
  maintNotifications: 'disabled',
  connectTimeout: 0,
  commandTimeout: undefined,
  socketTimeout: undefined,
  himportFieldsets: undefined,
  keyPrefix: '',
  monitor: false,
};

/** ioredis's default `connectTimeout`. */
const LONGEST_OPENING = 10_000;

export interface OpenOptions extends RedisOptions {
  /** Called when the connection stands, with its TLS, and Redis's handshake begins. */
  onConnect?: () => void;
}

async function shakeHands(connection: Redis, mustAnswer: boolean): Promise<void> {
  await connection.connect();
  // ioredis 5 says that it is ready while AUTH and SELECT are still unanswered.
  const last = connection.commandQueue.peekBack()?.command as Command | undefined;
  await last?.promise.catch(ignore);
  // Some options leave the handshake nothing to say, and then a mistake in the TLS set-up would not show.
  if (mustAnswer && connection.stream.bytesRead === 0) {
    // A key, because some proxies hang up on anything else.
    await connection.exists('__rcf:probe').catch((error) => {
      if (!isReplyError(error) || isConfigurationFault(error) || isOutOfConnections(error)) throw error;
    });
  }
  if (connection.status !== 'ready') throw networkError('ECONNRESET', 'The server closed the connection');
}

/** Opens connections to servers of one kind, and tells a mistake in the set-up from an outage. */
export class Opener {
  readonly #connectTimeout: number;
  readonly #opening = new Set<Redis>();
  readonly #closing = new AbortController();
  /** By address: how long it takes to open, where that is over the limit. */
  readonly #slow = new Map<string, number>();
  /** The addresses for which that is being found out. */
  readonly #timing = new Set<string>();
  #everOpened = false;

  constructor(connectTimeout: number) {
    this.#connectTimeout = connectTimeout;
    setMaxListeners(0, this.#closing.signal);
  }

  get #closed(): boolean {
    return this.#closing.signal.aborted;
  }

  /** Resolves with a connection that is ready, or rejects with the first thing that went wrong. */
  async open(address: Address, { onConnect, ...given }: OpenOptions): Promise<Redis> {
    if (this.#closed) throw closedError();
    const name = formatAddress(address);
    const limit = Math.max(this.#connectTimeout, 2 * (this.#slow.get(name) ?? 0));
    const began = now();
    const options = { ...given, ...HANDSHAKE_ONLY };
    const plain = !options.tls && !options.Connector;
    const connection = new Redis(plain ? { ...options, Connector: DirectConnector } : options);
    useRealTicks(connection);
    let firstError: Error | undefined;
    connection.on('error', (error: Error) => {
      firstError ??= error;
    });
    let connected = false;
    const connecting = new Promise<void>((resolve) => connection.once('connect', resolve)).then(() => {
      connected = true;
      onConnect?.();
    });
    this.#opening.add(connection);
    const handshake = shakeHands(connection, !this.#everOpened || Boolean(options.tls));
    const late = (): Error => networkError('ETIMEDOUT', `No connection within ${limit} ms`);
    try {
      await within(limit, Promise.race([connecting, handshake]), late);
      await within(limit, handshake, late);
      // A refused SELECT is only emitted, and would leave the connection on the wrong database.
      if (firstError) throw firstError;
      if (this.#closed) throw closedError();
      this.#everOpened = true;
      this.#opening.delete(connection);
      if (now() - began < this.#connectTimeout) this.#slow.delete(name);
      return connection;
    } catch (error) {
      const cause = firstError ?? toError(error);
      const left = (given.connectTimeout || LONGEST_OPENING) - (now() - began);
      if (isSilence(cause) && !connected && left > 0 && !this.#timing.has(name)) {
        void this.#timeSlowOpening(name, within(left, Promise.race([connecting, handshake]), late), began).then(() =>
          this.#discard(connection),
        );
      } else {
        this.#discard(connection);
      }
      throw (await this.#findTlsFault(cause, address, plain ? options : connection.options, connected)) ?? cause;
    }
  }

  /** A slow name lookup or TLS handshake would fail every time. So one try goes on, and the next get the time that it took. */
  async #timeSlowOpening(name: string, connecting: Promise<void>, began: number): Promise<void> {
    this.#timing.add(name);
    await connecting.then(() => this.#slow.set(name, now() - began), ignore);
    this.#timing.delete(name);
  }

  #discard(connection: Redis): void {
    destroyConnection(connection);
    this.#opening.delete(connection);
  }

  /** Looks for a mistake in the TLS set-up behind a failed handshake. */
  async #findTlsFault(
    error: NodeJS.ErrnoException,
    address: Address,
    { tls, path, Connector }: RedisOptions,
    connected: boolean,
  ): Promise<Error | undefined> {
    if (this.#closed || path || Connector || isReplyError(error) || isConfigurationFault(error)) return;
    const bounds = { limit: this.#connectTimeout, signal: this.#closing.signal };
    const hungUp = connected && error.code !== 'ETIMEDOUT';
    if (tls && hungUp)
      return findRefusedCertificate({ host: address.host, port: address.port, ...(tls as ConnectionOptions) }, bounds);
    // Once a connection has opened, both sides are known to agree on whether to use TLS.
    if (this.#everOpened) return;
    if (hungUp) return findMissingTls(address, bounds);
    return tls && !connected && error.code === 'ETIMEDOUT' ? findNeedlessTls(address, bounds) : undefined;
  }

  close(): void {
    this.#closing.abort();
    for (const connection of this.#opening) destroyConnection(connection);
  }
}
