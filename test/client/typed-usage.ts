// Compiled by types.test.ts, and never run.
import type * as ioredis from 'ioredis';
import { expectTypeOf } from 'vitest';
import {
  type BoundHandle,
  bindKeys,
  type ClientContext,
  Cluster,
  type NatMap,
  Redis,
  type Result,
  type Shard,
  type SlotRange,
  splitBySlot,
} from '../../src/index.js';

const cluster = new Cluster([{ port: 7000 }], { fallback: { dir: 'journal' }, scaleReads: 'slave' });
const redis = new Redis('redis://localhost', { memory: false, db: 1 });
const resp3 = new Redis({ replyMapping: 'resp3' });

export const clusters: ioredis.Cluster[] = [cluster, cluster.duplicate(), cluster.withOptions({ readFrom: 'any' })];
export const servers: ioredis.Redis[] = [redis, redis.duplicate({ db: 2 }), new Redis(6379, 'localhost'), new Redis()];

export const nodes: Redis[] = cluster.nodes();
void cluster.eachNode('all', (_, connection) => cluster.nodes().includes(connection));
export const serverClass: typeof ioredis.Redis = Redis; // Only beside ioredis 6.
export const monitor: Promise<Redis> = redis.monitor();
export const natMap: NatMap = { '10.0.0.1:7000': { host: '127.0.0.1', port: 7000 } };
cluster.on('+node', (node: Redis) => node.ping());
new Redis.Cluster([7000], { fallback: false, redisOptions: { credentials: async () => ({ password: 'token' }) } });

declare module '../../src/index.js' {
  interface RedisCommander<Context extends ClientContext> {
    bump(key: string): Result<number, Context>;
  }
}

expectTypeOf(cluster.bump('k')).toEqualTypeOf<Promise<number>>();
expectTypeOf(redis.health().status).toEqualTypeOf<'healthy' | 'degraded' | 'failing'>();
expectTypeOf(cluster.get('k')).toEqualTypeOf<Promise<string | null>>();
expectTypeOf(redis.getJson<number[]>('k')).toEqualTypeOf<Promise<number[] | null>>();
expectTypeOf(redis.zscore('k', 'm')).toEqualTypeOf<Promise<string | null>>();
expectTypeOf(resp3.zscore('k', 'm')).toEqualTypeOf<Promise<number | null>>();
expectTypeOf(resp3.bindKeys('k').zscore('k', 'm')).toEqualTypeOf<Promise<number | null>>();
expectTypeOf(bindKeys(cluster, ['k'], { dedicated: true })).toEqualTypeOf<BoundHandle>();
expectTypeOf(cluster.bindKeys('k', { dedicated: true }).slot).toEqualTypeOf<number | null>();
expectTypeOf(splitBySlot([Buffer.from('k')])).toExtend<Buffer[][]>();

cluster.on('degraded', ({ slots }) => expectTypeOf(slots).toEqualTypeOf<SlotRange[]>());
cluster.once('topology', ({ after }) => expectTypeOf(after).toEqualTypeOf<Shard[]>());
cluster.on('message', (channel) => expectTypeOf(channel).toEqualTypeOf<string>());
redis.on('backgroundError', ({ error }) => expectTypeOf(error).toEqualTypeOf<Error>());
redis.once('conflict', ({ winner }) => expectTypeOf(winner).toEqualTypeOf<'local-wins' | 'remote-wins'>());
redis.on('ready', () => {});

// @ts-expect-error: the event has no such field
cluster.on('recovered', ({ host }) => host);
// @ts-expect-error: not a durability
new Cluster([7000], { fallback: { durability: 'never' } });
// @ts-expect-error: only a bound handle can be dedicated
cluster.withOptions({ dedicated: true });
