import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Registry } from 'prom-client';
import { expect, onTestFinished, test } from 'vitest';
import { registerMetrics } from '../../../src/adapters/prometheus.js';
import { slot } from '../../../src/index.js';
import {
  A,
  B,
  killMaster,
  newCluster,
  newFolder,
  readyCluster,
  restartAndSync,
  useCluster,
} from '../../support/clients.js';

const password = 'the-password';
const context = useCluster({ replicas: 0, nodeTimeout: 15_000, password });
const redisOptions = { password };

async function scrape(registry) {
  const lines = (await registry.metrics()).split('\n').filter((line) => /^redis/.test(line));
  const samples = lines.map((line) =>
    line
      .replace(/^redis_fallback_|client="default",?/g, '')
      .replace('{}', '')
      .split(' '),
  );
  return Object.fromEntries(samples.map(([name, value]) => [name, Number(value)]));
}

test('an outage shows in the log, the metrics and the diagnostics channel, and no value does', async () => {
  const { cluster } = context;
  const path = join(newFolder(), 'redis.log');
  const messages = [];
  const listener = (message) => messages.push(message);
  subscribe('redis-cluster-fallback:state', listener);
  onTestFinished(() => void unsubscribe('redis-cluster-fallback:state', listener));
  const client = await readyCluster(cluster, { redisOptions, log: { path, format: 'json' } });
  const registry = new Registry();
  registerMetrics(client, registry);
  const witness = cluster.connect();
  await client.set(`${A}contested`, 'secret-first');
  await witness.set(`${A}contested`, 'secret-theirs');
  await witness.set(`${A}string`, 'secret-string');

  const master = await killMaster(cluster, client, A);
  await client.set(`${A}contested`, 'secret-ours');
  await Promise.all([client.rpush(`${A}string`, 'secret-1'), client.rpush(`${A}string`, 'secret-2')]);
  const keys = Array.from({ length: 3000 }, (_, index) => `key${index}`).filter((key) => slot(key) <= 5460);
  await Promise.all(keys.map((key) => client.set(key, 'secret-bulk')));
  const writes = keys.length + 3;
  const during = await scrape(registry);
  expect(during).toMatchObject({
    'slots{state="healthy"}': 10_923,
    'slots{state="degraded"}': 5461,
    'nodes{state="down"}': 1,
    'calls_total{tier="redis"}': 1,
    'calls_total{tier="local"}': writes,
    pending_writes: writes,
    pending_bytes: client.stats().pending.bytes,
  });
  expect(during.pending_oldest_age_seconds).toSatisfy((age) => age > 0 && age < 60);

  await restartAndSync(master, client);
  expect(await scrape(registry)).toMatchObject({
    'slots{state="healthy"}': 16_384,
    pending_writes: 0,
    pending_oldest_age_seconds: 0,
    replayed_total: writes,
    conflicts_total: 1,
    discarded_total: 2,
  });
  await client.close();

  const text = readFileSync(path, 'utf8');
  const lines = text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const total = (event) => lines.reduce((sum, line) => sum + (line.event === event ? line.count : 0), 0);
  expect(lines.filter(({ event }) => event === 'degraded')).toMatchObject([
    { level: 40, node: master.address, count: 5461, slots: [[0, 5460]], msg: expect.stringContaining('5461 slots of') },
  ]);
  expect(['recovered', 'conflict', 'discarded'].map(total)).toEqual([5461, 1, 2]);
  expect(lines.length).toBeLessThan(25);
  expect(text).not.toMatch(/secret|the-password/);

  expect(messages[0]).toMatchObject({
    state: 'degraded',
    node: master.address,
    slots: [[0, 5460]],
    cause: expect.any(Error),
  });
  expect(messages.every((message) => message.client === client)).toBe(true);
  expect(new Set(messages.map(({ state }) => state))).toEqual(new Set(['degraded', 'resyncing', 'healthy']));
  expect(messages.at(-1).state).toBe('healthy');
});

test('clients share a registry by name, redirects are counted, and the alert rules use metrics that exist', async () => {
  const { cluster } = context;
  const registry = new Registry();
  const client = await readyCluster(cluster, { redisOptions, slotsRefreshInterval: -1 });
  const second = newCluster(cluster, { redisOptions });
  registerMetrics(client, registry);
  expect(() => registerMetrics(second, registry)).toThrow('already has a client named');
  const unregister = registerMetrics(second, registry, { name: 'queue' });

  const migration = await cluster.beginMigration(slot(B), await cluster.masterOf(0));
  await client.set(B, '1');
  await migration.finish();
  await client.get(B);
  expect(await scrape(registry)).toMatchObject({
    'redirects_total{type="ask"}': 1,
    'redirects_total{type="moved"}': 1,
    'redirects_total{client="queue",type="ask"}': 0,
  });
  unregister();
  expect(await registry.metrics()).not.toContain('queue');

  const manual = readFileSync(join(__dirname, '../../../docs/operations.md'), 'utf8');
  const names = registry.getMetricsAsArray().map(({ name }) => name);
  expect(new Set(manual.match(/redis_fallback_\w+/g))).toEqual(new Set(names));
});

test('a wrong password is logged as such, and not shown', async () => {
  const path = join(newFolder(), 'redis.log');
  const client = newCluster(context.cluster, { redisOptions: { password: 'mistaken' }, log: { path } });
  await expect(client.ready()).rejects.toThrow('WRONGPASS');
  await client.close();
  expect(readFileSync(path, 'utf8')).toMatch(/^\S+Z ERROR redis-cluster-fallback\[\d+\]: .*WRONGPASS/m);
  expect(readFileSync(path, 'utf8')).not.toContain('mistaken');
});
