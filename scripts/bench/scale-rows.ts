import { degrade, QUIET, ROOMY, verifyBacklog } from './outage-rows.js';
import type { Row, RowRun } from './row.js';

const PHASES = ['append', 'reopen', 'resync'] as const;
const HEAP_LIMIT = 512;

const seriesName = (phase: string, count: number) => `${phase} ${count.toLocaleString('en-US')}`;
const backlogSizes = (pending: number) => [Math.ceil(pending / 10), pending] as const;

/** One process writes a backlog and closes. Another reopens it and resyncs it. */
async function lifeOfBacklog(run: RowRun, count: number, size: number, nodeFlags: string[]): Promise<void> {
  await run.cluster.heal();
  const master = await run.victim();
  const setup = { journalFolder: run.journalFolder(), options: ROOMY, nodeFlags };

  const writer = await run.open('ours', setup);
  await degrade(writer, master);
  run.samples.add(seriesName('append', count), await writer.run('appendBacklog', count, size));
  await writer.run('close');
  await writer.stop();

  const successor = await run.open('ours', setup);
  run.samples.add(seriesName('reopen', count), successor.opening);
  const { pending } = await successor.run('stats');
  if (pending.writes !== count) throw new Error(`${pending.writes} of ${count} writes are pending after reopening.`);

  const [resync] = await Promise.all([successor.run('resync'), master.restart()]);
  run.samples.add(seriesName('resync', count), resync);
  await successor.run('close');
  await successor.stop();
  await verifyBacklog(run, count, size);
}

const backlog: Row = {
  name: 'scale-backlog',
  title: 'Appending, reopening and resyncing a backlog of 100 B values, and one ten times as long',
  clients: ['ours'],
  async measure(run) {
    for (let round = 0; round < run.settings.rounds; round++) {
      for (const count of backlogSizes(run.settings.pending)) await lifeOfBacklog(run, count, 100, []);
    }
  },
  targets(samples, { pending }) {
    const [small, large] = backlogSizes(pending);
    return [
      ...PHASES.map((phase) => ({
        label: `time to ${phase}, long ÷ short`,
        value: samples.ratio(seriesName(phase, large), seriesName(phase, small), 'time'),
        atMost: 10,
      })),
      ...['reopen', 'resync'].map((phase) => ({
        label: `longest hold of the event loop in any ${phase}, ms`,
        value: Math.max(...[small, large].map((count) => samples.max(seriesName(phase, count), 'longestHold'))),
        atMost: 50,
      })),
    ];
  },
};

const heap: Row = {
  name: 'scale-heap',
  title: `A backlog of 1 KiB values under --max-old-space-size=${HEAP_LIMIT}; one round`,
  clients: ['ours'],
  measure: (run) => lifeOfBacklog(run, run.settings.pending, 1024, [`--max-old-space-size=${HEAP_LIMIT}`]),
  targets: (samples, { pending }) => [
    {
      label: 'peak heap, MiB',
      value: Math.max(...PHASES.map((phase) => samples.max(seriesName(phase, pending), 'peakHeap'))),
      atMost: HEAP_LIMIT,
    },
  ],
};

const memory: Row = {
  name: 'scale-memory',
  title: 'Memory after writing more distinct keys than memory.maxBytes holds; one round',
  clients: ['ours'],
  async measure(run) {
    const cluster = await run.extraCluster();
    // The keys are never read back, so Redis need not keep them all.
    for (const node of cluster.nodes) {
      await node.call('CONFIG', 'SET', 'maxmemory', '64mb', 'maxmemory-policy', 'allkeys-random');
    }
    const client = await run.open('ours', { cluster });
    const { twice, tenTimes } = await client.run('overfillMemory');
    run.samples.add('twice as many', twice);
    run.samples.add('ten times as many', tenTimes);
  },
  targets: (samples) => [
    {
      label: 'retained memory, ten times ÷ twice',
      value: samples.ratio('ten times as many', 'twice as many', 'retainedMemory'),
      atMost: 1.1,
    },
  ],
};

const masters: Row = {
  name: 'scale-masters',
  title: 'The cost of refreshes, idle connections and probes, with 3 masters and with 30',
  clients: ['ours'],
  async measure(run) {
    const { rounds, seconds } = run.settings;
    for (const count of [3, 30]) {
      const cluster = await run.extraCluster(count);
      const client = await run.open('ours', { cluster, options: QUIET });
      const measureIdle = async (name: string) => {
        await client.run('touchEveryMaster');
        // Long enough to take in the timed refresh.
        for (let round = 0; round < rounds; round++) run.samples.add(name, await client.run('idle', seconds * 5));
      };
      run.samples.add(`${count}: start`, { time: client.opening.time });
      for (let round = 0; round < rounds; round++)
        run.samples.add(`${count}: refresh`, await client.run('refresh', 20));
      await measureIdle(`${count}: idle`);
      await Promise.all(cluster.nodes.slice(0, count / 3).map((node) => node.kill()));
      await measureIdle(`${count}: probing ${count / 3} dead`);
      await client.stop();
      await cluster.stop();
    }
  },
  targets: (samples) => [
    { label: 'refresh time, 30 ÷ 3', value: samples.ratio('30: refresh', '3: refresh', 'time') },
    { label: 'idle CPU, 30 ÷ 3', value: samples.ratio('30: idle', '3: idle', 'idleCpu') },
    { label: 'probing CPU, 30 ÷ 3', value: samples.ratio('30: probing 10 dead', '3: probing 1 dead', 'idleCpu') },
  ],
};

export const SCALE_ROWS: Row[] = [backlog, heap, memory, masters];
