import fs from 'node:fs';
import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { createScene, diskError, drain, keysIn, set, tryAppend } from '../scene.js';

const CALLS = ['open', 'write', 'fdatasync', 'fsync', 'ftruncate', 'fstat', 'read'];

test.each(['fsync', 'write', 'batch'])('a flaky disk keeps exactly what %s mode acknowledged', async (durability) => {
  const scene = createScene();
  const journal = await scene.open({ durability, maxBytes: 2 ** 20, maxQueue: 6, flushInterval: 2 });
  const dice = fc.sample(fc.noBias(fc.nat(99)), { seed: 5, numRuns: 5003 });
  let rolls = 0;
  const chance = (percent) => dice[rolls++ % dice.length] < percent;
  for (const name of CALLS) {
    const real = fs[name];
    vi.spyOn(fs, name).mockImplementation((...args) => {
      const done = args.pop();
      if (chance(5)) setImmediate(done, diskError('EIO'));
      // A write or a sync can take effect and still be reported as failed.
      else real(...args, name !== 'open' && chance(5) ? () => done(diskError('EIO')) : done);
    });
  }

  const acknowledged = [];
  const background = [];
  const caller = async (name) => {
    for (let count = 0; count < 150; count++) {
      const key = `${name}${count}`;
      const slot = 1 + (count % 2);
      const error = await tryAppend(journal, set(key, 'x'.repeat(slot === 1 ? 10 : 9000), slot));
      if (!error && slot === 1) acknowledged.push(key);
      journal.drop(2, journal.id, Number.POSITIVE_INFINITY);
      if (chance(5)) background.push(journal.sweep());
      if (chance(5)) background.push(journal.flush().catch(() => {}));
      if (chance(1)) background.push(fs.promises.rm(scene.dir, { recursive: true, force: true }).catch(() => {}));
    }
  };
  await Promise.all([...'abcdefgh'].map(caller));
  await Promise.all(background);
  vi.restoreAllMocks();
  await journal.close();

  expect(acknowledged.length).toBeGreaterThan(20);
  expect(acknowledged.length).toBeLessThan(600);
  const reopened = await scene.open();
  expect(keysIn(await drain(reopened))).toEqual(acknowledged);
  expect(reopened.slots()).toEqual([]);
});
