import fs from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { listJournals } from '../../../src/journal/survey.js';
import { append, breakDisk, createScene, diskError, drain, keysIn, set, tryAppend } from '../scene.js';

/** The keys that a restart would find if the process were killed now. */
async function keysAfterCrash(scene) {
  const copy = createScene();
  fs.cpSync(scene.dir, copy.dir, { recursive: true, filter: (path) => !path.endsWith('.sock') });
  return keysIn(await drain(await copy.open()));
}

test('opening rejects when the folder cannot be made', async () => {
  const scene = createScene();
  fs.writeFileSync(scene.dir, '');
  await expect(scene.open()).rejects.toMatchObject({ code: 'JOURNAL_IO', cause: { code: 'ENOTDIR' } });
});

test('opening rejects when nothing can be written, and leaves nothing behind', async () => {
  const scene = createScene();
  breakDisk('EROFS', 'write');
  await expect(scene.open()).rejects.toMatchObject({ code: 'JOURNAL_IO', cause: { code: 'EROFS' } });
  expect(scene.paths()).toHaveLength(1);
});

test('a real size limit rejects the whole group, of which a part had been written', async () => {
  const scene = createScene();
  const app = scene.start('overflow', {}, 'ulimit -f 200');
  expect(await app.next()).toEqual(['ok', 'JOURNAL_IO EFBIG', 'JOURNAL_IO EFBIG', 'ok']);
  await app.kill();
  const records = await drain(await scene.open());
  expect(records.map(({ seq, operations }) => `${seq} ${operations[0].key}`)).toEqual(['1 before', '4 after']);
  expect(scene.problems).toEqual([]);
});

test.each([
  ['ENOSPC', ['write']],
  ['EIO', ['fdatasync']],
  ['EROFS', ['write', 'ftruncate', 'open']],
])('%s fails all waiting appends together, and writing resumes', async (code, calls) => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('before', ''));
  const mend = breakDisk(code, ...calls);
  const seen = [];
  const note = (error) => seen.push([error?.code, error?.cause.code, journal.pending(1), journal.hasKey('late')]);
  journal.append(set('lost', ''), note);
  await new Promise(setImmediate);
  journal.append(set('late', ''), note);
  note(await new Promise((resolve) => journal.afterAppends(resolve)));
  expect(seen).toEqual(Array(3).fill(['JOURNAL_IO', code, 1, false]));
  expect(await tryAppend(journal, set('again', ''))).toMatchObject({ code: 'JOURNAL_IO' });
  mend();
  expect(await keysAfterCrash(scene)).toEqual(['before']);
  await append(journal, set('after', ''));
  expect(await keysAfterCrash(scene)).toEqual(['before', 'after']);
});

test('a rejected record that cannot be cut off its file never surfaces', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('before', ''));
  vi.spyOn(fs, 'fdatasync').mockImplementationOnce((_, done) => done(diskError('EIO')));
  breakDisk('EIO', 'ftruncate');
  expect(await tryAppend(journal, set('lost', ''))).toMatchObject({ code: 'JOURNAL_IO' });
  expect(scene.text()).toContain('lost');
  expect(await keysAfterCrash(scene)).toEqual(['before']);
  await append(journal, set('after', ''));
  await journal.sweep();
  expect(scene.text()).not.toContain('lost');
  expect(await keysAfterCrash(scene)).toEqual(['before', 'after']);
});

test('a rejected record that could not even be marked is disowned before the next write succeeds', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('before', ''));
  const mend = breakDisk('EROFS', 'fdatasync', 'ftruncate', 'open');
  expect(await tryAppend(journal, set('lost', ''))).toMatchObject({ code: 'JOURNAL_IO' });
  mend();
  await append(journal, set('after', ''));
  expect(await keysAfterCrash(scene)).toEqual(['before', 'after']);
});

test('in write mode, records whose sync failed go to a new file before a flush succeeds', async () => {
  const scene = createScene();
  const journal = await scene.open({ durability: 'write' });
  await append(journal, set('a', ''));
  const inode = () => fs.statSync(scene.segments()[0]).ino;
  const before = inode();
  const mend = breakDisk('EIO', 'fdatasync');
  await expect(journal.flush()).rejects.toMatchObject({ code: 'JOURNAL_IO' });
  mend();
  await journal.flush();
  expect(inode()).not.toBe(before);
  expect(await keysAfterCrash(scene)).toEqual(['a']);
});

test('in batch mode, acknowledged records are retried and only a full queue rejects', async () => {
  const scene = createScene();
  const journal = await scene.open({ durability: 'batch', maxQueue: 3, flushInterval: 5 });
  const mend = breakDisk('ENOSPC', 'write');
  await append(journal, set('a', ''));
  await expect.poll(() => scene.problems).toMatchObject([{ code: 'JOURNAL_IO' }]);
  const errors = await Promise.all(['b', 'c', 'd'].map((key) => tryAppend(journal, set(key, ''))));
  expect(errors.map((error) => error?.code)).toEqual([undefined, undefined, 'JOURNAL_IO']);
  mend();
  await expect.poll(() => scene.text(), { timeout: 10_000 }).toContain('"key":"c"');
  expect(await keysAfterCrash(scene)).toEqual(['a', 'b', 'c']);
  expect(scene.problems).toHaveLength(1);
});

test('closing says so when acknowledged records could not be written, and still lets go', async () => {
  const scene = createScene();
  const journal = await scene.open({ durability: 'batch' });
  await append(journal, set('a', ''));
  breakDisk('ENOSPC', 'write');
  await expect(journal.close()).rejects.toMatchObject({ code: 'JOURNAL_IO' });
  expect(await listJournals(scene.dir)).toMatchObject([{ alive: false }]);
});

test('a full disk does not stop a sweep from freeing space, and drops are saved once it can', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 20 });
  await append(journal, set('big', 'x'.repeat(100_000)));
  await append(journal, set('dropped', ''), set('kept', 'x'.repeat(1000)));
  const mend = breakDisk('ENOSPC', 'write');
  journal.drop(1, journal.id, 2);
  await expect(journal.flush()).rejects.toMatchObject({ code: 'JOURNAL_IO' });
  await journal.sweep();
  expect(scene.diskBytes()).toBeLessThan(2000);
  mend();
  await journal.flush();
  expect(await keysAfterCrash(scene)).toEqual(['kept']);
});

test('a failed save of the connections lets appends through', async () => {
  const journal = await createScene().open();
  await append(journal, set('a', ''));
  breakDisk('EMFILE', 'open');
  const saving = journal.saveConnections([{ node: 'n', id: '1', address: 'a' }]).catch((error) => error.code);
  await append(journal, set('b', ''));
  expect(await saving).toBe('JOURNAL_IO');
});

test('an adoption that fails halfway is finished by the next', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await scene.leave(set('a', ''));
  const mend = breakDisk('EIO', 'fsync');
  await expect(journal.adopt({ deadFor: 0 })).rejects.toMatchObject({ code: 'JOURNAL_IO' });
  mend();
  expect(await journal.adopt({ deadFor: 0 })).toEqual([1]);
});

describe('a deleted folder', () => {
  test.each(['fsync', 'write'])('rejects the write in %s mode, and earlier ones come back', async (durability) => {
    const scene = createScene();
    const adopted = await scene.leave(set('dropped', ''), set('adopted', ''));
    const journal = await scene.open({ durability });
    journal.drop(1, adopted, 1);
    await journal.saveConnections([{ node: 'n', id: '1', address: 'a' }]);
    await append(journal, set('before', ''));
    await journal.flush();
    fs.rmSync(scene.dir, { recursive: true });
    expect(await tryAppend(journal, set('lost', ''))).toMatchObject({ code: 'JOURNAL_IO', cause: { code: 'ENOENT' } });
    await append(journal, set('after', ''));
    expect(await listJournals(scene.dir)).toMatchObject([{ id: journal.id, alive: true, adopted: [adopted] }]);
    expect(await keysAfterCrash(scene)).toEqual(['adopted', 'before', 'after']);
    expect(scene.paths(/connections/)).toHaveLength(1);
  });

  test.each(['sweep', 'close'])('is put back by a %s', async (action) => {
    const scene = createScene();
    const journal = await scene.open();
    await append(journal, set('a', ''));
    fs.rmSync(scene.dir, { recursive: true });
    await journal[action]();
    expect(await keysAfterCrash(scene)).toEqual(['a']);
    expect(scene.problems[0].message).toContain('was deleted');
  });

  test('loses nothing that batch mode acknowledged', async () => {
    const scene = createScene();
    const journal = await scene.open({ durability: 'batch' });
    await append(journal, set('a', ''));
    await journal.flush();
    fs.rmSync(scene.dir, { recursive: true });
    await append(journal, set('b', ''));
    await journal.close();
    expect(await keysAfterCrash(scene)).toEqual(['a', 'b']);
  });
});

test.each([/sock$/, /journal.jsonl/, /drops/, /connections/, /segment/])(
  'a sweep puts back a lost %s',
  async (file) => {
    const scene = createScene();
    const journal = await scene.open();
    await journal.saveConnections([{ node: 'n', id: '1', address: 'a' }]);
    await append(journal, set('dropped', ''), set('kept', 'x'.repeat(1000)));
    journal.drop(1, journal.id, 1);
    await journal.flush();
    const before = scene.paths();
    fs.rmSync(scene.paths(file)[0]);
    await journal.sweep();
    expect(scene.paths()).toEqual(before);
    expect(await listJournals(scene.dir)).toMatchObject([{ name: 'test', alive: true, writes: 1 }]);
  },
);
