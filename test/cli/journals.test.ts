import { appendFileSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startServer } from '../../scripts/cluster/index.js';
import { writeLetters } from '../../src/journal/format/dead-letters.js';
import { nameFolder } from '../../src/journal/format/layout.js';
import { listDeadLetters, listJournals } from '../../src/journal/survey.js';
import { A, B, killMaster, newFolder, newRedis, readyCluster, useCluster, useServer } from '../support/clients.js';
import { dataKeys } from '../support/own-keys.js';
import { useCli } from './run-cli.js';

const cli = useCli();
const context = useCluster({ replicas: 0, nodeTimeout: 15_000 });
const standalone = useServer();

function contentsOf(dir) {
  const files = readdirSync(dir, { recursive: true }).filter((name) => name.endsWith('.jsonl'));
  return files.map((name) => [name, readFileSync(join(dir, name), 'latin1')]);
}

/** A folder whose journal was written while the standalone server was down. The server is back afterwards. */
async function leaveJournal(write, options = {}, dir = newFolder()) {
  const { server } = standalone;
  await server.kill();
  const client = newRedis(server, { ...options, fallback: { dir, ...options.fallback } });
  await write(client);
  await client.close();
  await server.restart();
  return dir;
}

test('an outage is looked into beside the app, and replayed exactly once after the app has gone', async () => {
  const { cluster } = context;
  const dir = newFolder();
  // A cluster's name may end as a standalone server's does.
  const app = await readyCluster(cluster, { fallback: { dir, name: 'shop/1' } });
  const master = await killMaster(cluster, app, A);
  await Promise.all(Array.from({ length: 500 }, () => app.incr(`${A}count`)));
  await app.set(`${A}\x1b[2J`, 'line\nbreak\x9b\u202e', 'EX', 600);
  await app.rpush('b', Buffer.from([0xff, 0]));
  const nodes = (await cluster.masters())[1].address;
  const replay = ['replay', '--dir', dir, '--nodes', nodes];

  const before = contentsOf(dir).filter(([name]) => !name.endsWith('connections.jsonl'));
  expect(await cli.json(['status', '--dir', dir])).toMatchObject({
    code: 0,
    pendingWrites: 502,
    journals: [
      {
        name: 'shop/1',
        alive: true,
        owner: { pid: process.pid },
        ranges: [
          { slots: [100, 100], writes: 501 },
          { slots: [3300, 3300], writes: 1 },
        ],
      },
    ],
  });
  const byKey = await cli(['inspect', '--dir', dir, '--key', `${A}\x1b[2J`]);
  expect(byKey.out).toMatch(/^[ -~]+\n$/);
  expect(byKey.out).toContain(`SET "${A}\\x1b[2J" "line\\x0abreak\\xc2\\x9b\\xe2\\x80\\xae"  expires 20`);
  const bySlot = await cli.json(['inspect', '--dir', dir, '--slot', 3300]);
  expect(bySlot).toMatchObject({ code: 0, command: 'rpush', key: 'b', args: [{ base64: '/wA=' }] });
  expect(await cli.json(replay)).toMatchObject({ code: 0, names: [], ownedWrites: 502 });
  expect(contentsOf(dir)).toEqual(expect.arrayContaining(before));

  await app.close();
  const orphaned = await cli(['status', '--dir', dir]);
  expect(orphaned).toMatchObject({ code: 1, out: expect.stringContaining('502 pending writes and no owner') });
  expect(orphaned.out).toMatch(/slots 100 +501 writes, [\d.]+ KiB, oldest \d+ s/);
  const stalled = await cli([...replay, '--timeout', 1]);
  expect(stalled).toMatchObject({ code: 3, out: expect.stringContaining('502 still pending') });
  expect(stalled.out).toContain(`${master.address} refused the connection`);

  await cluster.heal();
  const untouched = contentsOf(dir);
  expect(await cli([...replay, '--dry-run'])).toMatchObject({ code: 0, out: 'shop/1: would replay 502 writes.\n' });
  const wrongKind = await cli(['replay', '--dir', dir, '--nodes', standalone.server.address, '--allow-other-target']);
  expect(wrongKind).toMatchObject({ code: 2, out: expect.stringContaining('written for a cluster') });
  expect(contentsOf(dir)).toEqual(untouched);
  expect(await master.call('DBSIZE')).toBe(0);

  expect(await cli.json(replay)).toMatchObject({ code: 0, names: [{ replayed: 502, remaining: 0 }] });
  expect(await cli(replay)).toMatchObject({ code: 0, out: 'Nothing to replay.\n' });
  expect(await master.call('GET', `${A}count`)).toBe('500');
  expect(await master.call('TTL', `${A}\x1b[2J`)).toBeGreaterThan(500);
  expect(await dataKeys(master)).toHaveLength(3);
  expect(await listJournals(dir)).toEqual([]);
});

test("a standalone server's journals go to their own databases, and never to a cluster", async () => {
  const { server } = standalone;
  const dir = await leaveJournal(async (client) => {
    await client.mset(A, 'zero', B, 'zero');
    await client.select(2);
    await client.set(A, 'two');
  });
  const toCluster = await cli([
    'replay',
    '--dir',
    dir,
    '--nodes',
    context.cluster.nodes[0].address,
    '--allow-other-target',
  ]);
  expect(toCluster).toMatchObject({ code: 2, out: expect.stringContaining('written for a standalone server') });

  expect((await cli(['replay', '--dir', dir, '--nodes', server.address])).code).toBe(0);
  expect(await server.call('MGET', A, B)).toEqual(['zero', 'zero']);
  expect(await server.call('EVAL', "redis.call('SELECT', 2) return redis.call('GET', KEYS[1])", 1, A)).toBe('two');
});

test('another target takes a flag, and one name at a time', async () => {
  const other = await startServer();
  onTestFinished(() => other.stop());
  const dir = await leaveJournal((client) => client.set('a', '1'), { fallback: { name: 'first' } });
  await leaveJournal((client) => client.set('b', '2'), { fallback: { name: 'second' } }, dir);
  const replay = ['replay', '--dir', dir, '--nodes', other.address];

  expect(await cli(replay)).toMatchObject({ code: 2, out: expect.stringContaining('--allow-other-target') });
  replay.push('--allow-other-target');
  expect(await cli(replay)).toMatchObject({ code: 2, err: expect.stringContaining('--name') });
  expect(await other.call('DBSIZE')).toBe(0);
  expect((await cli([...replay, '--name', 'second'])).code).toBe(0);
  expect(await dataKeys(other)).toEqual(['b']);
});

test('a corrupt line and a newer format are problems, and the sound records are still replayed', async () => {
  const { server } = standalone;
  const write = (client) => Promise.all(['a', 'damaged', 'c'].map((key) => client.set(key, '1')));
  const dir = await leaveJournal(write, { fallback: { name: 'old' } });
  await leaveJournal((client) => client.set('later', '1'), { fallback: { name: 'new' } }, dir);
  for (const [name, text] of contentsOf(dir)) {
    const changed = name.startsWith('new')
      ? text.replace(/"format":\d/, '"format":9')
      : text.replace('damaged', 'dam4ged');
    writeFileSync(join(dir, name), changed, 'latin1');
  }
  for (const command of [['status'], ['replay', '--nodes', server.address]]) {
    const { code, problems } = await cli.json([...command, '--dir', dir]);
    expect(code).toBe(1);
    expect(problems.join()).toMatch(/format 9.*1 corrupt line/);
  }
  expect(await dataKeys(server)).toEqual(['a', 'c']);

  // The journal has gone, and its damage shows until someone clears it.
  const status = ['status', '--dir', dir, '--name', 'old'];
  const corrupt = join(nameFolder(dir, 'old/0'), 'corrupt');
  expect(await cli(status)).toMatchObject({ code: 1, out: expect.stringContaining(corrupt) });
  rmSync(corrupt, { recursive: true });
  expect((await cli(status)).code).toBe(0);
});

test('discard moves the chosen writes of a dead journal to the dead letters, a transaction whole', async () => {
  const { server } = standalone;
  const dir = newFolder();
  const discard = ['discard', '--dir', dir];
  await leaveJournal(
    async (client) => {
      await client.set('bad', 1);
      await client.multi().incr('partner').append('bad', 2).exec();
      await Promise.all([client.incr('good'), client.incr('good')]);
      expect(await cli([...discard, '--all'])).toMatchObject({
        code: 1,
        out: expect.stringContaining('Stop it first'),
      });
    },
    {},
    dir,
  );
  const before = contentsOf(dir);
  expect((await cli(discard)).code).toBe(2);
  expect(await cli.json([...discard, '--key', 'bda'])).toMatchObject({ code: 1, discarded: 0 });
  const dry = await cli([...discard, '--key', 'bad', '--dry-run']);
  expect(dry).toMatchObject({
    code: 0,
    out: expect.stringMatching(/SET "bad".*"partner".*Would move 2 pending writes/s),
  });
  expect(contentsOf(dir)).toEqual(before);

  expect(await cli.json([...discard, '--key', 'bad', '--reason', 'a bug'])).toMatchObject({ code: 0, discarded: 2 });
  const [id] = /\w+:\d+(?= {2}slot)/.exec((await cli(['inspect', '--dir', dir])).out);
  expect(await cli.json([...discard, '--write', id])).toMatchObject({ code: 0, discarded: 1 });
  const replay = ['replay', '--dir', dir, '--nodes', server.address];
  expect((await cli(replay)).code).toBe(0);
  expect(await server.call('MGET', 'bad', 'partner', 'good')).toEqual([null, null, '1']);
  expect((await listDeadLetters(dir)).map(({ reason }) => reason).sort()).toEqual([
    'a bug',
    'a bug',
    'discarded by an operator',
  ]);

  expect((await cli([...replay, '--retry-dead-letters'])).code).toBe(0);
  expect(await server.call('MGET', 'bad', 'partner', 'good')).toEqual(['12', '1', '2']);
});

describe('dead letters', () => {
  /** Two pushes that Redis refused, because the key held a string. */
  async function leaveLetters() {
    const { server } = standalone;
    await server.call('SET', 'list', 'in the way');
    const dir = await leaveJournal((client) => Promise.all([client.rpush('list', 'one'), client.rpush('list', 'two')]));
    const first = await cli.json(['replay', '--dir', dir, '--nodes', server.address]);
    expect(first).toMatchObject({ code: 1, names: [{ discarded: 2 }] });
    return dir;
  }
  const retry = (dir) => ['replay', '--dir', dir, '--nodes', standalone.server.address, '--retry-dead-letters'];

  test('are shown with their reason, and stay if they are refused again', async () => {
    const dir = await leaveLetters();
    const reason = expect.stringContaining('WRONGTYPE');
    expect(await cli.json(['status', '--dir', dir])).toMatchObject({ code: 1, deadLetters: [{ count: 2, reason }] });
    expect((await cli(['inspect', '--dir', dir, '--dead-letters'])).out).toMatch(/RPUSH "list" "one" +\(WRONGTYPE/);
    expect(await cli.json([...retry(dir), '--key', 'another'])).toMatchObject({ code: 0, names: [] });
    expect(await cli.json(retry(dir))).toMatchObject({ code: 1, names: [{ retried: 2, discarded: 2 }] });
    expect(await listDeadLetters(dir)).toHaveLength(2);
    const [file] = contentsOf(dir).find(([name]) => name.includes('dead-letters'));
    appendFileSync(join(dir, file), 'a note by an operator\n');
    expect((await cli(['status', '--dir', dir])).out).toContain(`${file} has 1 corrupt line`);
  });

  test('are neither lost nor doubled, wherever the retry is killed, or when several run at once', async () => {
    const { server } = standalone;
    const original = await leaveLetters();
    const copy = async () => {
      const dir = newFolder();
      cpSync(original, dir, { recursive: true });
      await server.call('FLUSHALL');
      return dir;
    };
    const finish = async (dir) => {
      expect((await cli(retry(dir))).code).toBe(0);
      expect(await server.call('LRANGE', 'list', 0, -1)).toEqual(['one', 'two']);
      expect(await listDeadLetters(dir)).toEqual([]);
    };
    const NODE_OPTIONS = `--require ${JSON.stringify(join(__dirname, 'die-midway.cjs'))}`;
    let deaths = 0;
    for (; deaths < 60; deaths++) {
      const dir = await copy();
      const { code } = await cli(retry(dir), { NODE_OPTIONS, DIE_AT: `${deaths + 1}` });
      await finish(dir);
      if (code !== 'SIGKILL') break;
    }
    expect(deaths).toBeGreaterThan(8);
    expect(deaths).toBeLessThan(60);

    const dir = await copy();
    await Promise.all([cli(retry(dir)), cli(retry(dir)), cli(retry(dir))]);
    await finish(dir);
  }, 180_000);

  test('that have expired are left alone, since they would delete a newer value', async () => {
    const dir = newFolder();
    const { server } = standalone;
    const record = {
      origin: 'gone',
      seq: 1,
      slot: 0,
      at: 1,
      operations: [{ name: 'set', key: 'k', args: ['old'], deadline: 2 }],
    };
    await writeLetters(nameFolder(dir, 'app/0'), { name: 'app/0', target: [server.address] }, [
      { record, reason: 'lost' },
    ]);
    await server.call('SET', 'k', 'new');
    expect(await cli.json(retry(dir))).toMatchObject({ code: 1, names: [{ retried: 0, notRetried: 1 }] });
    expect(await server.call('GET', 'k')).toBe('new');
  });
});
