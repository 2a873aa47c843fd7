import type { Cluster as IoredisCluster } from 'ioredis';
import type { Cluster } from '../../../src/index.js';
import { connectBareCluster } from './bare-sockets.js';

// Libraries are loaded on demand, so that a process holds the memory of its own client only.

export type OurOptions = NonNullable<ConstructorParameters<typeof Cluster>[1]>;

export interface ClientSetup {
  readonly nodes: { host: string; port: number }[];
  /** The built package. */
  readonly packagePath: string;
  readonly journalFolder: string;
  readonly options: OurOptions;
  readonly tls: { ca: string; servername: string } | undefined;
  /** The first call is made without waiting for the client to be ready. */
  readonly eager?: boolean;
}

/** A GET, or a SET when it has a value. */
export type PipelineStep = [key: string, value: string | undefined];

/** What the rows of an app's work need beyond the basic calls. */
export interface AppCalls {
  getBuffer(key: string): Promise<unknown>;
  setex(key: string, seconds: number, value: string | Buffer): Promise<unknown>;
  incrAndExpire(key: string, seconds: number): Promise<unknown>;
  lrange(key: string, start: number, stop: number): Promise<unknown>;
  evaluate(script: string, key: string, argument: string): Promise<unknown>;
  publish(channel: string, message: string): Promise<unknown>;
  subscribe(channel: string, listener: (message: string) => void): Promise<unknown>;
}

/** Each method hands back the library's own promise, so no client pays for an extra one per call. */
export interface BenchClient {
  get(key: string): Promise<unknown>;
  set(key: string, value: string): Promise<unknown>;
  incr(key: string): Promise<unknown>;
  hset(key: string, field: string, value: string): Promise<unknown>;
  hgetall(key: string): Promise<unknown>;
  /** Reads a field from this client's form of an HGETALL reply. */
  fieldOf(reply: unknown, field: string): unknown;
  lpush(key: string, value: string): Promise<unknown>;
  zadd(key: string, score: number, member: string): Promise<unknown>;
  mget?(keys: string[]): Promise<unknown>;
  /** For a client with a pipeline that spans nodes. The others get the calls all in one tick. */
  pipeline?(steps: PipelineStep[]): Promise<unknown>;
  close(): unknown;
  readonly app?: AppCalls;
  /** Set for a client with ioredis's API. */
  readonly ioredis?: IoredisCluster;
  /** Set for this package's client. */
  readonly ours?: Cluster;
}

const fieldOfObject = (reply: unknown, field: string) => (reply as Record<string, unknown>)[field];

function ioredisCalls(client: IoredisCluster): BenchClient {
  return {
    get: (key) => client.get(key),
    set: (key, value) => client.set(key, value),
    incr: (key) => client.incr(key),
    hset: (key, field, value) => client.hset(key, field, value),
    hgetall: (key) => client.hgetall(key),
    fieldOf: fieldOfObject,
    lpush: (key, value) => client.lpush(key, value),
    zadd: (key, score, member) => client.zadd(key, score, member),
    close: () => client.disconnect(),
    ioredis: client,
    app: {
      getBuffer: (key) => client.getBuffer(key),
      setex: (key, seconds, value) => client.setex(key, seconds, value),
      incrAndExpire: (key, seconds) => client.multi().incr(key).expire(key, seconds).exec(),
      lrange: (key, start, stop) => client.lrange(key, start, stop),
      evaluate: (script, key, argument) => client.eval(script, 1, key, argument),
      publish: (channel, message) => client.publish(channel, message),
      subscribe(channel, listener) {
        const subscriber = client.duplicate().on('message', (_channel, message) => listener(message));
        return subscriber.subscribe(channel);
      },
    },
  };
}

async function ours(setup: ClientSetup, variant: { fallback?: object; memory?: object } = {}): Promise<BenchClient> {
  const built = require(setup.packagePath) as typeof import('../../../src/index.js');
  const extra = typeof setup.options.fallback === 'object' ? setup.options.fallback : {};
  const client = new built.Cluster(setup.nodes, {
    ...setup.options,
    ...variant,
    redisOptions: { tls: setup.tls },
    fallback: { dir: setup.journalFolder, ...extra, ...variant.fallback },
  });
  if (!setup.eager) await client.ready();
  return {
    ...ioredisCalls(client),
    mget: (keys) => client.mget(keys),
    async pipeline(steps) {
      const pipeline = client.pipeline();
      for (const [key, value] of steps) value === undefined ? pipeline.get(key) : pipeline.set(key, value);
      return (await pipeline.exec())?.map(([error, reply]) => error ?? reply);
    },
    close: () => client.close(),
    ours: client,
  };
}

async function ioredis({ nodes, tls }: ClientSetup, enableAutoPipelining: boolean): Promise<BenchClient> {
  const { Cluster } = require('ioredis') as typeof import('ioredis');
  const client = new Cluster(nodes, { enableAutoPipelining, lazyConnect: true, redisOptions: { tls } });
  await client.connect();
  return ioredisCalls(client);
}

async function nodeRedis({ nodes, tls }: ClientSetup, mode: 'default' | 'no-timeout' | 'cache'): Promise<BenchClient> {
  const { createCluster, RESP_TYPES } = require('redis') as typeof import('redis');
  const client = createCluster({
    rootNodes: nodes.map((socket) => ({ socket })),
    RESP: 3,
    ...(tls ? { defaults: { socket: { tls: true as const, ...tls } } } : {}),
    // The default timeout costs some bookkeeping per command.
    ...(mode === 'default' ? {} : { commandOptions: { timeout: undefined } }),
    // With no limit on entries, FIFO never evicts and spares the reordering that LRU does on each hit.
    ...(mode === 'cache' ? { clientSideCache: { ttl: 0, maxEntries: 0, evictPolicy: 'FIFO' as const } } : {}),
  });
  await client.connect();
  const binary = client.withTypeMapping({ [RESP_TYPES.BLOB_STRING]: Buffer });
  return {
    get: (key) => client.get(key),
    set: (key, value) => client.set(key, value),
    incr: (key) => client.incr(key),
    hset: (key, field, value) => client.hSet(key, field, value),
    hgetall: (key) => client.hGetAll(key),
    fieldOf: fieldOfObject,
    lpush: (key, value) => client.lPush(key, value),
    zadd: (key, score, value) => client.zAdd(key, { score, value }),
    mget: (keys) => client.mGet(keys),
    close: () => client.destroy(),
    app: {
      getBuffer: (key) => binary.get(key),
      setex: (key, seconds, value) => client.setEx(key, seconds, value),
      incrAndExpire: (key, seconds) => client.multi(key).incr(key).expire(key, seconds).exec(),
      lrange: (key, start, stop) => client.lRange(key, start, stop),
      evaluate: (script, key, argument) => client.eval(script, { keys: [key], arguments: [argument] }),
      publish: (channel, message) => client.publish(channel, message),
      subscribe: (channel, listener) => client.subscribe(channel, listener),
    },
  };
}

async function glide({ nodes }: ClientSetup): Promise<BenchClient> {
  const { ClusterBatch, GlideClusterClient } = require('@valkey/valkey-glide') as typeof import('@valkey/valkey-glide');
  // Its default limits reject calls under this much load.
  const client = await GlideClusterClient.createClient({
    addresses: nodes,
    requestTimeout: 30_000,
    inflightRequestsLimit: 100_000,
  });
  return {
    get: (key) => client.get(key),
    set: (key, value) => client.set(key, value),
    incr: (key) => client.incr(key),
    hset: (key, field, value) => client.hset(key, [{ field, value }]),
    hgetall: (key) => client.hgetall(key),
    fieldOf: (reply, name) => (reply as { field: string; value: string }[]).find(({ field }) => field === name)?.value,
    lpush: (key, value) => client.lpush(key, [value]),
    zadd: (key, score, element) => client.zadd(key, [{ element, score }]),
    mget: (keys) => client.mget(keys),
    pipeline(steps) {
      const batch = new ClusterBatch(false);
      for (const [key, value] of steps) value === undefined ? batch.get(key) : batch.set(key, value);
      return client.exec(batch, true);
    },
    close: () => client.close(),
  };
}

async function bareSockets({ nodes }: ClientSetup): Promise<BenchClient> {
  const client = await connectBareCluster(nodes);
  return {
    get: (key) => client.send(['GET', key]),
    set: (key, value) => client.send(['SET', key, value]),
    incr: (key) => client.send(['INCR', key]),
    hset: (key, field, value) => client.send(['HSET', key, field, value]),
    hgetall: (key) => client.send(['HGETALL', key]),
    fieldOf: (reply, field) => (reply as string[])[(reply as string[]).indexOf(field) + 1],
    lpush: (key, value) => client.send(['LPUSH', key, value]),
    zadd: (key, score, member) => client.send(['ZADD', key, String(score), member]),
    close: () => client.close(),
  };
}

export const CLIENTS = {
  ours: (setup) => ours(setup),
  /** Another build of this package. */
  baseline: (setup) => ours(setup),
  'ours-dedupe': (setup) => ours(setup, { fallback: { inDoubt: 'dedupe' } }),
  'ours-serve-reads': (setup) => ours(setup, { memory: { serveReads: true } }),
  'ours-write': (setup) => ours(setup, { fallback: { durability: 'write' } }),
  'ours-batch': (setup) => ours(setup, { fallback: { durability: 'batch' } }),
  ioredis: (setup) => ioredis(setup, false),
  'ioredis-auto': (setup) => ioredis(setup, true),
  'node-redis': (setup) => nodeRedis(setup, 'default'),
  'node-redis-no-timeout': (setup) => nodeRedis(setup, 'no-timeout'),
  'node-redis-cache': (setup) => nodeRedis(setup, 'cache'),
  glide,
  bare: bareSockets,
} satisfies Record<string, (setup: ClientSetup) => Promise<BenchClient>>;

export type ClientName = keyof typeof CLIENTS;
