import { lookup } from 'node:dns/promises';
import { EventEmitter } from 'node:events';
import { isIP } from 'node:net';
import { type ConnectionOptions, checkServerIdentity } from 'node:tls';
import { promisify } from 'node:util';
import type { Redis, RedisOptions } from 'ioredis';
import { type Address, type DialSettings, mapAddress } from '../settings.js';
import { Opener, type OpenOptions } from './ioredis-handshake.js';
import type { Trouble } from './login.js';
import { PlainConnection } from './plain-connection.js';
import { Sentinels } from './sentinel/sentinels.js';

interface DialerEvents {
  /** Sentinel is replacing the server, so nothing more may be sent on the connections that are open. */
  failover: [];
  /** One of ioredis's Sentinel events, for the client to emit, or `replaced` once another server is in use. */
  notice: [event: string, ...args: unknown[]];
}

/** Turns names and announced addresses into open ioredis connections: DNS, NAT mapping, Sentinel, TLS and credentials. */
export class Dialer extends EventEmitter<DialerEvents> {
  /** The protocol that the last handshake agreed on. */
  protocol: 2 | 3;
  readonly #settings: DialSettings;
  readonly #trouble: Trouble | undefined;
  readonly #opener: Opener;
  readonly #sentinels: Sentinels | undefined;
  /** The host names that the caller gave, and those that their SRV records led to. */
  readonly #names: Set<string>;

  constructor(settings: DialSettings, trouble?: Trouble) {
    super();
    const { connection, standalone, seeds } = settings;
    this.#settings = settings;
    this.#trouble = trouble;
    this.#opener = new Opener(settings.connectTimeout);
    this.#names = new Set(seeds.map(({ host }) => host));
    this.protocol = connection.protocol ?? 3;
    if (!standalone || !connection.sentinels || connection.Connector) return;
    const tls = connection.enableTLSForSentinelMode ? connection.tls : undefined;
    this.#sentinels = new Sentinels(settings, {
      dial: ({ host, port }, overrides) =>
        this.#opener.open({ host, port }, { ...connection, ...overrides, sentinels: undefined, host, port, tls }),
      onFailover: () => this.emit('failover'),
      notify: (event, ...args) => this.emit('notice', event, ...args),
      report: (source, error) => trouble?.report(source, error),
    });
  }

  /** Where to reach a node that `announcer` named. A node that announces no host shares its announcer's. */
  locate(host: string | null, port: number, announcer: Address): Address {
    return mapAddress(this.#settings.natMap, { host: !host || host === '?' ? announcer.host : host, port });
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
    if (standalone) return this.#sentinels ? { ...connection, sentinels: this.#sentinels.known } : connection;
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
  async open(address: Address, overrides?: OpenOptions): Promise<Redis> {
    const { login, connectTimeout } = this.#settings;
    const options = { ...(await login?.next(connectTimeout, this.#trouble)), ...overrides };
    return this.#sentinels?.open(options) ?? this.#opener.open(address, { ...this.optionsFor(address), ...options });
  }

  /** An ioredis connection that connects by itself, for the caller's own use. */
  plainConnection(address: Address, overrides: RedisOptions): Redis {
    return new PlainConnection({ ...this.optionsFor(address), ...overrides }, this.#settings.login);
  }

  close(): void {
    this.#opener.close();
    this.#sentinels?.close();
  }
}
