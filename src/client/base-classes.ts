/**
 * ioredis's classes and types under names that compile against both of its versions. Those of version 6 take the
 * reply mapping as a parameter, and those of version 5 take none.
 */
// biome-ignore-all lint/suspicious/noTsIgnore: the lines are errors only beside ioredis 5, where nothing uses them
import '../ioredis-version.js';
import { Cluster, Redis, type RedisCommander, type RedisOptions } from 'ioredis';

export type ReplyMapping = 'legacy' | 'resp3';

type HasMappings = 'replyMapping' extends keyof RedisOptions ? true : false;

/** @ts-ignore */
type MappedRedis<Mapping extends ReplyMapping> = Redis<Mapping>;
/** @ts-ignore */
type MappedCluster<Mapping extends ReplyMapping> = Cluster<Mapping>;

export type BaseRedis<Mapping extends ReplyMapping> = HasMappings extends true ? MappedRedis<Mapping> : Redis;
export type BaseCluster<Mapping extends ReplyMapping> = HasMappings extends true ? MappedCluster<Mapping> : Cluster;
export type Commands<Mapping extends ReplyMapping> = RedisCommander<{
  type: 'default';
  mapping: Mapping extends 'resp3' ? 'resp3' : 'resp2';
}>;

type UnmappedRedisClass = Omit<typeof Redis, 'prototype'> &
  (new <Mapping extends ReplyMapping>(
    options: RedisOptions,
  ) => BaseRedis<Mapping>);

export const BaseRedis: HasMappings extends true ? typeof Redis : UnmappedRedisClass = Redis as never;

export const BaseCluster: new <Mapping extends ReplyMapping>(
  ...args: ConstructorParameters<typeof Cluster>
) => BaseCluster<Mapping> = Cluster as never;
