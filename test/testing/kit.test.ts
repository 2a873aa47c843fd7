import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { findRedis } from '../../scripts/cluster/find-redis.js';
import { slot } from '../../src/index.js';
import { simulateOutage, startCluster, type TestCluster } from '../../src/testing/index.js';
import { A, B, C, newCluster, newRedis, record, untilState, useServer } from '../support/clients.js';

let cluster: TestCluster;
beforeAll(async () => {
  const { path, env } = await findRedis();
  if (env.LD_LIBRARY_PATH) vi.stubEnv('LD_LIBRARY_PATH', env.LD_LIBRARY_PATH);
  cluster = await startCluster({ server: path, replicas: 1, config: { 'cluster-replica-no-failover': 'yes' } });
});
afterAll(() => cluster?.stop());

const connect = (options?) => newCluster({ startupNodes: cluster.nodes }, options);
const statesOf = (client) => [A, B, C].map((tag) => client.slotState(slot(tag)));

describe('simulateOutage', () => {
  test('degrades the masters of the keys for one client, and replays at its end', async () => {
    const [client, other] = [connect({ keyPrefix: B }), connect()];
    const events = ['degraded', 'resyncing', 'recovered'].map((name) => record(client, name));
    await other.set(`${B}unseen`, 'x');

    const outage = await simulateOutage(client.withOptions({ unknownKeys: 'reject' }), { keys: ['hits'] });
    expect(statesOf(client)).toEqual(['healthy', 'degraded', 'healthy']);
    await client.incr('hits');
    expect([await client.get('unseen'), await other.get(`${B}hits`)]).toEqual([null, null]);

    await outage.end();
    expect([await other.get(`${B}hits`), client.stats().pending.writes]).toEqual(['1', 0]);
    expect(statesOf(client)).toEqual(['healthy', 'healthy', 'healthy']);
    await expect.poll(() => events.map((payloads) => payloads.length > 0)).toEqual([true, true, true]);
    await outage.end();
  });

  test("leaves a master's replica standing when given the node", async () => {
    const [client, other] = [connect(), connect()];
    await other.set(`${A}seen`, 'x');
    await other.wait(1, 0);
    const outage = await simulateOutage(client, { node: await cluster.masterOf(A) });
    expect([statesOf(client)[0], await client.get(`${A}seen`)]).toEqual(['degraded', 'x']);
    await outage.end();
  });

  test('takes everything with no target, and a node stays away until its last outage ends', async () => {
    const client = connect();
    const [all, one] = [await simulateOutage(client), await simulateOutage(client, { keys: C })];
    expect(client.stats().slots.degraded).toBe(16384);
    await all.end();
    expect(statesOf(client)).toEqual(['healthy', 'healthy', 'degraded']);
    await one.end();
    expect(client.stats().slots.healthy).toBe(16384);
  });

  test('holds when the client is closed and connected again', async () => {
    const client = connect();
    const outage = await simulateOutage(client, { keys: C });
    await client.close();
    await client.connect();
    expect(statesOf(client)).toEqual(['healthy', 'healthy', 'degraded']);
    await outage.end();
    expect(client.stats().slots.healthy).toBe(16384);
  });

  test('cuts subscriptions, which are back at its end', async () => {
    const [client, other] = [connect(), connect()];
    const [messages, gaps] = [record(client, 'message'), record(client, 'subscriptionLost')];
    await client.subscribe('news');
    const outage = await simulateOutage(client);
    expect(gaps).toMatchObject([{ channels: ['news'] }]);
    await outage.end();
    await other.publish('news', 'back');
    await expect.poll(() => messages).toHaveLength(1);
  });

  test('overlaps without the fallback too', async () => {
    const client = connect({ fallback: false, enableOfflineQueue: false });
    const [all, one] = [await simulateOutage(client), await simulateOutage(client, { keys: C })];
    await all.end();
    await expect(client.get(C)).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
    await one.end();
    expect(await client.get(C)).toBe(null);
  });

  test.each([[{ key: 'a' }], [{ keys: [] }], [{ keys: [1] }], [{ node: '127.0.0.1:1' }], ['a']])(
    'refuses %j',
    async (target) => {
      await expect(simulateOutage(connect(), target)).rejects.toMatchObject({ code: 'INVALID_OPTION' });
    },
  );

  describe('on a standalone server', () => {
    const context = useServer();

    test('works under fake timers', async () => {
      vi.useFakeTimers();
      onTestFinished(() => void vi.useRealTimers());
      const client = newRedis(context.server);
      const outage = await simulateOutage(client);
      await client.set('k', 'v');
      expect(client.stats().pending.writes).toBe(1);
      await outage.end();
      vi.useRealTimers();
      expect(await context.server.call('GET', 'k')).toBe('v');
    });

    test('holds for a database that is selected later', async () => {
      const client = newRedis(context.server);
      const outage = await simulateOutage(client);
      await client.select(2);
      await client.incr('n');
      expect(client.stats().pending.writes).toBe(1);
      await outage.end();
      expect([client.stats().pending.writes, await newRedis(context.server, { db: 2 }).get('n')]).toEqual([0, '1']);
    });
  });
});

describe('startCluster', () => {
  test('kills and restarts a real node', async () => {
    const client = connect();
    await client.set(`${C}n`, 1);
    const master = await cluster.masterOf(C);
    await master.kill();
    await untilState(client, C, 'degraded');
    await client.incr(`${C}n`);
    await master.restart();
    await client.whenSynced();
    expect(await connect().get(`${C}n`)).toBe('2');
  });

  test('says what is wrong with its options, or that there is no server', async () => {
    await expect(startCluster({ masters: 0 })).rejects.toThrow('startCluster.masters must be');
    await expect(startCluster({ server: '/nowhere/redis-server' })).rejects.toThrow('does not run');
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('PATH', '/nowhere').stubEnv('REDIS_SERVER', '');
    await expect(startCluster()).rejects.toThrow('neither redis-server nor valkey-server');
  });
});
