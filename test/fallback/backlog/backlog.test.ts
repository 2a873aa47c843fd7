import { expect, test } from 'vitest';
import { AdoptedTimes } from '../../../src/fallback/backlog/adopted-times.js';
import { Capacity } from '../../../src/fallback/backlog/capacity.js';
import { Lifetimes } from '../../../src/fallback/backlog/lifetimes.js';
import { now } from '../../../src/time/clock.js';
import { append, createScene, drain, set } from '../../journal/scene.js';

const NONE = Number.POSITIVE_INFINITY;

test('there is no room once the writes that wait for the disk fill their share of the heap', async () => {
  const journal = await createScene().open();
  const room = new Capacity(2 ** 30, { heap: 2 ** 22, index: NONE });
  const writes = [];
  while (!room.shortage(journal, 10_000) && writes.length < 1000)
    writes.push(append(journal, set('k', 'x'.repeat(10_000))));
  expect(room.shortage(journal, 10_000)?.what).toContain('heap');
  expect(writes.length).toBeLessThan(400);
  await Promise.all(writes);
  expect(room.shortage(journal, 10_000)).toBeUndefined();
  expect(room.shortage(journal, 3_000_000)?.what).toContain('heap');
});

test('there is no room once the index fills its share of the container, until a replay', async () => {
  const journal = await createScene().open();
  const room = new Capacity(2 ** 30, { heap: NONE, index: 300_000 });
  await append(journal, ...Array.from({ length: 5000 }, (_, index) => set(`key:${index}`, '')));
  expect(room.shortage(journal, 10)?.what).toContain('container');
  await drain(journal);
  await journal.sweep();
  expect(room.shortage(journal, 10)).toBeUndefined();
});

test('deadlines are found among very many, and a slot that is forgotten takes only its own', () => {
  const lifetimes = new Lifetimes();
  const write = (index, name, at, deadline?) => ({
    slot: index % 2,
    at,
    operations: [{ name, key: `key:${index}`, args: [], deadline }],
  });
  const indexes = Array.from({ length: 30_000 }, (_, index) => index);
  const deadlines = () => indexes.map((index) => lifetimes.deadlineOf(write(index, 'incrby', 1), 0));
  for (const index of indexes) lifetimes.note(write(index, 'pexpire', 2, 10 + index));
  expect(deadlines()).toEqual(indexes.map((index) => 10 + index));
  lifetimes.forget(0);
  lifetimes.note(write(0, 'pexpire', 3, 7));
  expect(deadlines()).toEqual(indexes.map((index) => (index % 2 ? 10 + index : index ? NONE : 7)));
  lifetimes.forget(0);
  lifetimes.forget(1);
  expect(lifetimes.bytes).toBe(0);
});

test('a journal from before the clock was set back is adopted as older than now, with its lifetimes whole', async () => {
  const scene = createScene();
  const ahead = now() + 3_600_000;
  await scene.leave(
    { ...set('a', 'v', 1, { deadline: ahead + 500 }), at: ahead },
    { ...set('b', 'v'), at: ahead + 70 },
  );
  const times = new AdoptedTimes();
  const journal = await scene.open({ onNewest: (record) => times.adopt(record) });
  const [first, second] = (await drain(journal)).map((record) => times.onOurClock(record));
  expect(second.at).toBeLessThanOrEqual(now());
  expect(second.at - first.at).toBeCloseTo(70);
  expect(first.operations[0].deadline - first.at).toBeCloseTo(500);
});
