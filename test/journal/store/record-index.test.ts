import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RecordIndex } from '../../../src/journal/store/record-index.js';
import { NO_ROW } from '../../../src/journal/store/rows.js';

const draftOf = (slot, keys) => ({
  slot,
  at: 1,
  operations: keys.map((key) => ({ name: 'incrby', key, args: ['1'] })),
});

function historyOf(index, key) {
  const seqs = [];
  for (let row = index.latest(key); row !== NO_ROW; row = index.earlier(row)) seqs.unshift(index.seq(row));
  return seqs;
}

const step = fc.oneof(
  fc.record({
    add: fc.nat(1500),
    slot: fc.nat(2),
    keys: fc.constantFrom(1, 1, 3),
    spread: fc.constantFrom(1, 40, 9000),
  }),
  fc.record({ drop: fc.nat(2000), slot: fc.nat(2) }),
  fc.record({ reject: fc.nat(300) }),
);

test('any mix of additions, drops and rejections agrees with a plain list, and gives its memory back', () => {
  const property = fc.property(fc.array(step, { minLength: 8, maxLength: 14 }), (steps) => {
    const index = new RecordIndex();
    let model = [];
    let seq = 0;
    for (const action of [...steps, ...[0, 1, 2].map((slot) => ({ slot, drop: 1e6 }))]) {
      const { slot } = action;
      for (let count = 0; count < (action.add ?? 0); count++) {
        const name = (_, nth) => `${slot}\xff${(seq * 7 + nth) % action.spread}`.padEnd(seq % 5 === 0 ? 30 : 0);
        const keys = Array.from({ length: action.keys }, name);
        model.push({ slot, keys, seq: ++seq, before: index.slots.get(slot)?.last ?? NO_ROW });
        index.add(draftOf(slot, keys), seq);
      }
      const dropped = new Set(model.filter((each) => each.slot === slot).slice(0, action.drop ?? 0));
      for (const _ of dropped) index.removeFirst(slot);
      model = model.filter((each) => !dropped.has(each));
      for (const last of model.splice(Math.max(model.length - (action.reject ?? 0), 0)).reverse()) {
        index.removeLast(last.slot, last.before);
      }

      const histories = new Map();
      for (const each of model) {
        for (const key of new Set(each.keys)) if (!histories.get(key)?.push(each.seq)) histories.set(key, [each.seq]);
      }
      const found = [...index.keys()].sort().map((key) => [key, historyOf(index, key)]);
      expect(JSON.stringify(found)).toBe(
        JSON.stringify([...histories.keys()].sort().map((key) => [key, histories.get(key)])),
      );
      expect(index.count).toBe(model.length);
    }
    expect(index.bytes).toBeLessThan(150_000);
  });
  fc.assert(property, { seed: 6, numRuns: 20 });
});

test('long and empty keys are kept exactly', () => {
  const index = new RecordIndex();
  const keys = ['', ...Array.from({ length: 6 }, (_, nth) => `${nth}`.padStart(700_000, 'k'))];
  keys.forEach((key, nth) => {
    index.add(draftOf(1, [key, 'shared']), nth + 1);
  });
  index.removeFirst(1);
  index.removeFirst(1);
  expect(keys.map((key) => historyOf(index, key))).toEqual([[], [], [3], [4], [5], [6], [7]]);
  expect(historyOf(index, 'shared')).toEqual([3, 4, 5, 6, 7]);
});
