import type { DNSLookupFunction, DNSResolveSrvFunction, NatMap, RedisOptions } from 'ioredis';
import type { Login } from './dialing/login.js';

export interface Address {
  host: string;
  port: number;
}

/** The checked options that it takes to open a connection. Times are in ms. */
export interface DialSettings {
  /** One server owns every key. All of them are then filed under slot 0, as they may be used together. */
  readonly standalone: boolean;
  /** Startup nodes, with any options that were given for that node alone. */
  readonly seeds: (Address & RedisOptions)[];
  /** The options of every connection. */
  readonly connection: RedisOptions;
  /** Shared by all the databases of a client. */
  readonly login?: Login;
  readonly natMap?: NatMap;
  readonly dnsLookup?: DNSLookupFunction;
  /** Set when the startup nodes are SRV names. */
  readonly resolveSrv?: DNSResolveSrvFunction;
  readonly connectTimeout: number;
}

/** The checked options that connections work from. */
export interface ConnectionSettings extends DialSettings {
  readonly timeout: number;
  readonly dedicatedConnections: number;
  readonly dedicatedWait: number;
}

export function formatAddress({ host, port }: Address): string {
  return `${host}:${port}`;
}

export function mapAddress(natMap: NatMap | undefined, announced: Address): Address {
  const name = formatAddress(announced);
  const mapped = typeof natMap === 'function' ? natMap(name) : natMap?.[name];
  return mapped ? { host: mapped.host, port: Number(mapped.port) } : announced;
}

/** The sentinels that the caller gave, with ioredis's defaults. */
export function sentinelsOf({ sentinels }: RedisOptions): Address[] {
  return (sentinels ?? []).map((each) => ({
    ...each,
    host: each.host || '127.0.0.1',
    port: Number(each.port || 26379),
  }));
}

/** The name of a standalone server that has no fixed `host:port`. */
export function nameOfServer({ path, sentinels, name }: RedisOptions): string | undefined {
  return sentinels ? `sentinel:${name}` : path || undefined;
}

/** What a journal records of the Redis that it was written for, so that it is not replayed to another. */
export function describeTarget({
  standalone,
  seeds,
  connection,
}: Pick<DialSettings, 'standalone' | 'seeds' | 'connection'>): string[] {
  const name = standalone ? nameOfServer(connection) : undefined;
  if (!name) return seeds.map(formatAddress);
  return connection.sentinels ? sentinelsOf(connection).map((each) => `${name}@${formatAddress(each)}`) : [name];
}
