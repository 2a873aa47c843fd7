import { degrade, QUIET, ROOMY, verifyBacklog } from './outage-rows.js';
import type { Row, RowRun } from './row.js';

export const PHASES = ['append', 'reopen', 'resync'] as const;
const HEAP_LIMIT = 256;
const SMALL_HEAP_LIMIT = 32;
const INCREMENTS = 250_000;

const spell = (count: number) => count.toLocaleString('en-US');
const heapFlags = (mebibytes: number) => [`--max-old-space-size=${mebibytes}`];
export const seriesName = (phase: string, count: number) => `${phase} ${spell(count)}`;

/** A new process opens the journal while the master is still away, and resyncs it when the master is back. */
async function takeOver(run: RowRun, journalFolder: string, count: number, heapLimit: number): Promise<void> {
  const successor = run.start('ours', heapFlags(heapLimit));
  const setup = run.setupOf('ours', { journalFolder, options: ROOMY });
  run.samples.add(seriesName('reopen', count), await successor.run('reopen', setup, count));
  const [resync] = await Promise.all([successor.run('resync'), run.cluster.heal()]);
  run.samples.add(seriesName('resync', count), resync);
  await successor.run('close');
  await successor.stop();
}

/** One process writes a backlog of distinct keys and closes. Another takes it over. */
export async function lifeOfBacklog(run: RowRun, count: number, size: number, heapLimit: number): Promise<void> {
  const journalFolder = run.journalFolder();
  const writer = await run.open('ours', { journalFolder, options: ROOMY, nodeFlags: heapFlags(heapLimit) });
  await degrade(writer, await run.victim());
  run.samples.add(seriesName('append', count), await writer.run('appendBacklog', count, size));
  await writer.run('close');
  await writer.stop();
  await takeOver(run, journalFolder, count, heapLimit);
  await verifyBacklog(run, count, size);
}

export function growthRow(name: string, short: number, long: number): Row {
  return {
    name,
    title: `${spell(short)} and ${spell(long)} pending writes of 100 B, in a heap of ${HEAP_LIMIT} MiB; one round`,
    clients: ['ours'],
    async measure(run) {
      for (const count of [short, long]) await lifeOfBacklog(run, count, 100, HEAP_LIMIT);
    },
    targets: (samples) => [
      ...PHASES.map((phase) => ({
        label: `time to ${phase}, long ÷ short`,
        value: samples.ratio(seriesName(phase, long), seriesName(phase, short), 'time'),
        atMost: long / short,
      })),
      ...PHASES.map((phase) => ({
        label: `longest hold of the event loop in any ${phase}, ms`,
        value: Math.max(...[short, long].map((count) => samples.max(seriesName(phase, count), 'longestHold'))),
        atMost: 50,
      })),
      {
        label: 'first answer on a healthy slot after a start, ms',
        value: samples.max(seriesName('reopen', long), 'firstAnswer'),
        atMost: 500,
      },
    ],
  };
}

const smallHeap: Row = {
  name: 'outage-small-heap',
  title: `${spell(INCREMENTS)} pending INCRs, reopened and resynced in a heap of ${SMALL_HEAP_LIMIT} MiB; one round`,
  clients: ['ours'],
  async measure(run) {
    const journalFolder = run.journalFolder();
    const writer = await run.open('ours', { journalFolder, options: ROOMY });
    await degrade(writer, await run.victim());
    await writer.run('incrementOneKey', INCREMENTS);
    await writer.run('close');
    await takeOver(run, journalFolder, INCREMENTS, SMALL_HEAP_LIMIT);
    await (await run.open('bare')).run('verifyIncrements', INCREMENTS);
  },
  targets: () => [],
};

const pushes: Row = {
  name: 'outage-pushes',
  title: 'RPUSH of 2 KiB to one list on a degraded slot, with a memory.maxBytes of 16 MiB; 16 callers',
  clients: ['ours'],
  async measure(run) {
    const client = await run.open('ours', { options: { ...QUIET, memory: { maxBytes: 16 * 2 ** 20 } } });
    await degrade(client, await run.victim());
    await client.run('pushOnOneList', 1000);
    for (let part = 0; part < 3; part++) run.samples.add('in memory', await client.run('pushOnOneList', 1000));
    await client.run('pushOnOneList', 20_000);
    for (let part = 0; part < 3; part++) run.samples.add('at 50 MiB', await client.run('pushOnOneList', 1000));
  },
  targets: (samples) => [
    { label: 'time, at 50 MiB ÷ in memory', value: samples.ratio('at 50 MiB', 'in memory', 'time'), atMost: 1.5 },
  ],
};

export const LONG_OUTAGE_ROWS: Row[] = [pushes, smallHeap, growthRow('outage-growth', 100_000, 1_000_000)];
