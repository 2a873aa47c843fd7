// A user's app. Its parent kills the key's master when it is told to, and brings it back afterwards.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Cluster, slot } from 'redis-cluster-fallback';

async function main({ nodes, key, writes }) {
  const redis = new Cluster(nodes, { fallback: { name: key }, log: { path: 'redis.log' } });
  await redis.set(key, 0);
  const degraded = once(redis, 'degraded');
  process.send('ready');
  await degraded;
  assert.equal(redis.slotState(slot(key)), 'degraded');
  await Promise.all(Array.from({ length: writes }, () => redis.incr(key)));
  assert.equal(await redis.get(key), `${writes}`);
  process.send('written');
  await redis.whenSynced({ timeout: 60_000 });
  await redis.close();
  process.disconnect();
}

void main(JSON.parse(process.argv[2]));
