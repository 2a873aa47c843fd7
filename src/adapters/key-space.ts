import type { Cluster } from '../client/cluster.js';
import type { Redis } from '../client/redis.js';
import { FallbackError } from '../errors.js';

export type Client = Cluster | Redis;

const KEYS_PER_PAGE = 500;

export function checkClient(client: Client, usage: string): Client {
  if (typeof client?.withOptions === 'function' && typeof client.stats === 'function') return client;
  throw new FallbackError('INVALID_OPTION', `${usage} needs a Cluster or Redis from redis-cluster-fallback.`);
}

/** Stores a string for `ttl` ms, for ever if that is undefined, and not at all if the time is up. */
export async function store(client: Client, key: string, value: string, ttl: number | undefined): Promise<void> {
  if (ttl === undefined || ttl === Number.POSITIVE_INFINITY) await client.set(key, value);
  else if (ttl <= 0) await client.del(key);
  else await client.set(key, value, 'PX', Math.ceil(ttl));
}

async function* scanPages(client: Client, prefix: string): AsyncGenerator<string[]> {
  // SCAN knows nothing of keyPrefix: it is not added to the pattern, nor taken off the keys.
  const keyPrefix = client.options.keyPrefix ?? '';
  const pattern = `${(keyPrefix + prefix).replace(/[*?[\]\\]/g, '\\$&')}*`;
  let cursor = '0';
  do {
    const [next, keys] = await client.scan(cursor, 'MATCH', pattern, 'COUNT', KEYS_PER_PAGE);
    cursor = next;
    if (keys.length > 0) yield keys.map((key) => key.slice(keyPrefix.length));
  } while (cursor !== '0');
}

/** The keys that start with `prefix`, a page at a time and each once. */
export async function* keysUnder(client: Client, prefix: string): AsyncGenerator<string[]> {
  const seen = new Set<string>();
  for await (const page of scanPages(client, prefix)) {
    const fresh = page.filter((key) => !seen.has(key) && seen.add(key));
    if (fresh.length > 0) yield fresh;
  }
}

/** Each string under `prefix`, with the rest of its key. */
export async function* entriesUnder(client: Client, prefix: string): AsyncGenerator<[string, string]> {
  for await (const keys of keysUnder(client, prefix)) {
    const values = await client.mget(keys);
    for (const [index, key] of keys.entries()) {
      const value = values[index];
      if (typeof value === 'string') yield [key.slice(prefix.length), value];
    }
  }
}

/**
 * Deletes the keys that start with `prefix`. A master that is away has keys that cannot be listed, and they will be
 * back with it. So all the others are deleted, and then the call fails with KEY_UNKNOWN.
 */
export async function clearUnder(client: Client, prefix: string): Promise<void> {
  const clear = async (unknownKeys: 'miss' | 'reject'): Promise<void> => {
    const view = client.withOptions({ unknownKeys });
    for await (const keys of scanPages(view, prefix)) await view.del(keys);
  };
  try {
    await clear('reject');
  } catch (cause) {
    if (!(cause instanceof FallbackError) || cause.code !== 'KEY_UNKNOWN') throw cause;
    await clear('miss');
    const message =
      `The store is only partly cleared: ${cause.node ?? 'a master'} is away, and those of its keys that this ` +
      'process does not know were left. Clear it again after whenSynced().';
    throw new FallbackError('KEY_UNKNOWN', message, { cause, slot: cause.slot, node: cause.node });
  }
}
