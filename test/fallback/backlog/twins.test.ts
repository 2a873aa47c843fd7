import { readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { Journal } from '../../../src/journal/journal.js';
import { listJournals } from '../../../src/journal/survey.js';
import { simulateOutage } from '../../../src/testing/index.js';
import { newFolder, newRedis, record, untilState, useServer } from '../../support/clients.js';
import { newProxy } from '../../support/networks.js';

describe('clients of one process with one folder and name', () => {
  const context = useServer();

  /** Each has a network of its own. */
  async function twins(...options) {
    const dir = newFolder();
    const all = [];
    for (const fallback of [options[0], options[1]]) {
      const proxy = await newProxy(context.server);
      const client = newRedis(proxy, { fallback: { dir, name: 'app', ...fallback } });
      await client.ready();
      const cut = () => {
        proxy.refuse();
        return untilState(client, 'any', 'degraded');
      };
      all.push({ client, proxy, cut });
    }
    const cutBoth = () => Promise.all(all.map(({ cut }) => cut()));
    const mendBoth = async () => {
      await Promise.all(all.map(({ proxy }) => proxy.restore()));
      await Promise.all(all.map(({ client }) => client.whenSynced()));
    };
    return { dir, a: all[0], b: all[1], cutBoth, mendBoth };
  }

  it('both see the writes of the process before, when one is a duplicate made at the start', async () => {
    const [proxy, dir] = [await newProxy(context.server), newFolder()];
    proxy.refuse();
    const old = newRedis(proxy, { fallback: { dir } });
    await old.mset('k', 'old', 'gone', 'old');
    await old.close();
    const client = newRedis(proxy, { fallback: { dir } });
    const twin = client.duplicate();
    onTestFinished(() => twin.close());
    expect(await Promise.all([client.get('k'), twin.get('k')])).toEqual(['old', 'old']);
    await client.set('k', 'new');
    await twin.del('gone');
    expect([await twin.get('k'), await client.get('gone')]).toEqual(['new', null]);
    expect(await listJournals(dir)).toHaveLength(1);
    await proxy.restore();
    await Promise.all([client.whenSynced(), twin.whenSynced()]);
    expect(await context.server.call('MGET', 'k', 'gone')).toEqual(['new', null]);
  });

  it('share it by any path, and not under another name', async () => {
    const [proxy, dir, link] = [await newProxy(context.server), newFolder(), join(newFolder(), 'link')];
    symlinkSync(dir, link);
    proxy.refuse();
    const [a, b, other] = [{ dir: `${dir}/new` }, { dir: `${link}/./new/` }, { dir: `${dir}/new`, name: 'other' }].map(
      (fallback) => newRedis(proxy, { fallback }),
    );
    await Promise.all([b.ready(), a.set('k', 'v')]);
    expect([await b.get('k'), await other.get('k')]).toEqual(['v', null]);
  });

  it('never serve what they remembered over the pending write of a twin, nor after its replay', async () => {
    const { a, b, cutBoth, mendBoth } = await twins();
    await b.client.mset('k', 'old', 'gone', 'old');
    await cutBoth();
    await a.client.set('k', 'new');
    await a.client.del('gone');
    expect(await b.client.mget('k', 'gone')).toEqual(['new', null]);
    await mendBoth();
    await cutBoth();
    expect(await b.client.mget('k', 'gone')).not.toContain('old');
  });

  it("keep what they remembered under a twin's delta, unless the twin knew better", async () => {
    const { a, b, cutBoth, mendBoth } = await twins({}, { unknownKeys: 'reject' });
    await b.client.pipeline().set('n', 10).hset('hash', 'a', 1).hgetall('hash').set('newer', 1).exec();
    await a.client.set('newer', 20);
    await cutBoth();
    await a.client.pipeline().incr('n').hset('hash', 'b', 2).incr('newer').exec();
    expect([await b.client.mget('n', 'newer'), await b.client.hgetall('hash')]).toEqual([
      ['11', '21'],
      { a: '1', b: '2' },
    ]);
    await mendBoth();
    expect(await context.server.call('MGET', 'n', 'newer')).toEqual(['11', '21']);
  });

  it('count together, without rereading the key at each turn', async () => {
    const { a, b, cutBoth, mendBoth } = await twins({ durability: 'write' }, { durability: 'write' });
    await cutBoth();
    const reads = vi.spyOn(Journal.prototype, 'withHistory');
    onTestFinished(() => reads.mockRestore());
    const count = async ({ client }) => {
      const replies = [];
      for (let turn = 0; turn < 100; turn++) replies.push(await client.incr('n'));
      return replies;
    };
    const replies = (await Promise.all([count(a), count(b), count(a), count(b)])).flat();
    expect(replies.sort((left, right) => left - right)).toEqual(Array.from({ length: 400 }, (_, index) => index + 1));
    expect(reads.mock.calls.length).toBeLessThan(5);
    await mendBoth();
    expect(await context.server.call('GET', 'n')).toBe('400');
    expect(a.client.stats().counters.replayed + b.client.stats().counters.replayed).toBe(400);
  });

  it('leave the replay to the one that wrote, whose policy decides and whose listeners hear', async () => {
    const { a, b, cutBoth, mendBoth } = await twins(
      { conflict: 'remote-wins', checkInterval: 500 },
      { checkInterval: 10 },
    );
    const [heardByA, heardByB] = [record(a.client, 'discarded'), record(b.client, 'discarded')];
    await a.client.set('k', 'base');
    await cutBoth();
    await a.client.set('k', 'ours');
    await context.server.call('SET', 'k', 'theirs');
    await mendBoth();
    expect(await context.server.call('GET', 'k')).toBe('theirs');
    expect([heardByA.length, heardByB.length]).toEqual([1, 0]);
  });

  it('replay for a twin that stays cut off, keep its writes before their own, and are not starved by it', async () => {
    const { a, b } = await twins();
    await a.cut();
    await a.client.rpush('list', 'a');
    await b.client.rpush('list', 'b');
    let acknowledged = 0;
    let going = true;
    const load = (async () => {
      for (; going && acknowledged < 100_000; acknowledged++) await a.client.incr('n');
    })();
    for (let turn = 0; turn < 5; turn++) await b.client.incr('n');
    going = false;
    await load;
    await b.client.whenSynced();
    expect(await context.server.call('LRANGE', 'list', 0, -1)).toEqual(['a', 'b']);
    expect(await context.server.call('GET', 'n')).toBe(`${acknowledged + 5}`);
    expect(a.client.stats().pending.writes).toBe(0);
  });

  it('still read their own writes, when cut off, after a twin has replayed them, but not one that lost', async () => {
    const { a, b } = await twins({ unknownKeys: 'reject' }, { conflict: 'remote-wins' });
    await a.client.mset('n', 10, 'lost', 'base');
    await a.cut();
    await context.server.call('SET', 'lost', 'theirs');
    await a.client.pipeline().set('k', 'v').incr('n').set('lost', 'ours').exec();
    await b.client.whenSynced();
    expect([await a.client.get('k'), await a.client.incr('n')]).toEqual(['v', 12]);
    await expect(a.client.get('lost')).rejects.toMatchObject({ code: 'KEY_UNKNOWN' });
  });

  it('leave the writes of a simulated outage pending, until a call of their own needs the slot', async () => {
    const { a, b } = await twins({ checkInterval: 10 });
    await simulateOutage(a.client);
    await a.client.incr('n');
    await new Promise((resolve) => setTimeout(resolve, 200));
    expect([await b.client.get('n'), await context.server.call('GET', 'n')]).toEqual(['1', null]);
    expect(await b.client.eval("return redis.call('GET', KEYS[1])", 1, 'n')).toBe('1');
  });

  it("fence a twin's abandoned connection before they replay its writes", async () => {
    const { a, b } = await twins({ timeout: 200 });
    await a.proxy.blackhole();
    await a.client.set('k', 'old');
    await a.client.set('k', 'new');
    await a.client.close();
    await b.client.whenSynced();
    await a.proxy.restore();
    await waitFor(async () => (await context.server.call('INFO', 'clients')).includes('connected_clients:2\r'));
    expect(await context.server.call('GET', 'k')).toBe('new');
  });

  it('go on when one closes, and the last removes the journal', async () => {
    const { dir, a, b, cutBoth } = await twins({ durability: 'batch' }, { durability: 'batch' });
    await cutBoth();
    await a.client.incr('n');
    await a.client.close();
    expect(await listJournals(dir)).toMatchObject([{ alive: true, writes: 1 }]);
    expect(await b.client.incr('n')).toBe(2);
    await b.proxy.restore();
    await b.client.whenSynced();
    await b.client.close();
    expect(await context.server.call('GET', 'n')).toBe('2');
    expect(readdirSync(dir, { recursive: true }).filter((path) => path.includes('journal-'))).toEqual([]);
  });

  it('keep the promises of each: the safer durability, and its own limit', async () => {
    const { dir, a, b, cutBoth } = await twins({ durability: 'batch', flushInterval: 60_000 }, { maxBytes: 2000 });
    await cutBoth();
    await b.client.set('small', 'v');
    expect(await listJournals(dir)).toMatchObject([{ writes: 1 }]);
    await a.client.set('large', 'x'.repeat(5000));
    await waitFor(() => b.client.health().status === 'failing');
    await expect(b.client.set('small', 'w')).rejects.toMatchObject({ code: 'JOURNAL_FULL' });
    expect(await a.client.set('small', 'w')).toBe('OK');
  });

  it("keep a twin's receipt while its write is in doubt, whatever they write and if they close", async () => {
    const dedupe = { inDoubt: 'dedupe', timeout: 1000 };
    const { a, b } = await twins(dedupe, dedupe);
    await a.client.incr('n');
    await a.proxy.dropReplies();
    const inDoubt = a.client.incr('n');
    await waitFor(async () => (await context.server.call('GET', 'n')) === '2');
    await b.client.incr('other');
    await b.client.close();
    await inDoubt;
    await a.proxy.restore();
    await a.client.whenSynced();
    expect(await context.server.call('GET', 'n')).toBe('2');
  });
});
