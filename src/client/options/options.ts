import type { ClusterOptions as IoredisClusterOptions, RedisOptions as IoredisRedisOptions } from 'ioredis';
import type { Logger } from 'pino';
import type { ReadFrom } from '../../commands/request.js';
import type { CredentialsProvider } from '../../connection/dialing/login.js';
import type { Conflict, ConflictWinner } from '../../fallback/events.js';

/** How calls are served while their master is away. Times are in ms. */
export interface FallbackOptions {
  /** The folder for journals. Default: `.redis-fallback`. */
  dir?: string;
  /** Journals of different names never mix. Default: made from the startup nodes. */
  name?: string;
  /**
   * When a write is acknowledged: after a grouped fsync (`'fsync'`, the default), once the OS has it (`'write'`),
   * or at once (`'batch'`), which can lose the last `flushInterval` in a crash.
   */
  durability?: 'fsync' | 'write' | 'batch';
  /** In `'batch'` mode, the longest time between writes to disk. Default: 3000. */
  flushInterval?: number;
  /** In `'batch'` mode, how many records may wait for the disk before callers are slowed. Default: 1000. */
  maxQueue?: number;
  /** Past this many pending bytes, writes reject with `JOURNAL_FULL`. Default: 1 GiB. */
  maxBytes?: number;
  /** How long a node may stay silent, with commands outstanding, before it is unreachable. Default: 1000. */
  timeout?: number;
  /** Quick reconnects before degrading, and attempts per replay batch. Default: 3. */
  maxRetries?: number;
  /** How often an unreachable node is probed. Default: 250. */
  checkInterval?: number;
  /** What to do when a master answers only CLUSTERDOWN. Default: `'degrade'`. */
  onClusterDown?: 'degrade' | 'reject';
  /** Treat what is not known locally as absent (`'miss'`, the default), or fail with `KEY_UNKNOWN`. */
  unknownKeys?: 'miss' | 'reject';
  /** Whether commands that promise one winner, such as SET NX, run on a degraded slot. Default: `'reject'`. */
  exclusive?: 'reject' | 'local';
  /** `'local'` runs Lua scripts on a degraded slot, where each process counts alone. Default: `'reject'`. */
  scripts?: 'reject' | 'local';
  /** A write such as INCR whose reply was lost fails with `OUTCOME_UNKNOWN` (the default), or goes on exactly once. */
  inDoubt?: 'reject' | 'dedupe';
  /** Who wins when a string changed in Redis before our pending write reached it. Default: `'local-wins'`. */
  conflict?: ConflictWinner | ((conflict: Conflict) => ConflictWinner);
  /** How many live replicas must have a replayed batch before the journal drops it. Default: 1. */
  waitForReplicas?: number;
}

/** What is remembered while Redis is healthy. */
export interface MemoryOptions {
  /** The least recently used values leave first. Default: 64 MiB, or a quarter of a heap below 256 MiB. */
  maxBytes?: number;
  /** A value that was older than this, in ms, when its slot degraded counts as unknown. Default: 300000. */
  maxAge?: number;
  /** Answer healthy reads from memory, kept right by CLIENT TRACKING. Needs RESP3. Default: false. */
  serveReads?: boolean;
  /** Drop a remembered value when anyone else changes it, by CLIENT TRACKING. Default: false. */
  track?: boolean;
  /** When a master restarts empty, write remembered values back where the key is absent. Default: false. */
  refill?: boolean;
}

/** Bounds on what the client holds. */
export interface LimitOptions {
  /** Commands that may wait for one node, or on one slot. Default: 1,000,000. */
  queuedCommands?: number;
  /** Connections per node for WATCH, blocking commands and dedicated handles. Default: 128. */
  dedicatedConnections?: number;
  /** How long a call waits for one of them, in ms. Default: 5000. */
  dedicatedWait?: number;
  /** The most bytes in one write to a degraded slot. Default: 64 MiB. */
  localValueBytes?: number;
  /** The largest value that is fetched from a replica as the base for local writes. Default: 1 MiB. */
  baseValueBytes?: number;
}

/** Builds a logger. */
export interface LogOptions {
  /** A file, rotated by size. */
  path?: string;
  /** Write to standard output, as well as to `path`. With neither, lines go to standard error. */
  stdout?: boolean;
  /** Bytes per file. Default: 16 MiB. */
  maxSize?: number;
  /** Rotated files to keep. Default: 5. */
  maxBackups?: number;
  /** Default: `'text'`. */
  format?: 'text' | 'json';
  /** Default: `'info'`. */
  level?: 'trace' | 'debug' | 'info' | 'warn' | 'error' | 'fatal' | 'silent';
}

/** The options that this library adds to those of ioredis. */
export interface ClientOptions {
  /** `false` makes a plain, fast client that touches no file. */
  fallback?: boolean | FallbackOptions;
  /** `false` remembers nothing while healthy. */
  memory?: boolean | MemoryOptions;
  limits?: LimitOptions;
  /** Where healthy reads go. `'replica'` uses the master if no replica is fit. Default: `'master'`. */
  readFrom?: ReadFrom;
  /** Your own pino logger, or `false` for none. Default: warnings as JSON on standard error. */
  logger?: Pick<Logger, 'info' | 'warn' | 'error'> | false;
  log?: LogOptions;
}

/** What this library adds beside `username` and `password`. */
export interface LoginOptions {
  /** Gives `{ username?, password }` for each new connection, as for IAM tokens. It outranks the two options. */
  credentials?: CredentialsProvider;
}

export type ClusterOptions = IoredisClusterOptions & ClientOptions & { redisOptions?: LoginOptions };
export type RedisOptions = IoredisRedisOptions & ClientOptions & LoginOptions;

/** What a view may set for its own calls. */
export interface ViewOptions {
  readFrom?: ReadFrom;
  unknownKeys?: 'miss' | 'reject';
  exclusive?: 'reject' | 'local';
  scripts?: 'reject' | 'local';
  /** In ms; 0 for none. */
  commandTimeout?: number;
  /** `false` gives the caller Redis's MOVED, ASK and TRYAGAIN errors. */
  followRedirects?: boolean;
  /** `false` rejects with `SLOT_UNAVAILABLE` instead of serving locally. */
  fallback?: boolean;
}

export interface BindOptions extends ViewOptions {
  /** Give the handle a connection of its own, for WATCH and blocking commands. `close()` returns it to the pool. */
  dedicated?: boolean;
}
