import type { DNSLookupFunction, DNSResolveSrvFunction, NatMap, RedisOptions } from 'ioredis';

export interface Address {
  host: string;
  port: number;
}

/** The checked options that routing works from. Times are in ms. */
export interface RoutingSettings {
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
  readonly maxRetries: number;
  readonly checkInterval: number;
  readonly maxRedirections: number;
  readonly retryDelayOnMoved: number;
  readonly retryDelayOnTryAgain: number;
  /** The pause between tries at an unreachable master, or 0 when such calls do not wait for it. */
  readonly retryDelayOnFailover: number;
  readonly slotsRefreshTimeout: number;
  readonly slotsRefreshInterval: number;
  /** Ask Redis to say when a key that we read changes. */
  readonly tracking: boolean;
  /** Find out whether a node that comes back has lost its data. */
  readonly detectRestarts: boolean;
  readonly queuedCommands: number;
  readonly dedicatedConnections: number;
  readonly dedicatedWait: number;
}

export function formatAddress({ host, port }: Address): string {
  return `${host}:${port}`;
}
