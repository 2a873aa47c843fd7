import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { breakDisk } from '../journal/scene.js';
import { startApp } from '../support/apps.js';
import { A, B, memoryLogger, newFolder, newRedis, untilState, useCluster, useServer } from '../support/clients.js';
import { clusterBehindProxies, newProxy, redisBehindProxy } from '../support/networks.js';

const failing = (text) => ({ status: 'failing', reasons: expect.arrayContaining([expect.stringContaining(text)]) });

describe('the journal on a server', () => {
  const context = useServer();

  it('is private to its user, and takes no name from a key', async () => {
    const dir = join(newFolder(), 'journals');
    const { client, cut } = await redisBehindProxy(context.server, { fallback: { dir } });
    await cut();
    await client.set('../../escape', 'v');
    for (const entry of ['', ...readdirSync(dir, { recursive: true })]) {
      const stats = statSync(join(dir, entry));
      if (!stats.isSocket()) expect(stats.mode & 0o777, entry).toBe(stats.isDirectory() ? 0o700 : 0o600);
      expect(entry).not.toContain('escape');
    }
  });

  it('is checked at start; healthy calls go on without it, and it opens when it can', async () => {
    const blocker = join(newFolder(), 'file');
    writeFileSync(blocker, '');
    const proxy = await newProxy(context.server);
    const client = newRedis(proxy, { fallback: { dir: join(blocker, 'journals') } });
    await expect(client.ready()).rejects.toMatchObject({ code: 'JOURNAL_IO' });
    expect(await client.set('k', 'v')).toBe('OK');
    expect(client.health()).toMatchObject(failing('ENOTDIR'));
    proxy.refuse();
    await untilState(client, 'k', 'degraded');
    await expect(client.set('k', 'w')).rejects.toMatchObject({ code: 'JOURNAL_IO' });
    expect(await client.get('k')).toBe('v');
    rmSync(blocker);
    await waitFor(() => client.set('k', 'w'));
    expect(client.health().status).toBe('degraded');
  });

  it.each(['EROFS', 'ENOSPC'])('shows %s in health() before any outage, and until it has passed', async (code) => {
    const client = newRedis(context.server);
    await client.ready();
    const mend = breakDisk(code, 'write');
    onTestFinished(mend);
    await expect.poll(() => client.health(), { timeout: 20_000 }).toMatchObject(failing(code));
    mend();
    await waitFor(() => client.health().status === 'healthy');
  });

  it('tells a target that was never reached from this folder from one that is down', async () => {
    const [proxy, other, dir] = [await newProxy(context.server), await newProxy(context.server), newFolder()];
    const start = async (target) => {
      const logger = memoryLogger();
      const client = newRedis(target, { logger, fallback: { dir, name: 'app' } });
      await client.ready();
      return { client, errors: logger.lines.filter(({ level }) => level === 'error').map(({ message }) => message) };
    };
    proxy.refuse();
    other.refuse();
    const first = await start(proxy);
    expect(first.errors).toEqual([expect.stringMatching(/never been reached.*wrong host or port/)]);
    expect(first.client.health()).toMatchObject(failing('never been reached'));
    await proxy.restore();
    await waitFor(() => first.client.health().status === 'healthy');
    await first.client.close();

    proxy.refuse();
    const second = await start(proxy);
    expect([second.errors, second.client.health().status]).toEqual([[], 'degraded']);
    expect((await start(other)).client.health()).toMatchObject(failing('never been reached'));
  });

  it('rejects a write that a full disk refuses, never shows it, and resumes with the disk', async () => {
    const { server } = context;
    const proxy = await newProxy(server);
    const app = startApp({ host: proxy.host, port: proxy.port }, { dir: newFolder(), unknownKeys: 'reject' });
    await app.call('mset', 'n', 10, 'k', 'before');
    proxy.refuse();
    await waitFor(async () => (await app.call('slotState', 0)) === 'degraded');
    await app.call('incr', 'n');

    const limitFiles = (bytes) => execFileSync('prlimit', [`--pid=${app.child.pid}`, `--fsize=${bytes}:unlimited`]);
    limitFiles(1);
    const [set, incr, read] = await Promise.allSettled([
      app.call('set', 'k', 'refused'),
      app.call('incr', 'n'),
      app.call('mget', 'k', 'n'),
    ]);
    expect(set.reason).toMatchObject({ code: 'JOURNAL_IO', message: expect.stringContaining('EFBIG') });
    expect(incr.reason).toMatchObject({ code: 'JOURNAL_IO' });
    expect(read.value).toEqual(['before', '11']);

    expect(await app.call('health')).toMatchObject(failing('EFBIG'));

    limitFiles('unlimited');
    expect(await app.call('incr', 'n')).toBe(12);
    expect((await app.call('health')).status).toBe('degraded');
    await proxy.restore();
    await app.call('whenSynced');
    expect(await server.call('MGET', 'k', 'n')).toEqual(['before', '12']);
  });

  it('keeps earlier writes when its folder is deleted', async () => {
    const dir = newFolder();
    const { client, cut, mend } = await redisBehindProxy(context.server, { fallback: { dir } });
    await cut();
    await client.incr('n');
    rmSync(dir, { recursive: true });
    await expect(client.incrby('n', 100)).rejects.toMatchObject({ code: 'JOURNAL_IO' });
    expect(await waitFor(() => client.incr('n'))).toBe(2);
    await mend();
    expect(await context.server.call('GET', 'n')).toBe('2');
  });

  it('takes a value of 16 MiB, and refuses one past limits.localValueBytes', async () => {
    const size = 16 * 1024 * 1024;
    const { client, cut, mend } = await redisBehindProxy(context.server, { limits: { localValueBytes: size + 100 } });
    const value = Buffer.alloc(size, 'a\x00\xff"', 'latin1');
    await cut();
    await client.set('big', value);
    await expect(client.set('bigger', Buffer.alloc(size + 101))).rejects.toMatchObject({
      code: 'INVALID_VALUE',
      message: expect.stringContaining('limits.localValueBytes'),
    });
    await mend();
    expect((await context.server.callBuffer('GET', 'big')).equals(value)).toBe(true);
  });

  it('bounds the commands queued for a stalled node, and never applies those it refused', async () => {
    const options = { limits: { queuedCommands: 100 }, fallback: { timeout: 20_000 } };
    const { client, proxy } = await redisBehindProxy(context.server, options);
    await proxy.blackhole();
    const accepted = Array.from({ length: 100 }, () => client.incr('n'));
    await expect(client.incr('n')).rejects.toMatchObject({
      code: 'SLOT_UNAVAILABLE',
      message: expect.stringContaining('limits.queuedCommands'),
    });
    await proxy.restore();
    await Promise.all(accepted);
    expect(await context.server.call('GET', 'n')).toBe('100');
  });
});

describe('a full journal', () => {
  const context = useCluster({ replicas: 0 });

  it('rejects writes, while reads and healthy slots go on', async () => {
    const { cluster } = context;
    const { client, network } = await clusterBehindProxies(cluster, { fallback: { maxBytes: 10_000 } });
    const master = await cluster.masterOf(slot(A));
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    const results = await Promise.allSettled(
      Array.from({ length: 50 }, () => client.rpush(`${A}list`, 'x'.repeat(500))),
    );
    const accepted = results.filter(({ status }) => status === 'fulfilled').length;
    expect(results.at(-1).reason).toMatchObject({
      code: 'JOURNAL_FULL',
      message: expect.stringContaining('fallback.maxBytes'),
    });
    expect(await client.llen(`${A}list`)).toBe(accepted);
    await expect(client.mset(`${A}k`, 'x'.repeat(900), `${B}k`, 'v')).rejects.toMatchObject({
      code: 'JOURNAL_FULL',
      appliedKeys: [`${B}k`],
      failedKeys: [`${A}k`],
    });
    expect(client.health()).toMatchObject(failing('fallback.maxBytes'));
    await network.proxyOf(master).restore();
    await client.whenSynced();
    expect(client.health().status).toBe('healthy');
    expect(await master.call('LLEN', `${A}list`)).toBe(accepted);
  });
});
