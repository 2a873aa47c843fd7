import fs from 'node:fs';
import net from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { isOwnerAlive } from '../../../src/journal/ownership/listener.js';
import { deferred } from '../../../src/journal/scheduling.js';
import { Origin } from '../../../src/journal/store/origin.js';
import { listJournals } from '../../../src/journal/survey.js';
import { append, createScene, diskError, drain, keysIn, set } from '../scene.js';

test('a paused owner keeps its journal however often it is probed, and a killed one loses it', async () => {
  const scene = createScene('deep/'.repeat(30));
  const app = scene.start('hold');
  const { id } = await app.next();
  app.child.kill('SIGSTOP');
  const [{ path, owner }] = await listJournals(scene.dir);
  // More than the listener's queue holds.
  for (let probe = 0; probe < 600; probe++) expect(await isOwnerAlive(path, owner)).toBe(true);
  const journal = await scene.open();
  expect(await journal.adopt({ deadFor: 0 })).toEqual([]);
  await app.kill();
  expect(await journal.adopt({ deadFor: 0 })).toEqual([1]);
  expect(journal.origins(1)).toEqual([id]);
});

test('a long path works without /proc', async () => {
  const platform = Object.getOwnPropertyDescriptor(process, 'platform');
  Object.defineProperty(process, 'platform', { value: 'darwin' });
  onTestFinished(() => Object.defineProperty(process, 'platform', platform));
  const scene = createScene('deep/'.repeat(30));
  const journal = await scene.open();
  await append(journal, set('a', ''));
  expect(await listJournals(scene.dir)).toMatchObject([{ alive: true }]);
  await journal.close();
  expect(await listJournals(scene.dir)).toMatchObject([{ alive: false }]);
});

test("a node:cluster worker's journal lives and dies with the worker, not with the primary", async () => {
  const scene = createScene();
  const primary = scene.start('worker');
  const { id, pid } = await primary.next();
  const journal = await scene.open();
  expect(journal.slots()).toEqual([]);
  // Paused, the primary cannot close a socket on the worker's behalf.
  primary.child.kill('SIGSTOP');
  process.kill(pid, 'SIGKILL');
  await expect.poll(() => journal.adopt({ deadFor: 0 }), { timeout: 10_000 }).toEqual([1]);
  expect(journal.origins(1)).toEqual([id]);
});

test('of several processes that start together, exactly one gets each dead journal', async () => {
  const scene = createScene();
  const ids = [];
  for (let count = 0; count < 12; count++) ids.push(await scene.leave(set('a', '')));
  const apps = [1, 2, 3].map(() => scene.start('race'));
  await Promise.all(apps.map((app) => app.next()));
  for (const app of apps) app.child.stdin.write('go');
  expect((await Promise.all(apps.map((app) => app.next()))).flat().sort()).toEqual(ids.sort());
});

test('every acknowledged write survives a series of kills amid appends and compaction, once and in order', async () => {
  const scene = createScene();
  const acknowledged = [];
  for (const [run, killAfter] of [30, 75, 12, 50].entries()) {
    const app = scene.start('churn', { run, durability: run % 2 ? 'write' : 'fsync' });
    for (let count = await app.next(); count !== undefined; count = await app.next()) {
      acknowledged.push(`${run}:${count}`);
      if (count === killAfter) void app.kill();
    }
    await app.exited;
  }
  const keys = keysIn(await drain(await scene.open()));
  expect(keys.filter((key) => acknowledged.includes(key))).toEqual(acknowledged);
  expect(acknowledged.length).toBeGreaterThan(167);
  expect(keys.length).toBeLessThanOrEqual(acknowledged.length + 4);
  expect(scene.problems).toEqual([]);
});

test.each(['fsync', 'batch'])(
  'an open journal in %s mode lets the process end once it is written',
  async (durability) => {
    const scene = createScene();
    expect(await scene.start('forget', { durability }).exited).toEqual([0, null]);
    expect(keysIn(await drain(await scene.open()))).toEqual(['forgotten']);
  },
);

test('later adoption waits for deadFor, and announces in the step that indexes', async () => {
  const scene = createScene();
  const events = [];
  const journal = await scene.open({
    onRecord: (record) => events.push([record.operations[0].key, journal.pending(1)]),
    onAdopted: (slots) => events.push([slots, journal.pending(1)]),
  });
  await append(journal, set('own', ''));
  await scene.leave(set('a', ''), set('b', '', 7));
  expect(await journal.adopt({ deadFor: 30 })).toEqual([]);
  expect(await journal.adopt({ deadFor: 60_000 })).toEqual([]);
  await expect.poll(() => journal.adopt({ deadFor: 30 }), { timeout: 10_000 }).toEqual([1, 7]);
  expect(events).toEqual([
    ['a', 1],
    ['b', 1],
    [[1, 7], 2],
  ]);
  expect(keysIn(await drain(journal))).toEqual(['a', 'own']);
});

test('the backlog is whole and in order after every rename of an adoption', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''));
  await scene.leave(set('b', ''));
  const holder = await scene.open();
  await append(holder, set('c', ''));
  await holder.close();
  await scene.leave(set('d', ''));
  const crashes = [];
  const rename = fs.promises.rename;
  const spy = vi.spyOn(fs.promises, 'rename').mockImplementation(async (from, to) => {
    await rename(from, to);
    const crash = createScene();
    fs.cpSync(scene.dir, crash.dir, { recursive: true, filter: (path) => !path.endsWith('.sock') });
    crashes.push(crash);
  });
  await scene.open();
  spy.mockRestore();
  expect(crashes).toHaveLength(6);
  for (const crash of crashes) expect(keysIn(await drain(await crash.open())), crash.dir).toEqual(['a', 'b', 'c', 'd']);
  expect(scene.paths(/adopted-.*adopted-/)).toEqual([]);
});

test('a copy of a journal adds no record twice', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''));
  const backup = `${scene.root}/backup`;
  fs.cpSync(scene.dir, backup, { recursive: true });
  const journal = await scene.open();
  fs.cpSync(backup, scene.dir, { recursive: true });
  expect(await journal.adopt({ deadFor: 0 })).toEqual([]);
  expect(journal.pending(1)).toBe(1);
});

test('pending writes under another name are reported when nobody owns them, and left alone', async () => {
  const scene = createScene();
  const other = await scene.open({ name: 'other' });
  await append(other, set('a', ''));
  await scene.open();
  expect(scene.problems).toEqual([]);
  await other.close();
  expect((await scene.open()).slots()).toEqual([]);
  expect(scene.problems.map(({ message }) => message)).toEqual([expect.stringContaining('another name, "other"')]);
  expect(await listJournals(scene.dir, 'other')).toMatchObject([{ id: other.id, writes: 1 }]);
});

test('a look asks only a few of many live owners, and finds those that die together in one go', async () => {
  const scene = createScene();
  const others = [];
  for (let count = 0; count < 10; count++) others.push(await scene.open());
  // Owners in this process are not asked at all, unless their journals go by another path.
  const connect = vi.spyOn(net, 'connect');
  await others[0].adopt({ deadFor: 0 });
  expect(connect).not.toHaveBeenCalled();
  fs.symlinkSync(scene.dir, `${scene.root}/link`);
  const journal = await scene.open({ dir: `${scene.root}/link` });
  connect.mockClear();
  await journal.adopt({ deadFor: 0 });
  expect(connect).toHaveBeenCalledTimes(2);
  for (const [index, other] of others.slice(5).entries()) {
    await append(other, set('a', '', index));
    await other.close();
  }
  const found = [];
  for (let look = 0; look < 5; look++) found.push(await journal.adopt({ deadFor: 0 }));
  expect(found.filter((slots) => slots.length > 0)).toEqual([[0, 1, 2, 3, 4]]);
});

test.each(['current', 'old', 'missing'])(
  'with its summary %s, a large journal shows its slots before it is read',
  async (state) => {
    const scene = createScene();
    const first = await scene.open({ maxBytes: 2 ** 24, durability: 'write' });
    const fill = async (slot) => {
      for (let count = 0; count < 6; count++) await append(first, set('k', 'x'.repeat(200_000), slot));
    };
    await fill(1);
    await fill(2);
    const [path] = scene.paths(/summary/);
    const old = fs.readFileSync(path);
    await fill(3);
    await append(first, set('last', '', 4));
    await drain(first, 2);
    await first.close();
    if (state === 'old') fs.writeFileSync(path, old);
    if (state === 'missing') fs.rmSync(path);

    const { promise: gate, finish } = deferred();
    const { load } = Origin.prototype;
    vi.spyOn(Origin.prototype, 'load').mockImplementation(function (onRecord) {
      return gate.then(() => load.call(this, onRecord));
    });
    const journal = await scene.openUnread();
    const seen = [journal.slots(), journal.stats().writes, journal.isUnread(1), journal.isUnread(2)];
    finish();
    await journal.whenRead();
    expect(seen).toEqual([[1, 3, 4], 13, true, false]);
    expect([journal.stats().writes, journal.isUnread(1)]).toEqual([13, false]);
  },
);

test('a large journal that cannot be read holds up no slot, is a fault, and is read by the next look', async () => {
  const scene = createScene();
  await scene.leave(set('k', 'x'.repeat(2 ** 21)));
  vi.spyOn(Origin.prototype, 'load').mockRejectedValueOnce(diskError('EIO'));
  const journal = await scene.open();
  expect([journal.slots(), journal.fault?.code]).toEqual([[], 'JOURNAL_IO']);
  expect([await journal.adopt({ deadFor: 0 }), journal.fault]).toEqual([[1], undefined]);
});
