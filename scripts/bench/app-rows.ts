import type { Samples, Target } from './results.js';
import type { Row } from './row.js';
import { againstFastestPeer, interleave, PEERS, throughputRow } from './throughput-rows.js';
import type { ClientName } from './worker/clients.js';
import type { WorkloadName } from './worker/jobs.js';

/** node-redis is faster without its command timeout, so it is measured that way. */
const CLIENTS: ClientName[] = ['ours', 'ioredis', 'ioredis-auto', 'node-redis-no-timeout'];
/** One and a half times the default `memory.maxBytes`, in MiB. */
const MEMORY_ALLOWANCE = 96;

function againstLeanestPeer(samples: Samples): Target {
  const leanest = Math.min(...PEERS.map((peer) => samples.max(peer, 'peakMemory')).filter((peak) => peak > 0));
  const value = samples.max('ours', 'peakMemory') - leanest;
  return { label: 'peak RSS over the leanest peer, MiB', value, atMost: MEMORY_ALLOWANCE };
}

function appRow(name: WorkloadName, title: string, atLeast: number, { callers = 64, clients = CLIENTS } = {}): Row {
  const targets = (samples: Samples) => [...againstFastestPeer(samples, atLeast), againstLeanestPeer(samples)];
  return throughputRow({ name, title, workload: name, callers, clients, targets });
}

const tls = throughputRow({
  name: 'tls',
  title: 'Strings of 100 B over TLS',
  workload: 'mixed',
  callers: 64,
  clients: CLIENTS,
  tls: true,
  targets: (samples) => againstFastestPeer(samples, 1),
});

const http: Row = {
  name: 'http',
  title: 'Requests to a node:http server, three calls each; 64 connections',
  clients: CLIENTS,
  async measure(run) {
    await run.seed('http');
    const runners = await Promise.all(
      run.chosen(CLIENTS).map(async (name) => {
        const [server, requests] = await Promise.all([run.open(name), run.open('bare')]);
        await requests.run('requestHttp', await server.run('serveHttp'), 64);
        const round = async (seconds: number) => {
          const before = await server.run('usage');
          const { cpuPerCall, peakMemory, calls, ...figures } = await requests.run('closedLoop', 64, seconds);
          const { cpu, memory } = await server.run('usage');
          return { ...figures, cpuPerCall: (cpu - before.cpu) / calls, peakMemory: memory };
        };
        return { name, round };
      }),
    );
    await interleave(run, runners);
  },
  targets: (samples) => againstFastestPeer(samples, 1),
};

export const APP_ROWS: Row[] = [
  appRow('json-accents', 'JSON of 4 KiB with accents', 1.3),
  appRow('json-japanese', 'JSON of 4 KiB in Japanese', 1.3),
  appRow('json-many-keys', 'JSON of 2 KiB, three times what memory holds', 1.5),
  appRow('json-512k', 'JSON of 512 KiB', 1, { callers: 8 }),
  appRow('buffers-16k', 'Buffers of 16 KiB', 1.5),
  appRow('buffers-256k', 'Buffers of 256 KiB', 1, { callers: 8 }),
  appRow('buffers-512k', 'Buffers of 512 KiB', 1, { callers: 8 }),
  appRow('buffers-in-app', "Buffers of 512 KiB, beside an app's own heap", 1, { callers: 8 }),
  appRow('buffers-8m', 'Buffers of 8 MiB', 1, { callers: 8 }),
  appRow('transaction', 'A transaction of INCR and EXPIRE', 1.5),
  appRow('hgetall', 'HGETALL of 20 fields', 2),
  appRow('lrange', 'LRANGE of 200 items', 2),
  appRow('limiter', "A rate limiter's EVAL", 2),
  tls,
  appRow('pubsub', 'Messages published and received', 1),
  appRow('bullmq', 'BullMQ jobs added and completed', 1, { clients: ['ours', 'ioredis', 'ioredis-auto'] }),
  http,
];
