import fs from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { ALL, append, createScene, drain, keysIn, readKey, set, tryAppend } from './scene.js';

const connection = (id) => ({ node: '127.0.0.1:1', id, address: '127.0.0.1:2' });
const push = (key, value) => ({ slot: 1, at: 5, operations: [{ name: 'rpush', key, args: [value] }] });

describe.each(['fsync', 'write', 'batch'])('in %s mode', (durability) => {
  test('appends are indexed at once, answered later in order, and survive a reopening', async () => {
    const scene = createScene();
    const journal = await scene.open({ durability });
    const calls = [];
    journal.append(set('a', '1'), () => calls.push('a'));
    journal.afterAppends(() => calls.push('after a'));
    journal.append(set('b', '2'), () => calls.push('b'));
    expect([calls, journal.pending(1), journal.hasKey('b'), journal.hasKey('c')]).toEqual([[], 2, true, false]);
    const [unacknowledged, batches] = await Promise.all([readKey(journal, 'a'), journal.readBatches([1], ALL)]);
    expect(unacknowledged).toEqual([{ ...set('a', '1'), origin: journal.id, seq: 1 }]);
    expect(batches).toEqual([]);
    await new Promise((resolve) => journal.afterAppends(resolve));
    expect(calls).toEqual(['a', 'after a', 'b']);
    await journal.close();
    expect(keysIn(await drain(await scene.open()))).toEqual(['a', 'b']);
  });

  test('flush syncs appends and drops', async () => {
    const scene = createScene();
    const journal = await scene.open({ durability });
    await append(journal, set('a', '1'));
    await journal.flush();
    const sync = vi.spyOn(fs, 'fdatasync');
    await append(journal, set('b', '2'));
    expect(sync).toHaveBeenCalledTimes(durability === 'fsync' ? 1 : 0);
    journal.drop(1, journal.id, 1);
    await journal.flush();
    expect(sync).toHaveBeenCalledTimes(2);
    expect(scene.text()).toContain('"key":"b"');
    expect(fs.readFileSync(scene.paths(/drops/)[0], 'utf8')).toContain('[[1,1]]');
  });

  test('appends wait for an earlier save of the connections', async () => {
    const scene = createScene();
    const journal = await scene.open({ durability });
    await append(journal, set('a', '1'));
    const saves = [journal.saveConnections([connection('1')]), journal.saveConnections([connection('2')])];
    await append(journal, set('b', '2'));
    expect(fs.readFileSync(scene.paths(/connections.jsonl$/)[0], 'utf8')).toContain('"id":"2"');
    await Promise.all(saves);
  });
});

test('callers that append together share one write and one sync', async () => {
  const journal = await createScene().open();
  await append(journal, set('first', ''));
  const spies = [vi.spyOn(fs, 'write'), vi.spyOn(fs, 'fdatasync')];
  await append(journal, ...Array.from({ length: 256 }, (_, index) => set(`k${index}`, 'v')));
  expect(spies.map((spy) => spy.mock.calls.length)).toEqual([1, 1]);
});

test('batch mode writes when the interval ends', async () => {
  const scene = createScene();
  await append(await scene.open({ durability: 'batch', flushInterval: 20 }), set('a', '1'));
  expect(scene.text()).toBe('');
  await expect.poll(scene.text).toContain('"key":"a"');
});

test('a full batch queue slows callers and drops nothing', async () => {
  const scene = createScene();
  const journal = await scene.open({ durability: 'batch', maxQueue: 3, flushInterval: 60_000 });
  const onDisk = (key) => new Promise((resolve) => journal.append(set(key, ''), () => resolve(scene.text() !== '')));
  expect(await Promise.all(['a', 'b', 'c', 'd'].map(onDisk))).toEqual([false, false, false, true]);
  expect(journal.pending(1)).toBe(4);
});

test('batches keep to the order of the slots and to every limit', async () => {
  const journal = await createScene().open();
  await append(journal, ...['a1', 'b2', 'c1', 'd2', 'e1', 'f3'].map(([key, slot]) => set(key, 'v', Number(slot))));
  const read = async (slots, limits) => (await journal.readBatches(slots, { ...ALL, ...limits })).map(keysIn);
  expect(await read([3, 9, 1], { perSlot: 2 })).toEqual([['f'], ['a', 'c']]);
  expect(await read([2, 1, 3], { records: 3 })).toEqual([['b', 'd'], ['a']]);
  expect(await read([1, 2], { bytes: journal.stats().bytes / 3 })).toEqual([['a', 'c']]);
  expect(await read([1, 2], { bytes: 1 })).toEqual([['a']]);
});

test('a key is read as it was at the call, though it is dropped and its file deleted meanwhile', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 22 });
  const values = Array.from({ length: 20_000 }, (_, index) => String(index));
  await append(journal, ...values.map((value) => push('list', value)));
  const reading = readKey(journal, 'list');
  journal.drop(1, journal.id, 20_000);
  await journal.sweep();
  expect((await reading).map((record) => record.operations[0].args[0])).toEqual(values);
  expect([journal.hasKey('list'), scene.segments()]).toEqual([false, []]);
});

test('reading a key starts at the last record that replaces it, and covers every key of MSETNX', async () => {
  const scene = createScene();
  await scene.leave(push('a', '0'), push('c', '0'));
  const journal = await scene.open();
  const msetnx = { slot: 1, at: 1, operations: [{ name: 'msetnx', key: 'b', args: ['1', 'c', '2'] }] };
  await append(journal, push('a', '1'), set('a', '2'), push('a', '3'), msetnx);
  expect((await readKey(journal, 'a')).map(({ seq }) => seq)).toEqual([2, 3]);
  expect(keysIn(await readKey(journal, 'c'))).toEqual(['c', 'b']);
  expect([...journal.keys()].sort()).toEqual(['a', 'b', 'c']);
});

test('room and statistics follow appends and drops', async () => {
  const journal = await createScene().open({ maxBytes: 1000 });
  await append(journal, { ...set('a', 'x'.repeat(400)), at: 7 }, { ...set('b', '', 2), at: 9 });
  const { bytes } = journal.stats();
  expect(journal.stats()).toMatchObject({ writes: 2, oldestAt: 7 });
  expect([journal.hasRoom(1000 - bytes), journal.hasRoom(1001 - bytes)]).toEqual([true, false]);
  await drain(journal);
  expect([journal.stats().oldestAt, journal.hasRoom(700), journal.slots()]).toEqual([9, true, [2]]);
  await drain(journal, 2);
  expect(journal.stats()).toEqual({ writes: 0, bytes: 0, oldestAt: undefined });
});

test('a draft that could not be read back is refused alone, in its turn', async () => {
  const journal = await createScene().open();
  const drafts = [set('a', ''), { ...set('b', ''), at: Number.NaN }, set('c', '\u0122'), set('d', '')];
  const errors = await Promise.all(drafts.map((draft) => tryAppend(journal, draft)));
  expect(errors.map((error) => error?.code)).toEqual([undefined, 'INVALID_VALUE', 'INVALID_VALUE', undefined]);
  expect(keysIn(await drain(journal))).toEqual(['a', 'd']);
});

test('a callback that throws is reported and holds up no other', async () => {
  const scene = createScene();
  const journal = await scene.open();
  journal.append(set('a', ''), () => {
    throw new Error('careless');
  });
  await append(journal, set('b', ''));
  expect(scene.problems.map(({ message }) => message)).toEqual(['careless']);
});

test('a binary value of 64 MiB survives a reopening', async () => {
  const scene = createScene();
  const value = Buffer.alloc(64 * 2 ** 20, Buffer.from([0, 255, 10, 34, 7])).toString('latin1');
  const journal = await scene.open();
  await append(journal, set('big', value));
  await journal.close();
  const [record] = await readKey(await scene.open(), 'big');
  expect(record.operations[0].args[0] === value).toBe(true);
});

test('the heap keeps no value, no string that a key was cut from, and nothing for each record', async () => {
  expect(
    await createScene()
      .start('heap', { maxBytes: 2 ** 30 })
      .next(),
  ).toBeLessThan(2 * 2 ** 20);
});

test('inherited connections stay on disk until a save that follows the take', async () => {
  const scene = createScene();
  const first = await scene.open();
  await first.saveConnections([connection('1')]);
  await first.close();
  const second = await scene.open();
  await second.saveConnections([connection('2')]);
  expect(second.takeInheritedConnections()).toEqual([connection('1')]);
  expect(second.takeInheritedConnections()).toEqual([]);
  await second.sweep();
  await second.close();
  const third = await scene.open();
  expect(third.takeInheritedConnections()).toEqual([connection('1'), connection('2')]);
  await third.saveConnections([]);
  await third.close();
  expect(scene.paths(/journal-/)).toEqual([]);
});

test('closing is repeatable, removes an empty journal and refuses what comes later', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('a', ''));
  await drain(journal);
  await Promise.all([journal.close(), journal.close()]);
  expect(scene.paths()).toHaveLength(1);
  expect(await tryAppend(journal, set('b', ''))).toMatchObject({ code: 'CLOSED' });
  await expect(journal.flush()).rejects.toMatchObject({ code: 'CLOSED' });
});

test.runIf(process.platform === 'linux')('closing leaves no file open', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''), set('b', ''));
  const journal = await scene.open({ maxBytes: 2 ** 20 });
  await append(journal, ...Array.from({ length: 40 }, (_, index) => set('k', 'x'.repeat(9000), 2 + (index % 2))));
  await drain(journal, 2);
  await journal.sweep();
  await journal.close();
  const links = fs.readdirSync('/proc/self/fd').map((fd) => fs.promises.readlink(`/proc/self/fd/${fd}`).catch(String));
  expect((await Promise.all(links)).filter((link) => link.startsWith(scene.root))).toEqual([]);
});

test('any name gets a private folder of its own', async () => {
  const scene = createScene();
  const names = ['../up', '..', '', 'A', 'a', 'a/b', 'a_b', '\ud800', '\ud801', 'x'.repeat(5000)];
  for (const name of names) await append(await scene.open({ name }), set('a', ''));
  expect(fs.readdirSync(scene.dir)).toHaveLength(names.length);
  expect(fs.readdirSync(scene.root)).toEqual(['journals']);
  for (const path of [scene.dir, ...scene.paths()]) {
    const stats = fs.statSync(path);
    expect(stats.mode & 0o777, path).toBe(stats.isDirectory() ? 0o700 : 0o600);
  }
});
