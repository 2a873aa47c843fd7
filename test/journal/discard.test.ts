import fs from 'node:fs';
import { expect, test, vi } from 'vitest';
import { listDamage } from '../../src/journal/damage.js';
import { discardPending } from '../../src/journal/discard.js';
import { listDeadLetters, listJournals } from '../../src/journal/survey.js';
import { append, createScene, drain, keysIn, set } from './scene.js';

const bad = { isChosen: ({ operations }) => operations[0].key.startsWith('bad'), reason: 'by hand' };
const lettersIn = async ({ dir }) => keysIn((await listDeadLetters(dir)).map(({ record }) => record));

async function leaveNested(scene) {
  await scene.leave(set('a', ''), set('bad1', ''), set('b', ''));
  const holder = await scene.open();
  await append(holder, set('bad2', ''), set('bad3', ''), set('c', ''));
  return holder;
}

test('chosen writes of a dead journal become dead letters, and the rest keep their order', async () => {
  const scene = createScene();
  const holder = await leaveNested(scene);
  const [{ path }] = await listJournals(scene.dir);
  await expect(discardPending(path, bad)).rejects.toThrow('running process');
  await holder.close();
  const left = await discardPending(path, bad);
  expect(left.count).toBe(3);
  expect(await listJournals(scene.dir)).toMatchObject([{ path: left.path, name: 'test', alive: false, writes: 3 }]);
  expect((await discardPending(left.path, bad)).count).toBe(0);
  await expect(discardPending(path, bad)).rejects.toThrow('not a journal');
  expect(await lettersIn(scene)).toEqual(['bad1', 'bad2', 'bad3']);
  expect(await listDeadLetters(scene.dir)).toMatchObject(Array(3).fill({ name: 'test', reason: 'by hand' }));
  expect(keysIn(await drain(await scene.open()))).toEqual(['a', 'b', 'c']);
});

test('after a crash at any step, each write is pending or a dead letter, and never both', async () => {
  const scene = createScene();
  await (await leaveNested(scene)).close();
  const crashes = [];
  const rename = fs.promises.rename;
  const spy = vi.spyOn(fs.promises, 'rename').mockImplementation(async (from, to) => {
    await rename(from, to);
    const crash = createScene();
    fs.cpSync(scene.dir, crash.dir, { recursive: true, filter: (path) => !path.endsWith('.sock') });
    crashes.push(crash);
  });
  await discardPending((await listJournals(scene.dir))[0].path, bad);
  spy.mockRestore();
  expect(crashes.length).toBeGreaterThan(8);
  for (const crash of crashes) {
    expect(await listDamage(crash.dir)).toHaveLength(crash.paths(/discarding.jsonl$/).length);
    const pending = keysIn(await drain(await crash.open()));
    expect([...pending, ...(await lettersIn(crash))].sort()).toEqual(['a', 'b', 'bad1', 'bad2', 'bad3', 'c']);
    expect(pending.filter((key) => key.length === 1)).toEqual(['a', 'b', 'c']);
  }
});
