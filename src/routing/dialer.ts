import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { promisify } from 'node:util';
import { Redis, type RedisOptions } from 'ioredis';
import { networkError } from './failure.js';
import { destroyConnection } from './ioredis-internals.js';
import { closedError } from './request.js';
import { type Address, formatAddress, type RoutingSettings } from './settings.js';
import { within } from './stopwatch.js';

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
  readonly #settings: RoutingSettings;
  readonly #opening = new Set<Redis>();
  /** The host names that the caller gave, and those that their SRV records led to. */
  readonly #names: Set<string>;
  #closed = false;

  constructor(settings: RoutingSettings) {
    this.#settings = settings;
    this.#names = new Set(settings.seeds.map(({ host }) => host));
    this.protocol = settings.connection.protocol ?? 3;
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
    const connection = new Redis({ ...this.optionsFor(address), ...overrides, ...HANDSHAKE_ONLY });
    let firstError: Error | undefined;
    connection.on('error', (error: Error) => {
      firstError ??= error;
    });
    this.#opening.add(connection);
    try {
      await within(connectTimeout, connection.connect(), () =>
        networkError('ETIMEDOUT', `No connection within ${connectTimeout} ms`),
      );
      // A refused SELECT is only emitted, and would leave the connection on the wrong database.
      if (firstError) throw firstError;
      if (this.#closed) throw closedError();
      return connection;
    } catch (error) {
      destroyConnection(connection);
      throw firstError ?? error;
    } finally {
      this.#opening.delete(connection);
    }
  }

  close(): void {
    this.#closed = true;
    for (const connection of this.#opening) destroyConnection(connection);
  }
}
