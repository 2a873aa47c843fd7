import type { EventEmitter } from 'node:events';
import type { Callback, ChainableCommander, Command, Redis as Ioredis, RedisKey, ScanStream } from 'ioredis';
import type { FallbackEvents, SlotState } from '../fallback/events.js';
import type { SubscriptionEvent } from '../routing/pubsub/gaps.js';
import type { BaseCluster, BaseRedis, Commands, ReplyMapping } from './base-classes.js';
import type { BindOptions, RedisOptions, ViewOptions } from './options/options.js';
import type { Health } from './reporting/health.js';
import type { Stats } from './reporting/stats.js';

export type ScanStreamOptions = NonNullable<Parameters<Ioredis['scanStream']>[0]>;
/** The mapping of a duplicate. */
export type MappingAfter<Mapping extends ReplyMapping, Override> = Override extends {
  replyMapping: infer Changed extends ReplyMapping;
}
  ? Changed
  : Mapping;

export interface JsonCommands {
  /** Stores a value as plain JSON text, with a TTL in ms if one is given. */
  setJson(key: RedisKey, value: unknown, ttl?: number): Promise<'OK'>;
  /** Reads what `setJson` stored: `null` for a missing key, and `INVALID_VALUE` for text that is not JSON. */
  getJson<T = unknown>(key: RedisKey): Promise<T | null>;
}

/** Every command, for the keys of one slot. Keys of another slot are refused with `CROSSSLOT`. */
export interface BoundHandle<Mapping extends ReplyMapping = 'legacy'>
  extends Commands<Mapping>,
    JsonCommands,
    Pick<BaseCluster<Mapping>, 'pipeline' | 'multi' | 'sscanStream' | 'hscanStream' | 'zscanStream'> {
  /** `null` for a handle that was given no keys. */
  readonly slot: number | null;
  /** Ends the handle's WATCH and gives back its connection. The client stays open. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/** What `Cluster` and `Redis` have beyond ioredis. */
export interface ClientMethods<Mapping extends ReplyMapping = 'legacy'> extends JsonCommands {
  /** Resolves once calls can be served, from Redis or locally, and rejects on a configuration fault. Optional. */
  ready(): Promise<void>;
  /** A handle for keys that share a slot. With no keys, it uses any master. */
  bindKeys(...keys: RedisKey[]): BoundHandle<Mapping>;
  bindKeys(keys: RedisKey | readonly RedisKey[], options?: BindOptions): BoundHandle<Mapping>;
  /** A view with its own options. It shares the client's connections, events and life: closing it closes the client. */
  withOptions(options: ViewOptions): this;
  /** Groups keys by slot, in ascending slot order, with `keyPrefix` taken into account. */
  splitBySlot<Key extends RedisKey>(keys: readonly Key[]): Key[][];
  splitBySlot<Key extends RedisKey>(...keys: Key[]): Key[][];
  /** Calls `visit` with a plain ioredis connection to each node in turn, and stops at the first error. */
  eachNode(
    role: 'master' | 'replica' | 'all',
    visit: (address: string, connection: ServerConnection) => unknown,
  ): Promise<void>;
  /** Reloads the slot map. */
  refresh(): Promise<void>;
  slotState(slot: number): SlotState;
  stats(): Stats;
  /** For a health check. It reads what the client already knows, and sends nothing. */
  health(): Health;
  /** Resolves when every slot is healthy and nothing is pending. After `timeout` ms it rejects with `TIMEOUT`. */
  whenSynced(options?: { timeout?: number }): Promise<void>;
  /** Lets calls under way finish, flushes the journal and releases everything. Bounded in time, and repeatable. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/**
 * A plain ioredis connection. It has the type of `Redis`, so that code written for ioredis compiles, but only the
 * methods of ioredis: those of `ClientMethods` are not there.
 */
export interface ServerConnection<Mapping extends ReplyMapping = 'legacy'>
  extends BaseRedis<Mapping>,
    ClientMethods<Mapping> {
  options: RedisOptions;
  duplicate<Override extends Partial<RedisOptions> | undefined = undefined>(
    override?: Override,
  ): ServerConnection<MappingAfter<Mapping, Override>>;
  monitor(callback?: Callback<ServerConnection>): Promise<ServerConnection>;
}

interface IoredisEvents {
  message: [channel: string, message: string];
  messageBuffer: [channel: Buffer, message: Buffer];
  pmessage: [pattern: string, channel: string, message: string];
  pmessageBuffer: [pattern: string, channel: Buffer, message: Buffer];
  smessage: [channel: string, message: string];
  smessageBuffer: [channel: Buffer, message: Buffer];
  error: [error: Error];
  '+node': [node: ServerConnection];
  '-node': [node: ServerConnection, address?: string];
  'node error': [error: Error, address: string];
}

interface SubscriptionEvents {
  subscriptionLost: [event: SubscriptionEvent];
  subscriptionRestored: [event: SubscriptionEvent];
}

export type ClientEvents = IoredisEvents &
  SubscriptionEvents & { [Name in keyof FallbackEvents]: [event: FallbackEvents[Name]] };
export type AnyListener = Parameters<EventEmitter['on']>[1];

/** The methods of ioredis that both classes replace. */
export interface Overrides {
  connect(callback?: Callback<void>): Promise<void>;
  disconnect(reconnect?: boolean): void;
  pipeline(commands?: unknown[][]): ChainableCommander;
  multi(commands?: unknown, options?: { pipeline?: boolean }): unknown;
  exec(callback?: Callback): Promise<unknown>;
  sendCommand(command: Command): unknown;
  defineCommand(name: string, definition: { lua: string; numberOfKeys?: number; readOnly?: boolean }): void;
  addBuiltinCommand(name: string): void;
  scanStream(options?: ScanStreamOptions): ScanStream;
  scanBufferStream(options?: ScanStreamOptions): ScanStream;
}
