import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import {
  A,
  B,
  C,
  killMaster,
  memoryLogger,
  newCluster,
  readyCluster,
  record,
  restartAndSync,
  untilState,
  useCluster,
} from '../support/clients.js';
import { callsOf } from '../support/networks.js';
import { markKeys } from '../support/own-keys.js';
import { hasFeature } from '../support/server.js';

describe('masters without replicas', () => {
  const context = useCluster({ replicas: 0, nodeTimeout: 15_000 });

  it("serves a killed master's slots locally, leaves the others on Redis, and resyncs", async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster);
    const events = [];
    for (const name of ['degraded', 'resyncing', 'recovered'])
      client.on(name, (event) => events.push({ name, ...event }));
    await client.set(`${A}name`, 'Ada');
    await client.set(`${A}visits`, 10);
    await client.set(`${A}old`, 'x');
    const master = await killMaster(cluster, client, A);

    expect(client.stats().slots).toEqual({ healthy: 10923, degraded: 5461, resyncing: 0 });
    expect(await client.get(`${A}name`)).toBe('Ada');
    expect(await client.incrby(`${A}visits`, 5)).toBe(15);
    expect(await client.del(`${A}old`)).toBe(1);
    expect(await client.setJson(`${A}cart`, { items: [1] }, 60_000)).toBe('OK');
    await client.mset(`${A}m`, 'local', `${B}m`, 'remote');
    expect(await client.mget(`${B}m`, `${A}m`, `${C}none`, `${A}m`)).toEqual(['remote', 'local', null, 'local']);
    expect(await (await cluster.masterOf(slot(B))).call('GET', `${B}m`)).toBe('remote');
    expect(client.stats().pending).toMatchObject({ writes: 4 });

    await restartAndSync(master, client);
    expect(await master.call('MGET', `${A}name`, `${A}visits`, `${A}old`, `${A}cart`, `${A}m`)).toEqual([
      'Ada',
      '15',
      null,
      '{"items":[1]}',
      'local',
    ]);
    expect(await master.call('PTTL', `${A}cart`)).toBeLessThan(59_000);
    expect(await markKeys(master)).toEqual([]);
    expect(events).toMatchObject([
      { name: 'degraded', node: master.address, slots: [[0, 5460]] },
      { name: 'resyncing', node: master.address, slots: [[slot(A), slot(A)]] },
      { name: 'recovered', node: master.address, slots: [[0, 5460]] },
    ]);
  });

  it('returns the slots of one master while another is still dead', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster);
    const first = await killMaster(cluster, client, A);
    const second = await killMaster(cluster, client, B);
    await client.pipeline().incr(`${A}n`).incr(`${B}n`).incr(`${C}n`).exec();

    await first.restart();
    await untilState(client, A, 'healthy');
    expect(await first.call('GET', `${A}n`)).toBe('1');
    expect(client.slotState(slot(B))).toBe('degraded');
    await expect(client.whenSynced({ timeout: 20 })).rejects.toMatchObject({ code: 'TIMEOUT' });
    expect(await client.incr(`${B}n`)).toBe(2);

    await restartAndSync(second, client);
    expect(await second.call('GET', `${B}n`)).toBe('2');
  });

  it('stays degraded while a restarted master answers PING but refuses keys', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster);
    const master = await killMaster(cluster, client, A);
    const degraded = record(client, 'degraded');
    await master.restart();
    expect(await master.call('PING')).toBe('PONG');
    await expect(master.call('GET', A)).rejects.toThrow('CLUSTERDOWN');
    await waitFor(() => client.stats().nodes.find(({ address }) => address === master.address).connections > 0);
    expect(await client.incr(`${A}n`)).toBe(1);
    await client.whenSynced();
    expect(degraded).toEqual([]);
    expect(await master.call('GET', `${A}n`)).toBe('1');
  });

  it('degrades a silent master, and meanwhile refreshes the map and serves the other slots', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, { slotsRefreshTimeout: 60_000, fallback: { timeout: 2000 } });
    const master = await cluster.masterOf(slot(A));
    await master.freeze();
    const write = client.set(`${A}k`, 'v');
    for (let round = 0; round < 5; round++) await client.refresh();
    expect(await client.incr(`${B}n`)).toBe(1);
    expect(client.slotState(slot(A))).toBe('healthy');

    expect(await write).toBe('OK');
    expect(client.slotState(slot(A))).toBe('degraded');
    await master.thaw();
    await client.whenSynced();
    expect(await master.call('GET', `${A}k`)).toBe('v');
  });

  it('kills an abandoned socket before newer writes, so that its unread commands cannot land on them', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, { fallback: { timeout: 300 } });
    const master = await cluster.masterOf(slot(A));
    await master.freeze();
    const unread = Array.from({ length: 500 }, (_, index) => client.set(`${A}pad${index}`, 'x'.repeat(100)));
    await Promise.all([...unread, client.set(`${A}b`, 'old')]);
    await client.set(`${A}b`, 'new');
    await master.thaw();
    await client.whenSynced();
    // Redis 6 does not count subcommands.
    if (await hasFeature(master, 'redis70')) await waitFor(() => callsOf(master, 'client\\|kill'));
    expect(await master.call('GET', `${A}b`)).toBe('new');
  });

  it('starts with no node reachable, and attaches later', async () => {
    const { cluster } = context;
    await Promise.all(cluster.nodes.map((node) => node.kill()));
    const client = newCluster(cluster);
    const degraded = record(client, 'degraded');
    expect(await client.incr(`${A}n`)).toBe(1);
    await client.ready();
    expect(client.status).toBe('ready');
    await waitFor(() => degraded.length > 0);
    expect(degraded).toMatchObject([{ node: null, slots: [[0, 16383]] }]);
    await client.set(`${C}k`, 'v');
    expect((await client.keys('*')).sort()).toEqual([`${A}n`, `${C}k`].sort());

    await cluster.heal();
    await client.whenSynced();
    const check = cluster.connect();
    expect([await check.get(`${A}n`), await check.get(`${C}k`)]).toEqual(['1', 'v']);
  });

  it('refuses what it cannot answer safely, naming the slot, the node, the cause and the option', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, { enableOfflineQueue: false });
    const master = await killMaster(cluster, client, A);
    const place = { slot: slot(A), node: master.address, cause: { code: 'ECONNREFUSED' } };

    await expect(client.set(A, '1', 'NX')).rejects.toMatchObject({
      ...place,
      code: 'SLOT_UNAVAILABLE',
      message:
        `Slot ${slot(A)} is degraded (${master.address} refused the connection). ` +
        'SET NX cannot pick one winner locally; set fallback.exclusive to "local" to allow it.',
    });
    const needRedis = [
      client.eval('return 1', 1, A),
      client.blpop(A, 0),
      client.xrange(A, '-', '+'),
      client.watch(A),
      client.lpop(A),
      client.ssubscribe(A),
      client.flushall(),
      client.withOptions({ fallback: false }).get(A),
      client.multi().set(`${A}never`, '1').xlen(A).exec(),
    ];
    for (const result of await Promise.allSettled(needRedis))
      expect(result.reason).toMatchObject({ code: 'SLOT_UNAVAILABLE' });

    const strict = client.withOptions({ unknownKeys: 'reject' });
    const unknown = { ...place, code: 'KEY_UNKNOWN', message: expect.stringContaining('fallback.unknownKeys') };
    await expect(strict.get(`${A}x`)).rejects.toMatchObject(unknown);
    await expect(strict.incr(`${A}x`)).rejects.toMatchObject(unknown);
    await expect(strict.keys('*')).rejects.toMatchObject({ ...unknown, slot: 0 });
    await expect(strict.multi().set(`${A}never`, '1').get(`${A}x`).exec()).rejects.toMatchObject(unknown);
    expect(await client.get(`${A}never`)).toBeNull();
    expect(client.stats().pending.writes).toBe(0);
    expect(await strict.set(`${A}x`, '1')).toBe('OK');
    expect(await strict.incr(`${A}x`)).toBe(2);
  });

  it('merges the keys known locally into KEYS and SCAN', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster);
    await client.mset(`${A}seen`, '1', `${A}gone`, '1', `${B}b`, '1', `${C}c`, '1');
    await killMaster(cluster, client, A);
    await client.pipeline().del(`${A}gone`).hset(`${A}hash`, 'f', 'v').exec();

    const all = [`${A}seen`, `${A}hash`, `${B}b`, `${C}c`].sort();
    expect((await client.keys('*')).sort()).toEqual(all);
    expect((await client.scanStream().toArray()).flat().sort()).toEqual(all);
    expect((await client.scanStream({ type: 'hash' }).toArray()).flat()).toEqual([`${A}hash`]);
    expect(await client.keys('*see?')).toEqual([`${A}seen`]);
  });

  it('writes remembered values back to a master that restarted empty, under the pending writes', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, { memory: { refill: true } });
    await client.set(`${A}name`, 'Ada', 'EX', 100);
    await client.set(`${A}count`, 100);
    await client.set(`${A}gone`, 'x');
    await client.zadd(`${A}ranks`, 2, 'b', 1, 'a');
    await client.zrange(`${A}ranks`, 0, -1, 'WITHSCORES');
    await client.hset(`${A}part`, 'f', 'v');
    const master = await killMaster(cluster, client, A);
    await client.incrby(`${A}count`, 5);
    await client.del(`${A}gone`);

    await master.restart({ empty: true });
    await client.whenSynced();
    expect(await master.call('MGET', `${A}name`, `${A}count`, `${A}gone`)).toEqual(['Ada', '105', null]);
    expect(await master.call('TTL', `${A}name`)).toBeGreaterThan(80);
    expect(await master.call('ZRANGE', `${A}ranks`, 0, -1)).toEqual(['a', 'b']);
    expect(await master.call('EXISTS', `${A}part`)).toBe(0);
  });

  it('converges under constant load, with every write applied once and in order', async () => {
    const { cluster } = context;
    const client = await readyCluster(cluster, { fallback: { durability: 'write' } });
    const master = await killMaster(cluster, client, A);
    let next = 0;
    let running = true;
    const writers = Array.from({ length: 64 }, async () => {
      while (running && next < 2_000_000) await client.rpush(`${A}log`, next++);
    });
    await restartAndSync(master, client);
    const atRecovery = next;
    await waitFor(() => next > atRecovery + 1000);
    running = false;
    await Promise.all(writers);
    const log = await master.call('LRANGE', `${A}log`, 0, -1);
    expect(log.length).toBe(next);
    expect(log.findIndex((item, index) => item !== `${index}`)).toBe(-1);
  });
});

describe('a cluster that requires full coverage', () => {
  const context = useCluster({ replicas: 0, nodeTimeout: 500, config: { 'cluster-require-full-coverage': 'yes' } });

  it('warns of the setting, and degrades or rejects CLUSTERDOWN as told', async () => {
    const { cluster } = context;
    const logger = memoryLogger();
    const degrading = await readyCluster(cluster, { logger });
    const rejecting = await readyCluster(cluster, { fallback: { onClusterDown: 'reject' } });
    await waitFor(() => logger.lines.some(({ message }) => message.includes('cluster-require-full-coverage')));
    const sound = await cluster.masterOf(slot(B));
    const dead = await killMaster(cluster, degrading, A);
    await waitFor(async () => (await sound.call('CLUSTER', 'INFO')).includes('cluster_state:fail'));

    expect(await degrading.incr(`${B}n`)).toBe(1);
    expect(degrading.slotState(slot(B))).toBe('degraded');
    await expect(rejecting.incr(`${B}n`)).rejects.toMatchObject({
      code: 'SLOT_UNAVAILABLE',
      message: expect.stringMatching(/CLUSTERDOWN.*fallback.onClusterDown/),
    });
    expect(await rejecting.incr(`${A}n`)).toBe(1);

    await restartAndSync(dead, degrading, rejecting);
    expect(await sound.call('GET', `${B}n`)).toBe('1');
    await waitFor(() => rejecting.get(`${B}n`));
  });
});
