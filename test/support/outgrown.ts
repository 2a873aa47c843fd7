// For tests of values that are too large for the memory tier.
import fc from 'fast-check';
import { onTestFinished, vi } from 'vitest';
import { Backlog } from '../../src/fallback/backlog/backlog.js';

export const numbered = (count, each = (index) => [`m${index}`]) =>
  Array.from({ length: count }, (_, index) => each(index)).flat();

export const call = (name, ...args) => fc.tuple(fc.constant(name), ...args);

/** A spy on each reading of a key's records. */
export function countReadings() {
  const readings = vi.spyOn(Backlog.prototype, 'withHistory');
  onTestFinished(() => readings.mockRestore());
  return readings;
}
