import { expect, test } from 'vitest';
import { runChaos } from '../../scripts/chaos/run.js';
import { formatSummary } from '../../scripts/chaos/summary.js';

test('three apps keep every promise through the faults of a fixed seed', { timeout: 240_000 }, async () => {
  const summary = await runChaos({ seed: 1, seconds: 20, apps: 3, rate: 3000 });

  expect(summary.violations.total, formatSummary(summary)).toBe(0);
  expect(summary.faults.total).toBeGreaterThan(10);
  expect(summary.writes.journaled).toBeGreaterThan(1000);
  expect(summary.writes.acknowledged - summary.writes.journaled).toBeGreaterThan(1000);
});
