import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { listDamage } from '../../../src/journal/damage.js';
import { describeFamily } from '../../../src/journal/format/layout.js';
import { readChunks } from '../../../src/journal/format/line-reader.js';
import { skimFamily } from '../../../src/journal/format/skim.js';
import { listDeadLetters, listJournals, removeDeadLetters } from '../../../src/journal/survey.js';
import { append, createScene, drain, keysIn, readKey, set } from '../scene.js';

const city = Buffer.from('Zoë 東京').toString('latin1');

const SAVES = {
  'no final newline': (text) => text.slice(0, -1),
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  'CRLF and no final newline': (text) => text.replaceAll('\n', '\r\n').slice(0, -2),
  'CR alone': (text) => text.replaceAll('\n', '\r'),
  'a byte-order mark': (text) => `\ufeff${text}`,
  'blank lines': (text) => `\n${text.replaceAll('\n', '\n \n')}\n`,
  'spaces around lines': (text) => text.replace(/^.+$/gm, '  $& \t'),
  'an end-of-file mark': (text) => `${text}\x1a`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'UTF-16 without a mark': (text) => Buffer.from(text, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
};

function edit(path, change) {
  fs.writeFileSync(path, change(fs.readFileSync(path, 'utf8')));
}

/** A dead journal with every kind of file. It has a line longer than one read. */
async function leaveAll(scene) {
  const journal = await scene.open();
  await journal.saveConnections([{ node: 'n', id: '1', address: 'a' }]);
  await append(
    journal,
    set('x', city, 2),
    set('y', '', 2),
    set('a', city),
    set('b', 'v'.repeat(150_000)),
    set('c', ''),
  );
  await journal.deadLetter((await drain(journal, 2)).map((record) => ({ record, reason: 'why' })));
  await journal.close();
}

test.each(Object.keys(SAVES))('files saved with %s read as the originals did', async (name) => {
  const scene = createScene();
  await leaveAll(scene);
  const [journals, letters] = [await listJournals(scene.dir), await listDeadLetters(scene.dir)];
  for (const path of scene.paths(/jsonl$/)) edit(path, SAVES[name]);
  expect([await listJournals(scene.dir), await listDeadLetters(scene.dir)]).toEqual([journals, letters]);
  expect(await listDamage(scene.dir)).toEqual([]);
  expect([...(await skimFamily(await describeFamily(journals[0].path))).slots]).toEqual([[1, 3]]);

  const journal = await scene.open();
  expect(journal.takeInheritedConnections()).toHaveLength(1);
  const [[first]] = await journal.readBatches([1], { perSlot: 2, records: 2, bytes: 1e6 });
  expect(first.operations[0].args).toEqual([city]);
  journal.drop(1, first.origin, first.seq + 1);
  await journal.sweep();
  await journal.close();
  expect(scene.diskBytes()).toBeLessThan(1000);
  expect(keysIn(await drain(await scene.open()))).toEqual(['c']);
  await removeDeadLetters(scene.dir, [letters[0].record]);
  expect(await listDeadLetters(scene.dir)).toEqual([letters[1]]);
  expect([scene.problems, await listDamage(scene.dir)]).toEqual([[], []]);
});

test.each([
  ['a changed last line without its newline', /segment/, (text) => text.replace('"c"', '"d"').slice(0, -1)],
  ['a note at its end', /segment/, (text) => `${text}looked at this`],
  ['a legacy code page', /segment/, (text) => Buffer.from(text, 'latin1')],
  ['the loss of every line', /segment/, () => ''],
  ['the loss of every line', /drops/, () => '\n'],
  ['the loss of every line', /dead-letters\/./, () => ''],
  ['a changed line', /drops/, (text) => text.replace('[[2,', '[[3,')],
  ['a changed line', /journal.jsonl/, (text) => text.replace('test', 'text')],
  ['a changed line', /connections/, (text) => text.replace('"n"', '"m"')],
  ['a last line cut short', /dead-letters\/./, (text) => text.slice(0, -20)],
])('%s in %s shows before and after an adoption, until it is cleared', async (_, file, change) => {
  const scene = createScene();
  await leaveAll(scene);
  edit(scene.paths(file)[0], change);
  const corruptLines = async () => (await listJournals(scene.dir)).reduce((sum, each) => sum + each.corruptLines, 0);
  expect((await corruptLines()) + (await listDamage(scene.dir)).length).toBeGreaterThan(0);
  const journal = await scene.open();
  await drain(journal);
  await journal.close();
  const damage = await listDamage(scene.dir);
  expect(damage).toMatchObject([{ path: expect.stringMatching(/corrupt|dead-letters/) }]);
  fs.rmSync(damage[0].path);
  expect([await corruptLines(), await listDamage(scene.dir)]).toEqual([0, []]);
});

test('long damage is read in pieces, counted once and copied whole, and what follows it is kept', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''), set('b', ''));
  const [path] = scene.segments();
  const junk = 'x'.repeat(3_000_000);
  edit(path, (text) => text.replace(/\n(?=.*"key":"b")/, `\n${junk}`));
  const fd = fs.openSync(path, 'r');
  for await (const { bytes } of readChunks({ path, fd })) expect(bytes.length).toBeLessThan(200_000);
  fs.closeSync(fd);
  expect(await listJournals(scene.dir)).toMatchObject([{ writes: 2, corruptLines: 1 }]);
  expect(keysIn(await drain(await scene.open()))).toEqual(['a', 'b']);
  expect(fs.readFileSync(scene.paths(/corrupt\/./)[0], 'latin1') === `${junk}\n`).toBe(true);
});

test.each([
  ['{"crc"', 2 ** 32, 'move it away'],
  ['{\0"\0', 2 ** 27, 'convert it to UTF-8'],
])('a file past the limits is refused unread, and a client starts without it', async (start, size, advice) => {
  const scene = createScene();
  await scene.leave(set('a', ''));
  const path = join(scene.segments()[0], '../segment-00000002.jsonl');
  fs.writeFileSync(path, start);
  fs.truncateSync(path, size);
  await expect(listJournals(scene.dir)).rejects.toThrow(advice);
  expect((await scene.open()).slots()).toEqual([]);
  expect([scene.problems.map(({ message }) => message), fs.existsSync(path)]).toEqual([
    [expect.stringContaining(advice)],
    true,
  ]);
});

const IN_UTF8 = Object.keys(SAVES).filter((name) => !name.includes('UTF-16'));

test.each(['append', 'read', 'compaction'])(
  'a segment saved under a running owner is whole for its next %s',
  async (next) => {
    for (const name of IN_UTF8) {
      const scene = createScene();
      const journal = await scene.open({ durability: 'write' });
      await append(journal, set('x', 'v'.repeat(2000), 2), set('a', city), set('b', ''));
      edit(scene.segments()[0], SAVES[name]);
      if (next === 'read') expect(keysIn(await readKey(journal, 'b')), name).toEqual(['b']);
      if (next === 'compaction') {
        journal.drop(2, journal.id, 1);
        await journal.sweep();
      }
      await append(journal, set('c', ''));
      expect(await listJournals(scene.dir), name).toMatchObject([{ corruptLines: 0 }]);
      expect([keysIn(await drain(journal)), scene.problems], name).toEqual([['a', 'b', 'c'], []]);
    }
  },
);

test('a line changed under a running owner costs only its own record', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('a', ''), set('b', 'a long value'), set('c', ''));
  edit(scene.segments()[0], (text) => text.replace('a long value', ''));
  expect(keysIn(await drain(journal))).toEqual(['a', 'c']);
  expect(await listDamage(scene.dir)).toHaveLength(1);
});

test('drops saved under a running owner stay whole', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('a', '', 1), set('b', '', 2), set('c', '', 3));
  for (const slot of [1, 2]) {
    await drain(journal, slot);
    await journal.flush();
    edit(scene.paths(/drops/)[0], SAVES['blank lines']);
  }
  expect(await listJournals(scene.dir)).toMatchObject([{ writes: 1, corruptLines: 0 }]);
});
