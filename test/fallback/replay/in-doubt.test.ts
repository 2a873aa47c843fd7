import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { record, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';
import { markKeys } from '../../support/own-keys.js';

const context = useServer();
const fallback = { timeout: 300 };

describe('a write whose reply is lost', () => {
  it('is never sent again unless it is safe to repeat', async () => {
    const { server } = context;
    const { client, proxy, mend } = await redisBehindProxy(server, { fallback });
    await client.set('seen', 'before');
    await proxy.dropReplies();
    const [incr, push, script, set, get] = await Promise.allSettled([
      client.incr('n'),
      client.lpush('list', 'a'),
      client.eval("return redis.call('INCR', KEYS[1])", 1, 'scripted'),
      client.set('k', 'v'),
      client.get('seen'),
    ]);
    for (const { reason } of [incr, push, script]) expect(reason).toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    expect(incr.reason.message).toContain('fallback.inDoubt');
    expect([set.value, get.value]).toEqual(['OK', 'before']);
    await mend();
    expect(await server.call('MGET', 'n', 'scripted', 'k')).toEqual(['1', '1', 'v']);
    expect(await server.call('LLEN', 'list')).toBe(1);
  });

  it('cannot land after newer writes when the network heals', async () => {
    const { server } = context;
    const { client, proxy } = await redisBehindProxy(server, { fallback });
    await proxy.blackhole();
    await client.set('b', 'old');
    await client.set('b', 'new');
    proxy.passNewConnections();
    await client.whenSynced();
    await proxy.restore();
    await waitFor(async () => (await server.call('INFO', 'clients')).includes('connected_clients:2\r'));
    expect(await server.call('GET', 'b')).toBe('new');
  });

  it('times out as OUTCOME_UNKNOWN, while a read times out as TIMEOUT', async () => {
    const { client, proxy } = await redisBehindProxy(context.server, { commandTimeout: 100 });
    await proxy.blackhole();
    const [write, read] = await Promise.allSettled([client.set('k', 'v'), client.get('k')]);
    expect([write.reason.code, read.reason.code]).toEqual(['OUTCOME_UNKNOWN', 'TIMEOUT']);
    await proxy.restore();
  });

  it.each(['dropReplies', 'blackhole'])("with inDoubt 'dedupe', goes on exactly once after %s", async (fault) => {
    const { server } = context;
    const { client, proxy, mend } = await redisBehindProxy(server, { fallback: { ...fallback, inDoubt: 'dedupe' } });
    expect(await client.incr('n')).toBe(1);
    await proxy[fault]();
    const writes = Promise.all([
      client.incr('n'),
      client.set('reset', 5),
      client.incr('reset'),
      client.multi().rpush('list', 'a').rpush('list', 'b').exec(),
    ]);
    await expect(client.eval('return 1', 1, 'n')).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    await writes;
    await client.incr('n');
    await mend();
    expect(await server.call('MGET', 'n', 'reset')).toEqual(['3', '6']);
    expect(await server.call('LRANGE', 'list', 0, -1)).toEqual(['a', 'b']);
    await client.close();
    expect(await markKeys(server)).toEqual([]);
  });

  it("with inDoubt 'dedupe', is not taken for done because a later one was", async () => {
    const { server } = context;
    const options = { fallback: { inDoubt: 'dedupe', timeout: 20_000 } };
    const { client, proxy, mend } = await redisBehindProxy(server, options);
    await proxy.dropReplies();
    await server.call('CONFIG', 'SET', 'min-replicas-to-write', 1);
    const refused = client.incrby('n', 10);
    await waitFor(async () => (await server.call('INFO', 'errorstats')).includes('NOREPLICAS'));
    await server.call('CONFIG', 'SET', 'min-replicas-to-write', 0);
    const ran = client.incr('n');
    await waitFor(() => server.call('GET', 'n'));
    proxy.refuse();
    await Promise.all([refused, ran]);
    await mend();
    expect(await server.call('GET', 'n')).toBe('11');
  });

  it("with inDoubt 'dedupe', keeps counts exact through connections that are reset under load", async () => {
    const { server } = context;
    const { client, proxy } = await redisBehindProxy(server, { fallback: { inDoubt: 'dedupe', durability: 'write' } });
    let next = 0;
    let running = true;
    const writers = Array.from({ length: 20 }, async () => {
      while (running && next < 1e6) await client.rpush('log', next++);
    });
    for (let reset = 0; reset < 10; reset++) {
      const before = next;
      await waitFor(() => next > before + 200);
      proxy.resetConnections();
    }
    running = false;
    await Promise.all(writers);
    await client.whenSynced({ timeout: 20_000 });
    expect(await server.call('LRANGE', 'log', 0, -1)).toEqual(Array.from({ length: next }, (_, index) => `${index}`));
  });
});

describe('a replay whose reply is lost', () => {
  it('repeats nothing, and still reports what Redis refused', async () => {
    const { server } = context;
    const { client, proxy, cut, mend } = await redisBehindProxy(server, { fallback });
    const discarded = record(client, 'discarded');
    await server.call('SET', 'text', 'x');
    await cut();
    await client.pipeline().incr('n').lpush('text', 'a').incr('n').exec();

    // The probe gets through, and the replay is held back until replies are being lost.
    await server.call('CLIENT', 'PAUSE', 20_000, 'WRITE');
    await proxy.restore();
    await waitFor(async () => (await server.call('INFO', 'clients')).includes('blocked_clients:1'));
    await proxy.dropReplies();
    await server.call('CLIENT', 'UNPAUSE');
    await waitFor(async () => (await server.call('GET', 'n')) === '2');
    expect(client.stats().pending.writes).toBe(3);
    expect(await server.call('PTTL', (await markKeys(server))[0])).toBeGreaterThan(0);

    proxy.resetConnections();
    await mend();
    expect(await server.call('GET', 'n')).toBe('2');
    expect(discarded).toMatchObject([{ key: 'text', command: 'lpush' }]);
  });
});

describe('what is not an outage', () => {
  it('degrades nothing when the server closes an idle connection, refuses a command or blocks one', async () => {
    const { server } = context;
    const { client } = await redisBehindProxy(server, { fallback });
    const degraded = record(client, 'degraded');
    await client.ping();
    await server.call('CLIENT', 'KILL', 'TYPE', 'normal', 'SKIPME', 'yes');
    await waitFor(() => client.stats().nodes[0].connections === 0);
    expect(await client.incr('n')).toBe(1);

    await expect(client.lpush('n', 'a')).rejects.toThrow('WRONGTYPE');
    await expect(client.eval('return boom()', 0)).rejects.toThrow('script');
    await server.call('CONFIG', 'SET', 'maxmemory', 1);
    await expect(client.set('k', 'v')).rejects.toThrow('OOM');
    await server.call('CONFIG', 'SET', 'maxmemory', 0);
    expect(await client.blpop('empty', 1)).toBeNull();
    expect(degraded).toEqual([]);
    expect(client.stats().pending.writes).toBe(0);
  });
});
