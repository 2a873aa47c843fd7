import './ioredis-version.js';

// All that the installed ioredis exports. The names below take the place of its own.
export * from 'ioredis';
export { Cluster } from './client/cluster.js';
export { bindKeys, slot, splitBySlot } from './client/keys.js';
export type {
  BindOptions,
  ClientOptions,
  ClusterOptions,
  FallbackOptions,
  LimitOptions,
  LogOptions,
  MemoryOptions,
  RedisOptions,
  ViewOptions,
} from './client/options/options.js';
export { Redis, Redis as default } from './client/redis.js';
export type { Health, HealthStatus } from './client/reporting/health.js';
export type { Counters, NodeStats, Stats } from './client/reporting/stats.js';
export type { BoundHandle } from './client/surface.js';
export { isCrossSlot, isTryAgain, parseRedirect, type Redirect } from './commands/failure.js';
export type { ReadFrom } from './commands/request.js';
export { HASH_SLOTS, type SlotRange } from './commands/slot.js';
export type { Credentials, CredentialsProvider } from './connection/dialing/login.js';
export { type ErrorCode, FallbackError } from './errors.js';
export type {
  BackgroundErrorEvent,
  Conflict,
  ConflictEvent,
  ConflictWinner,
  DiscardedEvent,
  FallbackEvents,
  SlotState,
  SlotsEvent,
  TopologyEvent,
} from './fallback/events.js';
export type { SubscriptionEvent } from './routing/pubsub/gaps.js';
export type { Shard } from './routing/topology/topology.js';
