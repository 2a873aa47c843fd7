import { expect, it } from 'vitest';
import { FingerprintTable } from '../../../src/fallback/serving/fingerprint-table.js';

it.each([10, 3072, 3073, 40_000])('keeps the last tag and number of each of %i names, and of no other', (count) => {
  const table = new FingerprintTable();
  const indexes = Array.from({ length: count }, (_, index) => index);
  for (const index of indexes) table.set(`m${index}`, 1, -1);
  for (const index of indexes) if (index % 2 === 0) table.set(`m${index}`, 1 + (index % 7), index / 4);
  expect(indexes.map((index) => table.get(`m${index}`))).toEqual(
    indexes.map((index) => (index % 2 === 0 ? { tag: 1 + (index % 7), number: index / 4 } : { tag: 1, number: -1 })),
  );
  expect(indexes.filter((index) => table.get(`other${index}`))).toEqual([]);
});
