import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import { record, untilState, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';
import { dataKeys } from '../../support/own-keys.js';

const context = useServer();

describe('conflicts', () => {
  async function diverge(conflict) {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server, { fallback: { conflict } });
    const events = { conflicts: record(client, 'conflict'), discarded: record(client, 'discarded') };
    await client.mset('contested', 'base', 'quiet', 'base', 'removed', 'base');
    await cut();
    await client
      .pipeline()
      .set('contested', 'local')
      .set('quiet', 'local')
      .del('removed')
      .set('unseen', 'local')
      .exec();
    await server.call('MSET', 'contested', 'remote', 'removed', 'remote', 'unseen', 'remote');
    await mend();
    return { ...events, values: await server.call('MGET', 'contested', 'quiet', 'removed', 'unseen') };
  }

  it('are reported, and won locally by default', async () => {
    const { values, conflicts, discarded } = await diverge(undefined);
    expect(values).toEqual(['local', 'local', null, 'local']);
    expect(conflicts).toMatchObject([
      { key: 'contested', slot: slot('contested'), local: 'local', remote: 'remote', winner: 'local-wins' },
      { key: 'removed', local: null, remote: 'remote', winner: 'local-wins' },
    ]);
    expect(discarded).toEqual([]);
  });

  it("with 'remote-wins', leave Redis's value and keep ours on disk", async () => {
    const { values, conflicts, discarded } = await diverge('remote-wins');
    expect(values).toEqual(['remote', 'local', 'remote', 'local']);
    expect(conflicts.map(({ winner }) => winner)).toEqual(['remote-wins', 'remote-wins']);
    expect(discarded.map(({ key }) => key)).toEqual(['contested', 'removed']);
    expect(readFileSync(discarded[0].file, 'utf8')).toContain('"local"');
  });

  it('are decided one by one by a function', async () => {
    const asked = [];
    const { values, conflicts } = await diverge((conflict) => {
      asked.push(conflict);
      return conflict.local === null ? 'remote-wins' : 'local-wins';
    });
    expect(values).toEqual(['local', 'local', 'remote', 'local']);
    expect(asked.map(({ key, remote }) => [key, remote])).toEqual([
      ['contested', 'remote'],
      ['removed', 'remote'],
    ]);
    expect(conflicts).toMatchObject([
      { remote: 'remote', winner: 'local-wins' },
      { remote: 'remote', winner: 'remote-wins' },
    ]);
  });

  it('lose nothing to a function that throws', async () => {
    let calls = 0;
    const { values } = await diverge(() => {
      if (calls++ === 0) throw new Error('not now');
      return 'local-wins';
    });
    expect(values).toEqual(['local', 'local', null, 'local']);
  });

  it('void a whole transaction when Redis wins', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server, { fallback: { conflict: 'remote-wins' } });
    await client.set('k', 'base');
    await cut();
    await client.multi().incr('n').set('k', 'one').set('k', 'two').exec();
    expect(client.stats().pending.writes).toBe(1);
    await server.call('SET', 'k', 'remote');
    await mend();
    expect(await server.call('MGET', 'k', 'n')).toEqual(['remote', null]);
  });
});

describe('a write that Redis refuses', () => {
  it('for good goes to a dead-letter file, and the writes behind it go on', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server);
    const discarded = record(client, 'discarded');
    await server.call('SET', 'text', 'not a number');
    await cut();
    await client.pipeline().incr('text').sadd('text2', 'kept').multi().incr('n').hset('text2', 'f', 'v').exec().exec();
    await mend();
    expect(discarded).toMatchObject([
      { key: 'text', command: 'incrby', reason: expect.stringContaining('not an integer') },
    ]);
    expect(readFileSync(discarded[0].file, 'utf8')).toContain('incrby');
    expect(await server.call('MGET', 'text', 'n')).toEqual(['not a number', '1']);
    expect(client.stats().counters.discarded).toBe(1);
  });

  it.each([
    ['OOM', ['CONFIG', 'SET', 'maxmemory', 1], ['CONFIG', 'SET', 'maxmemory', 0]],
    ['NOPERM', ['ACL', 'SETUSER', 'default', '-@scripting'], ['ACL', 'SETUSER', 'default', '+@all']],
    ['NOPERM for incrby', ['ACL', 'SETUSER', 'default', '-incrby'], ['ACL', 'SETUSER', 'default', '+@all']],
  ])('for now (%s) is reported, kept and retried', async (reason, refuse, allow) => {
    const { server } = context;
    const { client, proxy, cut } = await redisBehindProxy(server);
    const problems = record(client, 'backgroundError');
    await cut();
    await client.multi().rpush('list', 'a').incr('n').exec();
    await server.call(...refuse);
    await proxy.restore();
    await waitFor(() => problems.some(({ source, error }) => source === 'resync' && error.message.includes(reason)));
    await untilState(client, 'n', 'degraded');
    expect(await client.incr('n')).toBe(2);
    await expect(client.spop('set')).rejects.toThrow('refuses its backlog');

    await server.call(...allow);
    await client.whenSynced({ timeout: 10_000 });
    expect([await server.call('GET', 'n'), await server.call('LLEN', 'list')]).toEqual(['2', 1]);
  });
});

describe('several clients', () => {
  it('each have their share of a counter, hash, set, sorted set and list', async () => {
    const { server } = context;
    await server.call('SET', 'n', 100);
    const apps = await Promise.all([1, 2, 3].map(() => redisBehindProxy(server)));
    await Promise.all(apps.map(({ cut }) => cut()));
    for (const [index, { client }] of apps.entries()) {
      const writes = client.pipeline().incrby('n', 10).hincrby('h', 'total', 1).hset('h', `f${index}`, 'v');
      await writes.sadd('s', index).zincrby('z', 0.5, 'm').rpush('l', index).exec();
    }
    await Promise.all(apps.map(({ mend }) => mend()));
    expect(await server.call('GET', 'n')).toBe('130');
    expect(await server.call('HMGET', 'h', 'total', 'f0', 'f1', 'f2')).toEqual(['3', 'v', 'v', 'v']);
    expect([await server.call('SCARD', 's'), await server.call('ZSCORE', 'z', 'm')]).toEqual([3, '1.5']);
    expect((await server.call('LRANGE', 'l', 0, -1)).sort()).toEqual(['0', '1', '2']);
  });

  it("with exclusive 'local', replay NX as NX and a pop as the removal of its element", async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server, { fallback: { exclusive: 'local' } });
    const discarded = record(client, 'discarded');
    await client.rpush('jobs', 'a', 'b');
    await cut();
    expect([await client.set('lock', 'us', 'NX'), await client.lpop('jobs')]).toEqual(['OK', 'a']);
    await server.call('SET', 'lock', 'them');
    await server.call('LPUSH', 'jobs', 'first');
    await mend();
    expect(await server.call('GET', 'lock')).toBe('them');
    expect(await server.call('LRANGE', 'jobs', 0, -1)).toEqual(['first', 'b']);
    expect(discarded).toMatchObject([{ key: 'lock', reason: 'Another client set the key first' }]);
  });
});

describe('deadlines that pass during the outage', () => {
  it('replay a SET as a delete, and let no delta bring the key back', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server);
    await server.call('SET', 'overwritten', 'old');
    await client.set('window', 1, 'PX', 1000);
    await cut();
    await client
      .pipeline()
      .set('overwritten', 'new', 'PX', 200)
      .incr('window')
      .set('fresh', 1, 'PX', 200)
      .incr('fresh')
      .exec();
    await waitFor(async () => (await client.exists('overwritten', 'window', 'fresh')) === 0);
    await waitFor(async () => (await server.call('EXISTS', 'window')) === 0);
    await mend();
    expect(await dataKeys(server)).toEqual([]);
  });

  it('keep a key alive whose deadline was moved in time', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server);
    await cut();
    await client
      .pipeline()
      .set('session', 'Ada', 'PX', 300)
      .pexpire('session', 400)
      .expire('session', 100)
      .hset('cart', 'a', 1)
      .pexpire('cart', 300)
      .hset('cart', 'b', 2)
      .persist('cart')
      .set('renewed', 'one', 'PX', 300)
      .set('renewed', 'two', 'XX')
      .set('reborn', 50, 'PX', 300)
      .exec();
    await sleep(450);
    await client.pipeline().incr('reborn').expire('reborn', 50).expire('reborn', 100).exec();
    await mend();
    expect(await server.call('MGET', 'session', 'renewed', 'reborn')).toEqual(['Ada', 'two', '1']);
    expect(await server.call('TTL', 'session')).toBeGreaterThan(90);
    expect([await server.call('HLEN', 'cart'), await server.call('TTL', 'cart')]).toEqual([2, -1]);
  });

  it('report the extension of a key that someone has deleted meanwhile', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server);
    const discarded = record(client, 'discarded');
    await client.set('session', 'Ada', 'PX', 50_000);
    await cut();
    expect(await client.expire('session', 100)).toBe(1);
    await server.call('DEL', 'session');
    await mend();
    expect(discarded).toMatchObject([{ key: 'session', reason: 'The key no longer exists in Redis' }]);
    expect(readFileSync(discarded[0].file, 'utf8')).toContain('Ada');
  });
});

it('replays commands with more arguments than Lua can pass at once', async () => {
  const { server } = context;
  const { client, cut, mend } = await redisBehindProxy(server);
  const items = Array.from({ length: 20_000 }, (_, index) => `${index}`);
  await cut();
  await client.rpush('list', items);
  await client.del(items);
  await client.mset(items.flatMap((item) => [item, item]));
  await mend();
  expect(await server.call('LRANGE', 'list', 0, -1)).toEqual(items);
  expect(await dataKeys(server)).toHaveLength(20_001);
});
