import type { DNSLookupFunction, DNSResolveSrvFunction, NatMap, RedisOptions } from 'ioredis';

export interface Address {
  host: string;
  port: number;
}

/** The checked options that connections work from. Times are in ms. */
export interface ConnectionSettings {
  /** One server owns every key. All of them are then filed under slot 0, as they may be used together. */
  readonly standalone: boolean;
  /** Startup nodes, with any options that were given for that node alone. */
  readonly seeds: (Address & RedisOptions)[];
  /** The options of every connection. AUTH changes the credentials in place. */
  readonly connection: RedisOptions;
  readonly natMap: NatMap | undefined;
  readonly dnsLookup: DNSLookupFunction | undefined;
  /** Set when the startup nodes are SRV names. */
  readonly resolveSrv: DNSResolveSrvFunction | undefined;
  readonly timeout: number;
  readonly connectTimeout: number;
  readonly dedicatedConnections: number;
  readonly dedicatedWait: number;
}

export function formatAddress({ host, port }: Address): string {
  return `${host}:${port}`;
}
