import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { newFolder, untilState, useServer } from '../../support/clients.js';
import { callsOf, newProxy, redisBehindProxy } from '../../support/networks.js';
import { dataKeys } from '../../support/own-keys.js';

const context = useServer();
const strict = { fallback: { unknownKeys: 'reject' } };
const UNKNOWN = { code: 'KEY_UNKNOWN' };

describe('what is remembered while healthy', () => {
  it('includes values read and written, binary ones and misses', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, strict);
    const binary = Buffer.from([0, 255, 13, 10, 200]);
    await server.call('MSET', 'read', 'é', binary, binary, 'one', 1, 'two', 2);
    await client.pipeline().get('read').get(binary).mget('one', 'two').set('written', 'w').get('missing').exec();
    await client.ping();
    await cut();
    expect(await client.mget('read', 'written', 'missing', 'one', 'two')).toEqual(['é', 'w', null, '1', '2']);
    expect(await client.getBuffer(binary)).toEqual(binary);
  });

  it('is whole or partial, and knows which', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, strict);
    for (const key of ['whole', 'part']) await server.call('HSET', key, 'a', 1, '__proto__', 2);
    await client.pipeline().hgetall('whole').hget('part', 'a').exec();
    await cut();
    expect(Object.entries(await client.hgetall('whole'))).toEqual([
      ['a', '1'],
      ['__proto__', '2'],
    ]);
    expect([await client.hget('whole', 'c'), await client.hget('part', 'a')]).toEqual([null, '1']);
    await expect(client.hget('part', '__proto__')).rejects.toMatchObject(UNKNOWN);
    await expect(client.hlen('part')).rejects.toMatchObject(UNKNOWN);
  });

  it('is never served past its expiry in Redis', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, strict);
    await server.call('SET', 'k', 'v', 'PX', 1500);
    await client.get('k');
    await cut();
    expect(await client.get('k')).toBe('v');
    await waitFor(async () => (await server.call('EXISTS', 'k')) === 0);
    // Someone may have renewed it, so the deadline does not prove that it is gone.
    await expect(client.get('k')).rejects.toMatchObject(UNKNOWN);
    expect(await client.withOptions({ unknownKeys: 'miss' }).get('k')).toBeNull();
  });

  it('is not served after a suspension that outlasted it, during which the monotonic clock stood still', async () => {
    const prototype = Object.getPrototypeOf(performance);
    const elapsed = prototype.now.bind(performance);
    let suspended = 0;
    const clock = vi.spyOn(prototype, 'now').mockImplementation(() => elapsed() - suspended);
    onTestFinished(() => clock.mockRestore());
    vi.resetModules();
    const { Redis } = await import('../../../src/index.js');
    const proxy = await newProxy(context.server);
    const client = new Redis(proxy.port, proxy.host, { logger: false, fallback: { dir: newFolder() } });
    onTestFinished(() => client.close());
    await client.set('remembered', '123456', 'PX', 400);
    proxy.refuse();
    await client.set('journaled', '123456', 'PX', 400);
    await client.set('lasting', 'v', 'EX', 100);

    const before = elapsed();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
    suspended = elapsed() - before;
    expect(await client.mget('remembered', 'journaled', 'lasting')).toEqual([null, null, 'v']);
  });

  it('never passes a part for the whole', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server);
    await server.call('HSET', 'hash', 'a', 1, 'b', 2);
    await server.call('SADD', 'set', 'a', 'b');
    await server.call('ZADD', 'ranks', 1, 'a', 2, 'b');
    await client.pipeline().hget('hash', 'a').sismember('set', 'a').zscore('ranks', 'b').ping().exec();
    await cut();
    const wholes = () => Promise.all([client.hgetall('hash'), client.smembers('set'), client.zrange('ranks', 0, -1)]);
    expect(await wholes()).toEqual([{}, [], []]);
    await client.pipeline().hset('hash', 'c', 3).sadd('set', 'c').zadd('ranks', 3, 'c').exec();
    expect(await wholes()).toEqual([{ c: '3' }, ['c'], ['c']]);
    expect(await client.hget('hash', 'a')).toBe('1');
  });

  it('outranks a master that has restarted empty, until its slot is healthy', async () => {
    const { server } = context;
    const { client, proxy, cut } = await redisBehindProxy(server, strict);
    await client.mset('name', 'Ada', 'count', 100);
    await cut();
    await client.set('pending', 'v');
    await server.kill();
    await server.restart({ empty: true });
    proxy.delay(20);
    await proxy.restore();
    await untilState(client, 'name', 'resyncing');
    expect(await Promise.all([client.get('name'), client.incr('count')])).toEqual(['Ada', 101]);
  });

  it('costs one PTTL for a key, not one for each read', async () => {
    const { server } = context;
    const { client } = await redisBehindProxy(server);
    await server.call('SET', 'k', 'v');
    const before = await callsOf(server, 'pttl');
    for (let read = 0; read < 100; read++) await client.get('k');
    // One more if the TTL falls due for a refresh, and those of the client's check of its rights at the start.
    expect((await callsOf(server, 'pttl')) - before).toBeLessThanOrEqual(5);
  });

  it('does not bring back a key that someone deleted', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server);
    await client.set('k', 'v');
    await server.call('DEL', 'k');
    expect(await client.get('k')).toBeNull();
    await cut();
    expect(await client.get('k')).toBeNull();
  });

  it.each([
    ['a script', (client) => client.eval("return redis.call('SET', KEYS[1], 'x')", 1, 'k')],
    ['a raw call', (client) => client.call('BITFIELD', 'k', 'SET', 'u8', 0, 1)],
    ['RENAME', (client) => client.rename('k', 'other')],
    ['a transaction', (client) => client.multi().bitop('NOT', 'k', 'k').exec()],
    ['FLUSHALL', (client) => client.flushall()],
  ])('is forgotten after %s', async (_name, write) => {
    const { client, cut } = await redisBehindProxy(context.server, strict);
    await client.set('k', 'v');
    await write(client);
    await cut();
    await expect(client.get('k')).rejects.toMatchObject(UNKNOWN);
  });

  it('ages until its slot degrades, and no further', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxAge: 1000 } });
    await client.set('old', 'v');
    await sleep(1100);
    await client.set('young', 'v');
    await cut();
    await sleep(1100);
    expect(await client.get('young')).toBe('v');
    await expect(client.get('old')).rejects.toMatchObject(UNKNOWN);
  });

  it('stays within memory.maxBytes, and the least recently used leaves first', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 20_000 } });
    await client.set('hot', 'v');
    for (let index = 0; index < 200; index++)
      await client.pipeline().set(`k${index}`, 'x'.repeat(500)).get('hot').exec();
    expect(client.stats().memory.bytes).toBeLessThanOrEqual(20_000);
    await cut();
    expect(await client.get('hot')).toBe('v');
    await expect(client.get('k0')).rejects.toMatchObject(UNKNOWN);
  });

  it('does not keep alive the large strings that keys and values were cut from', async () => {
    const { client } = await redisBehindProxy(context.server);
    setFlagsFromString('--expose-gc');
    const retained = () => {
      runInNewContext('gc')();
      return process.memoryUsage().heapUsed;
    };
    const before = retained();
    for (let index = 0; index < 500; index++) {
      const body = Buffer.alloc(200_000, `${index}-`).toString('latin1');
      await client
        .pipeline()
        .set(body.slice(0, 20), body.slice(10, 60))
        .hset(`h${index}`, body.slice(0, 20), body.slice(0, 30))
        .exec();
    }
    expect(retained() - before).toBeLessThan(20_000_000);
  });

  it('is nothing with memory: false, though pending writes still read back', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server, { ...strict, memory: false });
    await client.set('k', 'v');
    await cut();
    await expect(client.get('k')).rejects.toMatchObject(UNKNOWN);
    await client.set('k', 'w');
    expect(await client.get('k')).toBe('w');
    await mend();
    expect(client.stats().memory.keys).toBe(0);
  });
});

describe('memory.refill', () => {
  it('runs first even if the restart went unseen', async () => {
    const { server } = context;
    const { client, proxy } = await redisBehindProxy(server, { memory: { refill: true } });
    await client.mset('k', 'v', 'n', 5);
    await proxy.blackhole();
    await server.kill();
    await server.restart({ empty: true });
    await proxy.restore();
    await waitFor(() => client.stats().nodes[0].connections === 0 || client.slotState(0) !== 'healthy');
    expect([await client.get('k'), await client.incr('n')]).toEqual(['v', 6]);
    await client.whenSynced();
    expect(await server.call('MGET', 'k', 'n')).toEqual(['v', '6']);
  });

  it('gives a value the deadline that the outage extended it to', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server, { memory: { refill: true } });
    await client.set('session', 'Ada', 'PX', 1000);
    await cut();
    await client.expire('session', 100);
    await waitFor(async () => (await server.call('EXISTS', 'session')) === 0);
    await server.kill();
    await server.restart({ empty: true });
    await mend();
    expect(await server.call('GET', 'session')).toBe('Ada');
  });
});

describe('in an outage', () => {
  it('reads written keys back from the file tier, base and all, once memory has dropped them', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...strict, memory: { maxBytes: 5000 } });
    await client.set('n', 100);
    await cut();
    await client.incr('n');
    for (let index = 0; index < 30; index++) await client.set(`k${index}`, `${index}`.repeat(500));
    expect(client.stats().memory.keys).toBeLessThan(10);
    expect([await client.incr('n'), await client.get('k1')]).toEqual([102, '1'.repeat(500)]);
  });

  it('sweeps expired values from memory and disk', async () => {
    const { server } = context;
    const { client, cut, mend } = await redisBehindProxy(server);
    await server.call('SET', 'k0', 'old');
    await cut();
    for (let index = 0; index < 20; index++) await client.set(`k${index}`, 'x'.repeat(50_000), 'PX', 200);
    await waitFor(() => client.stats().memory.bytes < 50_000 && client.stats().pending.bytes < 50_000);
    await mend();
    expect(await dataKeys(server)).toEqual([]);
  });

  it('lets the event loop turn under a caller that only reads, so that the slot can recover', async () => {
    const { client, proxy, cut } = await redisBehindProxy(context.server);
    await cut();
    await proxy.restore();
    for (let reads = 0; client.slotState(0) !== 'healthy' && reads < 2e7; reads++) await client.get('k');
    expect(client.slotState(0)).toBe('healthy');
  });
});
