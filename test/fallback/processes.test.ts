import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { deferred } from '../../src/journal/scheduling.js';
import { Origin } from '../../src/journal/store/origin.js';
import { listJournals } from '../../src/journal/survey.js';
import { createScene, set } from '../journal/scene.js';
import { startApp } from '../support/apps.js';
import {
  A,
  B,
  newCluster,
  newFolder,
  newRedis,
  record,
  untilState,
  useCluster,
  useServer,
} from '../support/clients.js';
import { clusterBehindProxies, newProxy } from '../support/networks.js';

const pendingIn = async (app) => (await app.call('stats')).pending.writes;

describe('an app on a cluster', () => {
  const context = useCluster({ replicas: 0, nodeTimeout: 15_000 });

  it('killed and restarted during an outage, reads its earlier writes at once and replays them once', async () => {
    const { cluster } = context;
    const dir = newFolder();
    const master = await cluster.masterOf(slot(A));
    const first = startApp(cluster.startupNodes, { dir });
    await first.call('set', `${A}n`, 100);
    await master.kill();
    await waitFor(async () => (await first.call('slotState', slot(A))) === 'degraded');
    await first.call('many', [...Array(50).fill(['incr', `${A}n`]), ['set', `${A}k`, 'older'], ['incr', `${B}n`]]);
    await first.kill();

    const second = startApp(cluster.startupNodes, { dir, unknownKeys: 'reject' });
    expect(await second.call('mget', `${A}n`, `${A}k`, `${B}n`)).toEqual(['150', 'older', '1']);
    await second.call('set', `${A}k`, 'newer');
    await master.restart();
    await second.call('whenSynced');
    expect(await master.call('MGET', `${A}n`, `${A}k`)).toEqual(['150', 'newer']);
    await second.call('finish');
    expect(await second.exited).toBe(0);
    expect(readdirSync(dir, { recursive: true }).filter((path) => path.includes('journal-'))).toEqual([]);
  });

  it('closes within bounds while every node is frozen, leaves nothing open, and loses nothing', async () => {
    const { cluster } = context;
    const dir = newFolder();
    const app = startApp(cluster.startupNodes, { dir });
    await app.call('many', [['subscribe', 'news'], ['watch', `${B}w`], ['ping']]);
    const blocked = app.call('blpop', `${B}queue`, 0).catch((error) => error.code);
    await waitFor(async () =>
      (await (await cluster.masterOf(slot(B))).call('INFO', 'clients')).includes('blocked_clients:1'),
    );
    await Promise.all(cluster.nodes.map((node) => node.freeze()));
    const write = app.call('set', `${A}k`, 'v');
    await app.call('finish');
    expect([await write, await blocked, await app.exited]).toEqual(['OK', 'OUTCOME_UNKNOWN', 0]);

    await cluster.heal();
    await newCluster(cluster, { fallback: { dir } }).whenSynced();
    expect(await (await cluster.masterOf(slot(A))).call('GET', `${A}k`)).toBe('v');
  });

  it("takes a dead app's journal for a healthy master while another is down, and leaves one for that other", async () => {
    const { cluster } = context;
    const scene = createScene();
    const { client, network } = await clusterBehindProxies(cluster, { fallback: { dir: scene.dir, name: 'test' } });
    network.proxyOf(await cluster.masterOf(slot(A))).refuse();
    await untilState(client, A, 'degraded');
    const left = await scene.leave({ ...set(`${A}k`, 'v', slot(A)), at: Date.now() });
    await scene.leave({ ...set(`${B}k`, 'v', slot(B)), at: Date.now() });
    await waitFor(async () => (await (await cluster.masterOf(slot(B))).call('GET', `${B}k`)) === 'v');
    expect((await listJournals(scene.dir)).filter(({ alive }) => !alive)).toMatchObject([{ id: left, writes: 1 }]);
  });

  it('serves slots with nothing pending while it reads a large journal, and the others in order with it', async () => {
    const scene = createScene();
    const incr = { slot: slot(A), at: Date.now(), operations: [{ name: 'incrby', key: `${A}n`, args: ['1'] }] };
    await scene.leave(...Array(10_000).fill(incr));
    const { load } = Origin.prototype;
    const { promise: gate, finish } = deferred();
    onTestFinished(finish);
    vi.spyOn(Origin.prototype, 'load').mockImplementation(function (onRecord) {
      return gate.then(() => load.call(this, onRecord));
    });
    const client = newCluster(context.cluster, { fallback: { dir: scene.dir, name: 'test' } });
    const behind = client.incr(`${A}n`);
    expect(await client.incr(`${B}n`)).toBe(1);
    expect(client.stats().pending.writes).toBe(10_000);
    finish();
    expect(await behind).toBe(10_001);
    await client.whenSynced();
    expect(await client.get(`${A}n`)).toBe('10001');
  });

  it('replays a journal of format 1', async () => {
    const dir = newFolder();
    cpSync(join(__dirname, '../fixtures/journal-format-1'), dir, { recursive: true });
    const client = newCluster(context.cluster, { fallback: { dir, name: 'fixture' } });
    await client.whenSynced();
    const check = context.cluster.connect();
    expect(await check.lrange('order', 0, -1)).toEqual(['first', 'second']);
    expect(await check.get('counter')).toBe('7');
    expect(await check.get('{user}:name')).toBe('Zoë "Z"\n');
    expect(await check.hgetall('{user}:profile')).toEqual({ city: '東京' });
    expect((await check.smembers('{user}:tags')).sort()).toEqual(['a', 'b']);
    expect(await check.zscore('{user}:scores', 'a')).toBe('1.5');
    expect(await check.getBuffer(Buffer.from('binary:\x00\xff', 'latin1'))).toEqual(Buffer.from('001b9bff0d0a', 'hex'));
    expect(Math.abs((await check.pttl('future')) + Date.now() - 4102444801000)).toBeLessThan(900);
    for (const key of ['past', 'dropped', 'rejected', 'refused']) expect(await check.exists(key)).toBe(0);
    expect(client.stats().counters).toMatchObject({ replayed: 9, discarded: 0 });
  });
});

describe('apps on one server', () => {
  const context = useServer();

  async function cutOff() {
    const proxy = await newProxy(context.server);
    proxy.refuse();
    return { proxy, target: { host: proxy.host, port: proxy.port }, dir: newFolder() };
  }

  it.each(['fsync', 'write'])("keep acknowledged writes through SIGKILL with durability '%s'", async (durability) => {
    const { proxy, target, dir } = await cutOff();
    const app = startApp(target, { dir, durability });
    await app.call('many', Array(500).fill(['incr', 'n']));
    await app.kill();
    await proxy.restore();
    await newRedis(proxy, { fallback: { dir } }).whenSynced();
    expect(await context.server.call('GET', 'n')).toBe('500');
  });

  it.each(['close', 'quit', 'disconnect'])("lose nothing at %s() with durability 'batch'", async (method) => {
    const { proxy, dir } = await cutOff();
    const client = newRedis(proxy, { fallback: { dir, durability: 'batch', flushInterval: 60_000, maxQueue: 50 } });
    const ended = new Promise((resolve) => client.once('end', resolve));
    const writes = Promise.all(Array.from({ length: 220 }, () => client.incr('n')));
    await Promise.all([client[method](), writes, ended]);
    await expect(client.get('n')).rejects.toMatchObject({ code: 'CLOSED' });
    await proxy.restore();
    await newRedis(proxy, { fallback: { dir } }).whenSynced();
    expect(await context.server.call('GET', 'n')).toBe('220');
  });

  it("never take a paused app's journal, and once it is dead exactly one of them does", async () => {
    const { proxy, target, dir } = await cutOff();
    const paused = startApp(target, { dir });
    await paused.call('many', Array(20).fill(['incr', 'n']));
    paused.child.kill('SIGSTOP');
    await proxy.restore();
    const others = [startApp(target, { dir }), startApp(target, { dir })];
    expect(await Promise.all(others.map((app) => app.call('get', 'n')))).toEqual([null, null]);
    // Longer than it takes to adopt the journal of a dead app.
    await sleep(3500);
    expect(await context.server.call('GET', 'n')).toBeNull();

    await paused.kill();
    await waitFor(async () => (await context.server.call('GET', 'n')) === '20');
    await Promise.all(others.map((app) => app.call('whenSynced')));
    const replayed = await Promise.all(others.map(async (app) => (await app.call('stats')).counters.replayed));
    expect(replayed.sort()).toEqual([0, 20]);
  });

  it("fence a dead app's connections, whose commands the network may still deliver", async () => {
    const { server } = context;
    const [proxy, dir] = [await newProxy(server), newFolder()];
    const target = { host: proxy.host, port: proxy.port };
    const first = startApp(target, { dir, name: 'app', timeout: 300 });
    await first.call('ping');
    await proxy.blackhole();
    await first.call('set', 'b', 'old');
    await first.call('set', 'b', 'new');
    await first.kill();

    // The successor reaches the server by another address.
    await newRedis(server, { fallback: { dir, name: 'app' } }).whenSynced();
    await proxy.restore();
    await waitFor(async () => (await server.call('INFO', 'clients')).includes('connected_clients:2\r'));
    expect(await server.call('GET', 'b')).toBe('new');
  });

  it('report pending journals under another name, and leave them alone', async () => {
    const { proxy, dir } = await cutOff();
    const old = newRedis(proxy, { fallback: { dir, name: 'old' } });
    await old.set('k', 'v');
    await old.close();
    const client = newRedis(context.server, { fallback: { dir, name: 'new' } });
    const problems = record(client, 'backgroundError');
    await client.whenSynced();
    expect(problems).toMatchObject([{ source: 'journal', error: { message: expect.stringContaining('old') } }]);
    expect(await context.server.call('GET', 'k')).toBeNull();
  });

  it('degrade nothing over a 3 s stall of the event loop', async () => {
    const { host, port } = context.server;
    const app = startApp({ host, port }, { dir: newFolder() });
    await app.call('ping');
    // The command is out, and unanswered, when the stall begins.
    await context.server.call('CLIENT', 'PAUSE', 20_000, 'WRITE');
    const write = app.call('incr', 'n');
    await waitFor(async () => (await context.server.call('CLIENT', 'LIST')).includes('cmd=incr'));
    const stall = app.call('stall', 3000);
    await sleep(100);
    await context.server.call('CLIENT', 'UNPAUSE');
    await stall;
    expect(await write).toBe(1);
    expect((await app.call('stats')).counters.localCalls).toBe(0);
  });

  it.each([3_600_000, -3_600_000])('keep timeouts and TTLs right when the wall clock jumps by %i ms', async (jump) => {
    const { server } = context;
    const [proxy, dir] = [await newProxy(server), newFolder()];
    const app = startApp({ host: proxy.host, port: proxy.port }, { dir, timeout: 300 });
    await app.call('set', 'before', 'v', 'EX', 100);
    await proxy.blackhole();
    const inDoubt = app.call('set', 'during', 'v', 'EX', 100);
    await app.call('jumpClock', jump);
    await inDoubt;
    await app.call('set', 'after', 'v', 'EX', 100);
    expect(await app.call('get', 'before')).toBe('v');
    expect(await pendingIn(app)).toBe(2);
    await proxy.restore();
    await app.call('whenSynced');
    for (const key of ['before', 'during', 'after']) {
      expect(Math.abs((await server.call('TTL', key)) - 90)).toBeLessThanOrEqual(10);
    }
  });
});
