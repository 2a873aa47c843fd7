import fs from 'node:fs';
import { hostname } from 'node:os';
import { expect, test } from 'vitest';
import { listDeadLetters, listJournals, pendingRecords, removeDeadLetters } from '../../src/journal/survey.js';
import { append, createScene, drain, keysIn, set } from './scene.js';

test('a survey describes live and dead journals of every name, and changes nothing', async () => {
  const scene = createScene();
  expect(await listJournals(scene.dir)).toEqual([]);
  const other = await scene.open({ name: 'größe', target: ['127.0.0.1:2'] });
  await append(other, set('z', ''));
  await other.close();
  const adopted = await scene.leave({ ...set('a', '', 9), at: 3 });
  const journal = await scene.open();
  await append(journal, set('dropped', ''), set('b', ''), set('c', '', 9));
  journal.drop(1, journal.id, 1);
  await journal.flush();
  const files = () => scene.paths().map((path) => [path, fs.statSync(path).mtimeMs]);
  const before = files();
  const [dead, live] = await listJournals(scene.dir);
  expect(dead).toMatchObject({ name: 'größe', target: ['127.0.0.1:2'], alive: false, writes: 1 });
  expect(live).toMatchObject({ ...journal.stats(), id: journal.id, alive: true, format: 2, adopted: [adopted] });
  expect(live.owner).toMatchObject({ pid: process.pid, host: hostname() });
  expect(live.slots).toMatchObject([
    { slot: 1, writes: 1 },
    { slot: 9, writes: 2, oldestAt: 3 },
  ]);
  const records = [];
  for await (const record of pendingRecords(live.path)) records.push(record);
  expect(keysIn(records)).toEqual(['a', 'b', 'c']);
  expect(files()).toEqual(before);
});

test('dead letters outlive their journal, count once, and can be removed', async () => {
  const scene = createScene();
  const journal = await scene.open();
  await append(journal, set('a', '\xff'), set('b', ''));
  const [first, second] = (await drain(journal)).map((record) => ({ record, reason: 'WRONGTYPE \x9b é' }));
  const file = await journal.deadLetter([first, second]);
  await journal.deadLetter([first]);
  await journal.close();
  expect(fs.readFileSync(file, 'latin1')).toMatch(/^[ -~\n]+$/);
  expect(await listJournals(scene.dir)).toEqual([]);
  const origin = { name: 'test', target: ['127.0.0.1:1'] };
  expect(await listDeadLetters(scene.dir)).toMatchObject([
    { ...first, ...origin },
    { ...second, file },
  ]);
  expect(await removeDeadLetters(scene.dir, [first.record])).toBe(1);
  expect(await listDeadLetters(scene.dir, 'test')).toMatchObject([second]);
  await removeDeadLetters(scene.dir, [second.record]);
  expect(scene.paths(/jsonl$/)).toEqual([]);
});
