import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import session from 'express-session';
import { Keyv } from 'keyv';
import { Registry } from 'prom-client';
import { Cluster } from 'redis-cluster-fallback';
import { SessionStore } from 'redis-cluster-fallback/express-session';
import { KeyvStore } from 'redis-cluster-fallback/keyv';
import { registerMetrics } from 'redis-cluster-fallback/prometheus';
import { simulateOutage } from 'redis-cluster-fallback/testing';

const load = createRequire(process.argv[1] as string);
assert.equal(load('redis-cluster-fallback').Cluster, Cluster);
assert.equal(load('redis-cluster-fallback/express-session').SessionStore, SessionStore);
assert.equal(load('redis-cluster-fallback/keyv').KeyvStore, KeyvStore);
assert.equal(load('redis-cluster-fallback/prometheus').registerMetrics, registerMetrics);

async function main(): Promise<void> {
  const client = new Cluster(JSON.parse(process.argv[2] as string));
  const registry = new Registry();
  registerMetrics(client, registry);
  session({ store: new SessionStore({ client }), secret: 'secret', resave: false, saveUninitialized: false });
  const keyv = new Keyv(new KeyvStore(client));
  await keyv.set('key', [1]);
  assert.deepEqual(await keyv.get('key'), [1]);
  assert.match(await registry.metrics(), /state="healthy"} 16384/);
  const outage = await simulateOutage(client);
  const count = await client
    .withOptions({ scripts: 'local' })
    .eval("return redis.call('INCR', KEYS[1])", 1, `${process.pid}`);
  assert.deepEqual([count, client.health().status], [1, 'degraded']);
  await outage.end();
  await client.close();
}

void main();
