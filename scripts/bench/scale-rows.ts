import { growthRow, lifeOfBacklog, PHASES, seriesName } from './long-outage-rows.js';
import { QUIET } from './outage-rows.js';
import type { Row } from './row.js';

const PENDING = 1_000_000;
const HEAP_LIMIT = 512;

const heap: Row = {
  name: 'scale-heap',
  title: `A million pending 1 KiB values under --max-old-space-size=${HEAP_LIMIT}; one round`,
  clients: ['ours'],
  measure: (run) => lifeOfBacklog(run, PENDING, 1024, HEAP_LIMIT),
  targets: (samples) => [
    {
      label: 'peak heap, MiB',
      value: Math.max(...PHASES.map((phase) => samples.max(seriesName(phase, PENDING), 'peakHeap'))),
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

export const SCALE_ROWS: Row[] = [growthRow('scale-backlog', 1_000_000, 5_000_000), heap, memory, masters];
