import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
// The suite lists sqlite3 and never loads it, so `overrides` in package.json spares every install that native build.
import keyvTestSuite, { keyvIteratorTests } from '@keyv/test-suite';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';
import Keyv6 from 'keyv-6';
import * as vitest from 'vitest';
import { type LocalCluster, startCluster, waitFor } from '../../scripts/cluster/index.js';
import { KeyvStore } from '../../src/adapters/keyv.js';
import { Cluster, HASH_SLOTS } from '../../src/index.js';
import { A, B, killMaster, newCluster, readyCluster, restartAndSync } from '../support/clients.js';

const { afterAll, beforeAll, describe, expect, test } = vitest;

let cluster: LocalCluster;
let client: Cluster;
const dir = mkdtempSync(join(tmpdir(), 'rcf-keyv-'));

beforeAll(async () => {
  cluster = await startCluster({ replicas: 0, nodeTimeout: 15_000 });
  client = new Cluster(cluster.startupNodes, { logger: false, fallback: { dir } });
});
afterAll(async () => {
  await client?.close();
  await cluster?.stop();
  rmSync(dir, { recursive: true, force: true });
});

function runKeyvSuite() {
  describe('api, values and namespaces', () => keyvTestSuite(vitest, Keyv, () => new KeyvStore(client)));
  describe('iterator', () => keyvIteratorTests(vitest, Keyv, () => new KeyvStore(client)));
}

describe("Keyv's own suite, healthy", runKeyvSuite);

describe.each([
  ['Keyv 5', Keyv, 'shop*::shop*:a'],
  ['Keyv 6', Keyv6, 'shop*::a'],
])('%s', (_name, Version, storedKey) => {
  test('keeps to its namespace under a keyPrefix, and hands Redis the TTL', async () => {
    const redis = newCluster(cluster, { keyPrefix: 'app:' });
    const witness = cluster.connect();
    const [shop, other] = ['shop*', 'shops'].map(
      (namespace) => new Version({ store: new KeyvStore(redis), namespace }),
    );
    const entries = [
      { key: 'a', value: { n: 1 }, ttl: 60_000.5 },
      { key: 'b', value: 2 },
    ];
    expect(await shop.setMany(entries)).toEqual([true, true]);
    await other.set('a', 'kept');
    expect(await witness.pttl(`app:${storedKey}`)).toBeGreaterThan(50_000);
    expect(await witness.pttl(`app:${storedKey}`)).toBeLessThan(60_002);
    expect(await shop.getMany(['b', 'none', 'a'])).toEqual([2, undefined, { n: 1 }]);
    expect(await shop.hasMany(['none', 'a'])).toEqual([false, true]);
    const listed = {};
    for await (const [key, value] of shop.iterator()) listed[key] = value;
    expect(listed).toEqual({ a: { n: 1 }, b: 2 });

    await shop.clear();
    await shop.disconnect();
    expect([await shop.get('a'), await other.get('a')]).toEqual([undefined, 'kept']);
  });

  test("without a namespace, clear leaves the app's other keys", async () => {
    const keyv = new Version({ store: new KeyvStore(client), namespace: undefined });
    await Promise.all([client.set('other', '1'), keyv.set('a', 1)]);
    await keyv.clear();
    expect([await keyv.get('a'), await client.get('other')]).toEqual([undefined, '1']);
  });
});

test('Keyv 6 and cache-manager go on through an outage, in which clear admits that it was partial', async () => {
  const redis = await readyCluster(cluster);
  const keyv = new Keyv6({ store: new KeyvStore(redis), namespace: 'six' });
  const cache = createCache({ stores: [new Keyv({ store: new KeyvStore(redis), namespace: 'five' })] });
  const cleared = Object.assign(new KeyvStore(redis), { namespace: 'cleared' });
  const load = vitest.vi.fn(async () => 'loaded');
  await Promise.all([keyv.set(`${A}old`, 1), cache.wrap(A, load, 60_000), cleared.set(A, 'x'), cleared.set(B, 'x')]);

  const master = await killMaster(cluster, redis, A);
  expect([await cache.wrap(A, load, 60_000), load.mock.calls.length]).toEqual(['loaded', 1]);
  expect([await keyv.get(`${A}old`), await keyv.delete(`${A}old`), await keyv.set(`${A}new`, 2)]).toEqual([
    1,
    true,
    true,
  ]);
  await expect(cleared.clear()).rejects.toMatchObject({ code: 'KEY_UNKNOWN', node: master.address });
  await restartAndSync(master, redis);

  expect(await master.call('KEYS', 'six::*')).toEqual([`six::${A}new`]);
  expect(await redis.keys('cleared::*')).toEqual([]);
});

test('what is not a client, or not a string, is refused', async () => {
  expect(() => new KeyvStore(cluster.connect())).toThrow('needs a Cluster or Redis from redis-cluster-fallback');
  await expect(new KeyvStore(client).set('a', { value: 1 })).rejects.toMatchObject({ code: 'INVALID_VALUE' });
});

describe("Keyv's own suite, with every slot degraded", () => {
  beforeAll(async () => {
    await Promise.all(cluster.nodes.map((node) => node.kill()));
    await waitFor(() => client.stats().slots.degraded === HASH_SLOTS);
  });
  runKeyvSuite();
});
