import { execFileSync } from 'node:child_process';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished, vi } from 'vitest';
import { heapLimit } from '../src/heap.js';

const MIB = 2 ** 20;
const REPORT = `console.log(require(${JSON.stringify(join(__dirname, '..', 'dist', 'heap.js'))}).heapLimit())`;
const inWorker = (resourceLimits) =>
  `new worker_threads.Worker(${JSON.stringify(REPORT)}, ${JSON.stringify({ eval: true, resourceLimits })})`;

it.each([
  ['a flag', ['--max-old-space-size=64'], REPORT],
  [
    'a flag with underscores, beside a large new space',
    ['--max_old_space_size=64', '--max-semi-space-size=64'],
    REPORT,
  ],
  ["a worker's limit", [], inWorker({ maxOldGenerationSizeMb: 64 })],
  [
    "a worker's limits, with a large new space",
    [],
    inWorker({ maxOldGenerationSizeMb: 64, maxYoungGenerationSizeMb: 192 }),
  ],
  [
    'a flag, which outranks the limit of a worker',
    ['--max-old-space-size=64'],
    inWorker({ maxOldGenerationSizeMb: 32 }),
  ],
])('the heap limit follows %s', (_, flags, code) => {
  const env = { ...process.env, NODE_OPTIONS: '', FORCE_COLOR: '0' };
  expect(Number(execFileSync(process.execPath, [...flags, '-e', code], { env })) / MIB).toBe(64);
});

it("the heap limit follows a percentage of the container's memory, which outranks a size", () => {
  const constrained = vi.spyOn(process, 'constrainedMemory').mockReturnValue(200 * MIB);
  vi.stubEnv('NODE_OPTIONS', '--max-old-space-size-percentage=0.5 --max-old-space-size=500');
  onTestFinished(() => {
    constrained.mockRestore();
    vi.unstubAllEnvs();
  });
  expect(heapLimit()).toBe(MIB);
  constrained.mockReturnValue(2 ** 64);
  expect(heapLimit()).toBeLessThanOrEqual(totalmem() / 200);
});
