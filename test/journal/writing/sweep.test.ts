import fs from 'node:fs';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { listJournals } from '../../../src/journal/survey.js';
import { ALL, append, createScene, drain, keysIn, readKey, set } from '../scene.js';

const filler = 'x'.repeat(5000);

async function fillAroundStuckSlot(journal, rounds) {
  for (let round = 0; round < rounds; round++) {
    await append(journal, set(`stuck${round}`, ''), ...Array(13).fill(set('passing', filler, 2)));
  }
}

test('one stuck slot pins neither space nor files, and what was dropped stays dropped', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 22 });
  await fillAroundStuckSlot(journal, 20);
  expect(scene.segments()).toHaveLength(20);
  await drain(journal, 2);
  await journal.sweep();
  expect(scene.segments()).toHaveLength(1);
  expect(scene.diskBytes()).toBeLessThan(journal.stats().bytes + 100);
  await journal.close();
  expect((await scene.open()).stats().writes).toBe(20);
});

test('space is reclaimed without a sweep when writes come and go', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 18 });
  for (let round = 0; round < 40; round++) {
    await fillAroundStuckSlot(journal, 1);
    await drain(journal, 2);
  }
  await expect.poll(scene.diskBytes).toBeLessThan(2 ** 19);
});

test('a crash in the middle of a merge doubles nothing', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 22 });
  await fillAroundStuckSlot(journal, 3);
  await drain(journal, 2);
  const crashes = [];
  const unlink = fs.promises.unlink;
  const spy = vi.spyOn(fs.promises, 'unlink').mockImplementation((path) => {
    const crash = createScene();
    fs.cpSync(scene.dir, crash.dir, { recursive: true, filter: (file) => !file.endsWith('.sock') });
    crashes.push(crash);
    return unlink(path);
  });
  await journal.sweep();
  spy.mockRestore();
  expect(crashes).toHaveLength(2);
  for (const crash of crashes) {
    const reopened = await crash.open();
    expect(reopened.slots()).toEqual([1]);
    expect(keysIn(await drain(reopened))).toEqual(['stuck0', 'stuck1', 'stuck2']);
  }
});

test('a survey beside merges sees every pending record once', async () => {
  const scene = createScene();
  const journal = await scene.open({ maxBytes: 2 ** 22 });
  for (let round = 1; round <= 8; round++) {
    await fillAroundStuckSlot(journal, 4);
    await drain(journal, 2);
    let sweeping = true;
    void journal.sweep().then(() => {
      sweeping = false;
    });
    while (sweeping) expect((await listJournals(scene.dir))[0].slots[0].writes).toBe(round * 4);
  }
});

test('a drained adoptee is removed', async () => {
  const scene = createScene();
  await scene.leave(set('a', ''));
  const journal = await scene.open();
  await drain(journal);
  await Promise.all([journal.sweep(), journal.flush()]);
  expect(scene.paths(/adopted|removed/)).toEqual([]);
  expect(scene.problems).toEqual([]);
});

test('only expired values of SET without NX are freed, and the rest of the record is kept', async () => {
  const scene = createScene();
  const journal = await scene.open({ isExpired: (record, index) => record.operations[index].key !== 'spared' });
  const operations = [
    { name: 'set', key: 'expired', args: ['gone', 'XX'], deadline: 5, was: 'abc' },
    { name: 'set', key: 'named like the flag', args: ['NX'], deadline: 5 },
    { name: 'set', key: 'exclusive', args: ['kept', 'NX'], deadline: 5 },
    { name: 'set', key: 'spared', args: ['kept'], deadline: 5 },
    { name: 'append', key: 'other', args: ['kept'], deadline: 5 },
  ];
  const bases = [{ key: 'other', type: 'string', items: ['kept'] }];
  await append(journal, { slot: 1, at: 1.5, operations, bases, sent: 2, shift: -1000 }, set('lasting', 'kept'));
  const expected = (await journal.readBatches([1], ALL))[0];
  expected[0].operations[0].args[0] = '';
  expected[0].operations[1].args[0] = '';
  const { bytes } = journal.stats();
  await journal.sweep();
  expect(journal.stats().bytes).toBe(bytes - 6);
  expect(scene.text()).not.toContain('gone');
  expect(await journal.readBatches([1], ALL)).toEqual([expected]);
  await journal.close();
  expect(await drain(await scene.open())).toEqual(expected);
});

test('a value that was spared is asked about again', async () => {
  const scene = createScene();
  const isExpired = vi.fn(() => true).mockReturnValueOnce(false);
  const journal = await scene.open({ isExpired });
  await append(journal, set('a', 'value', 1, { deadline: 5 }));
  await journal.sweep();
  expect(scene.text()).toContain('value');
  await journal.sweep();
  expect(scene.text()).not.toContain('value');
});

test('a sweep with nothing to do reads and writes nothing', async () => {
  const journal = await createScene().open();
  await append(journal, set('past', 'v', 1, { deadline: 5 }), set('future', 'v', 1, { deadline: 4e12 }));
  await journal.sweep();
  const spies = ['open', 'read', 'readSync', 'write'].map((name) => vi.spyOn(fs, name));
  await journal.sweep();
  for (const spy of spies) expect(spy).not.toHaveBeenCalled();
});

const write = fc.record({
  slot: fc.nat(3),
  key: fc.nat(2),
  size: fc.constantFrom(1, 900, 30_000),
  expired: fc.boolean(),
});
const step = fc.oneof(
  { weight: 4, arbitrary: fc.record({ writes: fc.array(write, { minLength: 1 }), wait: fc.boolean() }) },
  { weight: 4, arbitrary: fc.record({ drop: fc.nat(3), perSlot: fc.integer({ min: 1, max: 6 }) }) },
  { weight: 3, arbitrary: fc.constantFrom('sweep', 'start sweep', 'flush', 'reopen') },
);

test.each(['fsync', 'write', 'batch'])('any mix of steps in %s mode agrees with a plain list', async (durability) => {
  // A sweep may or may not have freed an expired value yet.
  const outline = ({ at, operations: [{ key, args, deadline }] }) => [at, key, deadline ?? args[0].length];
  const property = fc.asyncProperty(fc.array(step, { minLength: 25, maxLength: 50 }), async (steps) => {
    const scene = createScene();
    const options = { durability, maxBytes: 2 ** 22, maxQueue: 7 };
    let journal = await scene.open(options);
    let model = [];
    let at = 0;
    for (const action of [...steps, 'reopen']) {
      if (action.writes) {
        const drafts = action.writes.map(({ slot, key, size, expired }) => ({
          ...set(`${slot}:${key}`, 'v'.repeat(size), slot, expired ? { deadline: 5 } : {}),
          at: ++at,
        }));
        model.push(...drafts);
        const appending = append(journal, ...drafts);
        if (action.wait) await appending;
      } else if (action.perSlot) {
        const [batch = []] = await journal.readBatches([action.drop], { ...ALL, perSlot: action.perSlot });
        const oldest = model.filter(({ slot }) => slot === action.drop).slice(0, batch.length);
        expect(batch.map(outline)).toEqual(oldest.map(outline));
        if (batch.length > 0) journal.drop(action.drop, batch[0].origin, batch.at(-1).seq);
        model = model.filter((given) => !oldest.includes(given));
      } else if (action === 'reopen') {
        await journal.close();
        journal = await scene.open(options);
      } else if (action === 'start sweep') {
        void journal.sweep();
      } else {
        await journal[action]();
      }
      expect(journal.stats()).toMatchObject({ writes: model.length, oldestAt: model[0]?.at });
      expect([...journal.keys()].sort()).toEqual([...new Set(keysIn(model))].sort());
      const last = model.at(-1);
      if (last) expect(outline((await readKey(journal, last.operations[0].key)).at(-1))).toEqual(outline(last));
    }
    for (const slot of [0, 1, 2, 3]) {
      expect((await drain(journal, slot)).map(outline)).toEqual(model.filter((it) => it.slot === slot).map(outline));
    }
    expect(journal.stats().bytes).toBe(0);
    await journal.close();
    expect([scene.problems, scene.paths().length]).toEqual([[], 1]);
  });
  await fc.assert(property, { seed: 4, numRuns: 15 });
});
