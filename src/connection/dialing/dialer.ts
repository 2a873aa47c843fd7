import { lookup } from 'node:dns/promises';
import { setMaxListeners } from 'node:events';
import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { promisify } from 'node:util';
import { Redis, type RedisOptions } from 'ioredis';
import { isConfigurationFault, networkError } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { closedError } from '../../commands/request.js';
import { within } from '../../stopwatch.js';
import { type Address, type ConnectionSettings, formatAddress } from '../settings.js';
import { DirectConnector } from './direct-connector.js';
import { destroyConnection } from './ioredis-internals.js';
import { findMissingTls, findNeedlessTls, findRefusedCertificate } from './tls-faults.js';

/** ioredis opens the connection and shakes hands. Retrying, queueing and timing out are ours. */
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

/** Turns names and announced addresses into open ioredis connections: DNS, NAT mapping, TLS and credentials. */
export class Dialer {
  /** The protocol that the last handshake agreed on. */
  protocol: 2 | 3;
  readonly #settings: ConnectionSettings;
  readonly #opening = new Set<Redis>();
  /** The host names that the caller gave, and those that their SRV records led to. */
  readonly #names: Set<string>;
  readonly #closing = new AbortController();
  #everOpened = false;

  constructor(settings: ConnectionSettings) {
    this.#settings = settings;
    this.#names = new Set(settings.seeds.map(({ host }) => host));
    setMaxListeners(0, this.#closing.signal);
    this.protocol = settings.connection.protocol ?? 3;
  }

  get #closed(): boolean {
    return this.#closing.signal.aborted;
  }

  /** Where to reach a node that `announcer` named. A node that announces no host shares its announcer's. */
  locate(host: string | null, port: number, announcer: Address): Address {
    const announced = { host: !host || host === '?' ? announcer.host : host, port };
    const { natMap } = this.#settings;
    const name = formatAddress(announced);
    const mapped = typeof natMap === 'function' ? natMap(name) : natMap?.[name];
    return mapped ? { host: mapped.host, port: Number(mapped.port) } : announced;
  }

  /** Every address that a startup node's name stands for right now. */
  async resolve(seed: Address): Promise<Address[]> {
    const { resolveSrv } = this.#settings;
    if (isIP(seed.host) || !resolveSrv) return this.#lookUp(seed);
    const records = (await promisify(resolveSrv)(seed.host)) ?? [];
    records.sort((a, b) => a.priority - b.priority || b.weight - a.weight);
    for (const { name } of records) this.#names.add(name);
    const found = await Promise.allSettled(records.map(({ name, port }) => this.#lookUp({ host: name, port })));
    return found.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
  }

  async #lookUp({ host, port }: Address): Promise<Address[]> {
    const { dnsLookup, connection } = this.#settings;
    if (isIP(host)) return [{ host, port }];
    // Not promisify: given Node's own dns.lookup, it resolves with an object instead of the address.
    if (dnsLookup) {
      return new Promise((resolve, reject) => {
        dnsLookup(host, (error, address) => (error ? reject(error) : resolve([{ host: address, port }])));
      });
    }
    const found = await lookup(host, { all: true, family: connection.family ?? 0 });
    return found.map(({ address }) => ({ host: address, port }));
  }

  /** The caller's options for one node. */
  optionsFor({ host, port }: Address): RedisOptions {
    const { connection, seeds, standalone } = this.#settings;
    if (standalone) return connection;
    const seed = seeds.find((candidate) => candidate.host === host && candidate.port === port);
    const options = { ...connection, ...seed, host, port };
    if (!options.tls) return options;
    const tls = typeof options.tls === 'string' ? { profile: options.tls } : options.tls;
    return { ...options, tls: this.#keepHostName(tls as ConnectionOptions, host) };
  }

  /** Nodes announce addresses, while their certificates mostly name the host that the caller gave. Either will do. */
  #keepHostName(tls: ConnectionOptions, host: string): ConnectionOptions {
    const names = [...this.#names].filter((name) => !isIP(name));
    if (tls.servername !== undefined || names.length === 0) return tls;
    const check = tls.checkServerIdentity ?? checkServerIdentity;
    return {
      ...tls,
      servername: isIP(host) ? names[0] : host,
      checkServerIdentity(_name, certificate) {
        const errors = [...names, host].map((name) => check(name, certificate));
        return errors.every(Boolean) ? errors[0] : undefined;
      },
    };
  }

  /** Resolves with a connection that is ready, or rejects with the first thing that went wrong. */
  async open(address: Address, overrides?: RedisOptions): Promise<Redis> {
    if (this.#closed) throw closedError();
    const { connectTimeout } = this.#settings;
    const options = { ...this.optionsFor(address), ...overrides, ...HANDSHAKE_ONLY };
    const plain = !options.tls && !options.sentinels && !options.Connector;
    const connection = new Redis(plain ? { ...options, Connector: DirectConnector } : options);
    let firstError: Error | undefined;
    connection.on('error', (error: Error) => {
      firstError ??= error;
    });
    let connected = false;
    connection.once('connect', () => {
      connected = true;
    });
    this.#opening.add(connection);
    try {
      await within(connectTimeout, connection.connect(), () =>
        networkError('ETIMEDOUT', `No connection within ${connectTimeout} ms`),
      );
      // A refused SELECT is only emitted, and would leave the connection on the wrong database.
      if (firstError) throw firstError;
      if (this.#closed) throw closedError();
      this.#everOpened = true;
      return connection;
    } catch (error) {
      destroyConnection(connection);
      const cause = firstError ?? (error as Error);
      throw (await this.#findTlsFault(cause, address, plain ? options : connection.options, connected)) ?? cause;
    } finally {
      this.#opening.delete(connection);
    }
  }

  /** Looks for a mistake in the TLS set-up behind a failed handshake. */
  async #findTlsFault(
    error: NodeJS.ErrnoException,
    address: Address,
    options: RedisOptions,
    connected: boolean,
  ): Promise<Error | undefined> {
    const { tls, path, sentinels, Connector } = options;
    if (this.#closed || path || sentinels || Connector || isReplyError(error) || isConfigurationFault(error)) return;
    const bounds = { limit: this.#settings.connectTimeout, signal: this.#closing.signal };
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
