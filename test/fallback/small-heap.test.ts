import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { newFolder, useCluster } from '../support/clients.js';
import { MASTERS_ONLY } from '../support/healthy.js';
import { newProxy } from '../support/networks.js';

const HEAP_MIB = 64;
const APP = join(__dirname, '..', 'support', 'small-heap-app.mjs');
const context = useCluster(MASTERS_ONLY);

async function run(scenario, nodes, { dir = newFolder(), heap = HEAP_MIB } = {}) {
  const input = JSON.stringify({ scenario, nodes, dir });
  // On Node 24, one promotion from the young generation could overrun a still smaller heap.
  const young = heap < HEAP_MIB ? ['--max-semi-space-size=4'] : [];
  const args = [`--max-old-space-size=${heap}`, ...young, APP, input];
  return JSON.parse((await promisify(execFile)(process.execPath, args)).stdout);
}

async function unreachable() {
  const proxy = await newProxy(context.cluster.nodes[0]);
  proxy.refuse();
  return [{ host: proxy.host, port: proxy.port }];
}

it('refuses calls that wait for Redis before they fill the heap', async () => {
  expect((await run('locks', await unreachable())).codes).toContain('JOURNAL_FULL');
});

it('refuses a flood of writes that nobody awaits before the heap runs out, and keeps those that it took', async () => {
  const { outcomes, pending } = await run('flood', await unreachable());
  expect(outcomes).toEqual({ OK: pending - 2, JOURNAL_FULL: 80_000 - (pending - 2) });
  expect(outcomes.OK).toBeGreaterThan(5000);
});

it('refuses a flood of writes that are split across slots too', async () => {
  const { outcomes } = await run('floodAcrossSlots', await unreachable());
  expect(outcomes).toEqual({ OK: expect.any(Number), JOURNAL_FULL: 60_000 - outcomes.OK });
  expect(outcomes.OK).toBeGreaterThan(1000);
});

it.each([
  ['floodOfLocks', 60_000],
  ['floodOfPipelines', 8000],
])('counts what each slot keeps for its calls, in a %s', async (scenario, calls) => {
  const { outcomes } = await run(scenario, await unreachable(), { heap: 32 });
  expect(outcomes.JOURNAL_FULL).toBeGreaterThan(0);
  expect(Object.values(outcomes).reduce((total, count) => total + count)).toBe(calls);
});

it('replays to several masters at once within the heap', async () => {
  const dir = newFolder();
  await run('lists', await unreachable(), { dir });
  const { lengths } = await run('resync', context.cluster.startupNodes, { dir, heap: 18 });
  expect(lengths).toEqual(new Array(12).fill(180_000));
});

it("shares half of the heap among a process's clients, unless they are given a limit", async () => {
  const { bytes } = await run('clients', context.cluster.startupNodes);
  const half = (HEAP_MIB / 2) * 2 ** 20;
  expect(bytes.reduce((total, each) => total + each)).toBeLessThanOrEqual(half);
  expect(Math.min(...bytes)).toBeGreaterThan(half / 8);
});
