import type { ClientProcess } from './client-process.js';
import type { Metric, Samples, Target } from './results.js';
import type { Row, RowRun } from './row.js';
import type { ClientName } from './worker/clients.js';
import type { WorkloadName } from './worker/jobs.js';

const WARM_UP_SECONDS = 0.8;

export const PEERS: ClientName[] = ['ioredis', 'ioredis-auto', 'node-redis', 'node-redis-no-timeout', 'glide'];
const EVERYONE: ClientName[] = ['ours', ...PEERS, 'bare'];

/** One client at its work, for a number of seconds at a time. */
export interface Runner {
  readonly name: ClientName;
  round(seconds: number): Promise<Partial<Record<Metric, number>>>;
}

export function closedLoop(name: ClientName, client: ClientProcess, callers: number): Runner {
  return {
    name,
    async round(seconds) {
      const { calls, ...figures } = await client.run('closedLoop', callers, seconds);
      return figures;
    },
  };
}

/** Warms each client up, then gives each one turn per round. The order rotates, so none always follows the same one. */
export async function interleave(run: RowRun, runners: Runner[]): Promise<void> {
  const { rounds, seconds } = run.settings;
  for (const runner of runners) {
    await runner.round(WARM_UP_SECONDS);
    // This fixes the order of the report.
    run.samples.add(runner.name, {});
  }
  for (let round = 0; round < rounds; round++) {
    const shift = round % runners.length;
    const order = [...runners.slice(shift), ...runners.slice(0, shift)];
    for (const runner of round % 2 === 0 ? order : order.reverse()) {
      run.samples.add(runner.name, await runner.round(seconds));
    }
  }
}

export function throughputRow(
  row: Omit<Row, 'measure'> & { workload: WorkloadName; callers: number; tls?: true },
): Row {
  return {
    ...row,
    title: `${row.title}; ${row.callers} ${row.callers === 1 ? 'caller' : 'callers'}`,
    async measure(run) {
      const cluster = row.tls ? await run.extraCluster(3, true) : run.cluster;
      await run.seed(row.workload, cluster);
      const runners = run.chosen(row.clients).map(async (name) => {
        const client = await run.open(name, { cluster });
        await client.run('prepare', row.workload);
        return closedLoop(name, client, row.callers);
      });
      await interleave(run, await Promise.all(runners));
    },
    targets: (samples) => [...row.targets(samples), against(samples, 'ours', 'baseline')],
  };
}

export function against(samples: Samples, name: ClientName, other: ClientName, atLeast?: number): Target {
  return { label: `${name} ÷ ${other}`, value: samples.ratio(name, other, 'throughput'), atLeast };
}

function peersInOrderOf(samples: Samples, metric: 'throughput' | 'p99'): ClientName[] {
  return PEERS.filter((peer) => samples.median(peer, metric) > 0).sort(
    (one, other) => samples.median(one, metric) - samples.median(other, metric),
  );
}

export function againstFastestPeer(samples: Samples, atLeast: number): Target[] {
  return peersInOrderOf(samples, 'throughput')
    .slice(-1)
    .map((peer) => ({ ...against(samples, 'ours', peer, atLeast), label: `ours ÷ fastest peer (${peer})` }));
}

function againstBestTail(samples: Samples): Target[] {
  return peersInOrderOf(samples, 'p99')
    .slice(0, 1)
    .map((peer) => ({
      label: `p99, ours ÷ best peer (${peer})`,
      value: samples.ratio('ours', peer, 'p99'),
      atMost: 1,
    }));
}

const MIXED = { title: 'Strings of 100 B', workload: 'mixed', clients: EVERYONE } as const;

export const THROUGHPUT_ROWS: Row[] = [
  throughputRow({
    ...MIXED,
    name: 'mixed-256',
    callers: 256,
    targets: (samples) => [
      ...againstFastestPeer(samples, 3.5),
      against(samples, 'ours', 'bare', 0.7),
      against(samples, 'ours', 'ioredis-auto', 1.5),
      ...againstBestTail(samples),
    ],
  }),
  throughputRow({ ...MIXED, name: 'mixed-32', callers: 32, targets: (samples) => againstFastestPeer(samples, 2) }),
  throughputRow({ ...MIXED, name: 'mixed-1', callers: 1, targets: (samples) => againstFastestPeer(samples, 0.95) }),
  throughputRow({
    name: 'cold-reads',
    title: 'Reads of a million keys, each new to memory',
    workload: 'cold',
    callers: 256,
    clients: EVERYONE,
    targets: (samples) => againstFastestPeer(samples, 1.5),
  }),
  throughputRow({
    name: 'structures',
    title: 'HSET, HGETALL, INCR, LPUSH and ZADD',
    workload: 'structures',
    callers: 256,
    clients: ['ours', 'ours-dedupe', ...PEERS, 'bare'],
    targets: (samples) => [...againstFastestPeer(samples, 2), against(samples, 'ours-dedupe', 'ours')],
  }),
  throughputRow({
    name: 'mget',
    title: 'MGET of 100 keys across slots',
    workload: 'mget',
    callers: 8,
    clients: ['ours', 'node-redis', 'node-redis-no-timeout', 'glide'],
    targets: (samples) => againstFastestPeer(samples, 1),
  }),
  throughputRow({
    name: 'pipeline',
    title: 'A pipeline of 1,000 across nodes',
    workload: 'pipeline',
    callers: 2,
    clients: ['ours', 'ioredis-auto', 'node-redis', 'node-redis-no-timeout', 'glide'],
    targets: (samples) => againstFastestPeer(samples, 1),
  }),
  throughputRow({
    name: 'large-values',
    title: 'Strings of 64 KiB',
    workload: 'large',
    callers: 32,
    clients: EVERYONE,
    targets: (samples) => againstFastestPeer(samples, 1),
  }),
  throughputRow({
    name: 'hot-reads',
    title: 'GET of 10,000 keys, with memory.serveReads',
    workload: 'reads',
    callers: 256,
    clients: ['ours-serve-reads', 'node-redis-cache', 'ioredis'],
    targets: (samples) => [
      against(samples, 'ours-serve-reads', 'node-redis-cache', 1),
      against(samples, 'ours-serve-reads', 'ioredis', 10),
    ],
  }),
  throughputRow({
    name: 'dedupe',
    title: "INCR alone, where inDoubt: 'dedupe' costs most",
    workload: 'counters',
    callers: 256,
    clients: ['ours', 'ours-dedupe'],
    targets: (samples) => [against(samples, 'ours-dedupe', 'ours')],
  }),
];
