import type { RedisKey } from 'ioredis';
import { type Bytes, toBytes } from '../commands/bytes.js';
import { slotOf } from '../commands/slot.js';
import { FallbackError } from '../errors.js';
import type { ReplyMapping } from './base-classes.js';
import type { BindOptions } from './options/options.js';
import type { BoundHandle, ClientMethods } from './surface.js';

export function keyToBytes(key: RedisKey): Bytes {
  if (typeof key === 'string' || Buffer.isBuffer(key)) return toBytes(key);
  // Commands take a number as a key, so the same number must give the same slot here.
  if (typeof key === 'number') return String(key);
  throw new FallbackError(
    'INVALID_VALUE',
    `A key must be a string or a Buffer, but this is ${key === null ? 'null' : typeof key}.`,
  );
}

/** The hash slot of a key, equal to what CLUSTER KEYSLOT gives. */
export function slot(key: RedisKey): number {
  return slotOf(keyToBytes(key));
}

export function groupBySlot<Key extends RedisKey>(keys: (Key | readonly Key[])[], prefix: Bytes): Key[][] {
  const groups = new Map<number, Key[]>();
  for (const key of keys.flat() as Key[]) {
    const index = slotOf(prefix + keyToBytes(key));
    if (!groups.get(index)?.push(key)) groups.set(index, [key]);
  }
  return [...groups].sort(([a], [b]) => a - b).map(([, group]) => group);
}

/** Groups keys by slot: groups in ascending slot order, keys in the order given. */
export function splitBySlot<Key extends RedisKey>(keys: readonly Key[]): Key[][];
export function splitBySlot<Key extends RedisKey>(...keys: Key[]): Key[][];
export function splitBySlot<Key extends RedisKey>(...keys: (Key | readonly Key[])[]): Key[][] {
  return groupBySlot(keys, '');
}

/** The function form of `client.bindKeys(keys, options)`. */
export function bindKeys<Mapping extends ReplyMapping = 'legacy'>(
  client: Pick<ClientMethods<Mapping>, 'bindKeys'>,
  keys: RedisKey | readonly RedisKey[],
  options?: BindOptions,
): BoundHandle<Mapping> {
  if (typeof client?.bindKeys !== 'function') {
    throw new FallbackError('INVALID_VALUE', 'bindKeys needs a Cluster or Redis from redis-cluster-fallback.');
  }
  return client.bindKeys([keys].flat(), options);
}
