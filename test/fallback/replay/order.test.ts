import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { RedisClock } from '../../../src/fallback/replay/redis-clock.js';
import { slot } from '../../../src/index.js';
import { now } from '../../../src/time/clock.js';
import { A, newFolder, newRedis, record, untilState, useCluster, useServer } from '../../support/clients.js';
import { callsOf, clusterBehindProxies, redisBehindProxy } from '../../support/networks.js';
import { contentOf } from './writer.js';

const context = useServer();

/** Two clients with folders of their own, both cut off from the server. */
async function twoInOutage(options = {}, before = async (_clients) => {}) {
  const apps = await Promise.all([1, 2].map(() => redisBehindProxy(context.server, options)));
  await before(apps.map(({ client }) => client));
  await Promise.all(apps.map(({ cut }) => cut()));
  return apps;
}

describe.each([
  ['the older', [0, 1]],
  ['the newer', [1, 0]],
])('when %s client replays first', (_, order) => {
  it('the later write wins, with no conflict even if Redis would win one', async () => {
    const { server } = context;
    const apps = await twoInOutage({ fallback: { conflict: 'remote-wins' } }, async (clients) => {
      for (const client of clients) await client.set('known', 'base');
    });
    const [a, b] = apps.map(({ client }) => client);
    const events = [a, b].flatMap((client) => [record(client, 'conflict'), record(client, 'discarded')]);
    await a.pipeline().set('login', 'Ada').sadd('online', 'Ada', 'Bob').hset('h', 'f', 'a').set('known', 'a').exec();
    await b.pipeline().del('login').srem('online', 'Ada').hset('h', 'f', 'b').set('known', 'b').exec();
    for (const index of order) await apps[index].mend();

    const contents = await Promise.all(['login', 'online', 'h', 'known'].map((key) => contentOf(server, key)));
    expect([contents, events.flat()]).toEqual([[null, ['Bob'], { f: 'b' }, 'b'], []]);
    expect(a.stats().counters.superseded).toBe(order[0] === 0 ? 0 : 3);
  });

  it('a deadline that passed deletes nothing newer, and is not charged to the next window', async () => {
    const { server } = context;
    await server.call('SET', 'k', 'old');
    const apps = await twoInOutage();
    const [a, b] = apps.map(({ client }) => client);
    const hit = async (client, window) => (await client.incr('hits')) === 1 && client.pexpire('hits', window);
    await a.pexpire('k', 50);
    await hit(a, 50);
    await waitFor(async () => (await a.exists('hits')) === 0);
    await b.set('k', 'new', 'EX', 3600);
    for (let count = 0; count < 5; count++) await Promise.all([hit(a, 60_000), hit(b, 60_000)]);
    for (const index of order) await apps[index].mend();

    expect(await server.call('MGET', 'k', 'hits')).toEqual(['new', '10']);
    expect(await server.call('PTTL', 'hits')).toBeGreaterThan(0);
  });
});

describe('a write that goes straight to Redis', () => {
  it('outranks an older pending one, for a while after its own client has recovered', async () => {
    const { server } = context;
    await server.call('MSET', 'count', 100, 'held', 'x', 'renewed', 'x');
    const [a, b] = await twoInOutage();
    const older = a.client.pipeline().mset('set', 'a', 'deleted', 'a', 'count', 10, 'multi', 'a', 'held', 'a');
    await older.hset('h', 'f', 'a', 'g', 'a').sadd('s', 'x').pexpire('renewed', 1).exec();
    await b.mend();
    const newer = b.client.pipeline().set('set', 'b'.repeat(1000)).del('deleted').incr('count').set('held', 'b', 'NX');
    await newer.hset('h', 'f', 'b'.repeat(1000)).srem('s', 'x').expire('renewed', 3600).exec();
    await b.client.multi().set('draft', 'b').rename('draft', 'multi').exec();
    // The last stamps follow their writes' replies, on the same connection.
    await b.client.ping();
    await a.mend();

    const keys = ['set', 'deleted', 'count', 'multi', 'held', 'h', 's', 'renewed'];
    expect(await Promise.all(keys.map((key) => contentOf(server, key)))).toEqual([
      ...['b'.repeat(1000), null, '11', 'b', 'a'],
      ...[{ f: 'b'.repeat(1000), g: 'a' }, null, 'x'],
    ]);
  });

  it('leaves nothing behind if its client has had no outage', async () => {
    const { server } = context;
    const client = newRedis(server);
    await client.pipeline().set('a', 1).incr('a').del('b').exec();
    await client.ping();
    expect(await server.call('KEYS', '*')).toEqual(['a']);
  });
});

it("a dead client's write does not land on its successor's, however late it is adopted", async () => {
  const { server } = context;
  const [oldDir, newDir] = [newFolder(), newFolder()];
  const old = await redisBehindProxy(server, { fallback: { dir: oldDir } });
  const next = await redisBehindProxy(server, { fallback: { dir: newDir } });
  await Promise.all([old.cut(), next.cut()]);
  await old.client.mset('k', 'old', 'other', 'kept');
  await old.client.close();
  await next.client.del('k');
  await next.mend();

  await old.proxy.restore();
  await newRedis(old.proxy, { fallback: { dir: oldDir } }).whenSynced({ timeout: 20_000 });
  expect(await server.call('MGET', 'k', 'other')).toEqual([null, 'kept']);
});

it('a hash and a string that were kept alive past the TTL that Redis held come back whole', async () => {
  const { server } = context;
  const { client, cut, mend } = await redisBehindProxy(server);
  const discarded = record(client, 'discarded');
  await client.hset('session', 'user', 'Ada', 'role', 'admin');
  await client.pipeline().pexpire('session', 1500).set('token', 't', 'PX', 1500).exec();
  await cut();
  await client.pipeline().hset('session', 'seen', 1).expire('session', 100).expire('token', 100).exec();
  await waitFor(async () => (await server.call('EXISTS', 'session', 'token')) === 0);
  await mend();
  expect(await contentOf(server, 'session')).toEqual({ user: 'Ada', role: 'admin', seen: '1' });
  expect([await server.call('GET', 'token'), discarded]).toEqual(['t', []]);
  expect(await server.call('TTL', 'session')).toBeGreaterThan(80);
});

describe("with 'remote-wins'", () => {
  const fallback = { conflict: 'remote-wins', timeout: 400 };

  it.each([
    ['known', true],
    ['unknown', false],
  ])('the repeat of a SET of a %s key, whose reply was lost, leaves a newer value', async (_, known) => {
    const { server } = context;
    const { client, proxy, mend } = await redisBehindProxy(server, { fallback });
    if (known) await client.set('k', 'base');
    await proxy.dropReplies();
    const writes = Promise.all([client.set('k', 'ours'), client.set('quiet', 'ours')]);
    await waitFor(async () => (await server.call('GET', 'quiet')) === 'ours');
    await server.call('SET', 'k', 'newer');
    if (known) proxy.resetConnections();
    else await untilState(client, 'k', 'degraded');
    await proxy.restore();
    await writes;
    await mend();
    expect(await server.call('MGET', 'k', 'quiet')).toEqual(['newer', 'ours']);
    expect(client.stats().counters.discarded).toBe(1);
  });

  it('so does the repeat of a write that looks at its key first, unless nobody has changed that', async () => {
    const { server } = context;
    const { client, proxy, mend } = await redisBehindProxy(server, { fallback });
    await client.mset('deleted', 'base', 'saved', 'base', 'unchanged', 'base');
    await proxy.dropReplies();
    const writes = [client.del('deleted'), client.set('saved', 'ours', 'XX'), client.del('unchanged')];
    const transaction = client.multi().set('unknown', 'ours').expire('unknown', 100).exec();
    await waitFor(async () => (await server.call('GET', 'unknown')) === 'ours');
    await server.call('MSET', 'deleted', 'newer', 'saved', 'newer', 'unknown', 'newer', 'unchanged', 'base');
    proxy.resetConnections();
    await proxy.restore();
    await Promise.all([...writes, transaction]);
    await mend();
    const values = await server.call('MGET', 'deleted', 'saved', 'unknown', 'unchanged');
    expect(values).toEqual(['newer', 'newer', 'newer', null]);
  });

  it('a known value that someone deleted stays deleted, unless it had expired', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server, { fallback });
    const conflicts = record(client, 'conflict');
    await client.pipeline().set('deleted', 'base').set('expired', 'base', 'PX', 400).exec();
    await cut();
    await client.mset('expired', 'ours');
    await client.mset('deleted', 'ours');
    await server.call('DEL', 'deleted');
    await waitFor(async () => (await server.call('EXISTS', 'expired')) === 0);
    await mend();
    expect(await server.call('MGET', 'deleted', 'expired')).toEqual([null, 'ours']);
    expect(conflicts).toMatchObject([{ key: 'deleted', local: 'ours', remote: null, winner: 'remote-wins' }]);
  });

  it('a master that restarted empty has deleted nothing', async () => {
    const { server } = context;
    const client = newRedis(server, { fallback });
    await client.pipeline().mset('k', 'base', 'saved', 'base').set('session', 'base', 'EX', 100).exec();
    await server.kill();
    await untilState(client, 'k', 'degraded');
    await client.pipeline().set('k', 'ours').set('saved', 'ours', 'XX').set('session', 'ours', 'EX', 100, 'XX').exec();
    await server.restart();
    await client.whenSynced({ timeout: 20_000 });
    expect(await server.call('MGET', 'k', 'saved', 'session')).toEqual(['ours', 'ours', 'ours']);
    expect(client.stats().counters.conflicts).toBe(0);
  });
});

describe("Redis's clock", () => {
  const send = ({ spec, args, script }) =>
    script ? context.server.call('EVAL', script.source, ...args.slice(1)) : context.server.call(spec.name, ...args);

  it('is taken to be ours while no reading contradicts that, also without INFO', async () => {
    const { server } = context;
    const before = await callsOf(server, 'eval');
    for (const proxied of [false, true]) expect(await new RedisClock().offsetOf({ proxied }, 0, send)).toBe(0);
    expect([await server.call('DBSIZE'), (await callsOf(server, 'eval')) > before]).toEqual([0, true]);
  });

  it('is followed when it differs', async () => {
    const behind = async () => `server_time_usec:${Math.round((now() - 60_000) * 1000)}`;
    expect(await new RedisClock().offsetOf({}, 0, behind)).toBeCloseTo(-60_000, -3);
  });

  it('dates a write by when it was made, though its batch is long on its way', async () => {
    const { server } = context;
    const [a, b] = await twoInOutage({ fallback: { timeout: 10_000 } });
    await a.client.set('k', 'older');
    await b.client.set('k', 'newer');
    await b.mend();
    await server.call('CLIENT', 'PAUSE', 300, 'WRITE');
    await a.mend();
    expect(await server.call('GET', 'k')).toBe('newer');
  });
});

describe('in a cluster', () => {
  const clustered = useCluster({ masters: 2, replicas: 0 });

  it('stamps move with their slot, and a replay waits until it has moved', async () => {
    const { cluster } = clustered;
    const [key, count] = [`${A}k`, `${A}n`];
    const source = await cluster.masterOf(slot(key));
    const target = (await cluster.masters()).find((node) => node !== source);
    const [a, b] = await Promise.all([1, 2].map(() => clusterBehindProxies(cluster)));
    const errors = record(a.client, 'backgroundError');
    for (const { network } of [a, b]) network.proxyOf(source).refuse();
    await Promise.all([a, b].map(({ client }) => untilState(client, key, 'degraded')));
    await a.client.multi().set(key, 'older').incr(count).exec();
    await b.client.multi().set(key, 'newer').incr(count).exec();
    await b.network.proxyOf(source).restore();
    await b.client.whenSynced({ timeout: 20_000 });

    const migration = await cluster.beginMigration(slot(key), target);
    await a.network.proxyOf(source).restore();
    await waitFor(() => errors.some(({ error }) => /TRYAGAIN|ASK/.test(error.message)));
    await b.client.incr(count);
    await migration.finish();
    await a.client.whenSynced({ timeout: 20_000 });
    expect(await target.call('MGET', key, count)).toEqual(['newer', '3']);
  });
});
