import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalNode } from '../cluster/index.js';
import type { ClientProcess } from './client-process.js';
import type { Row, RowRun } from './row.js';
import { against, closedLoop, interleave } from './throughput-rows.js';
import type { ClientName } from './worker/clients.js';

const BACKLOG = 100_000;
const VALUE_SIZE = 100;
const CALL_RATE = 10_000;

/** The warning about each outage would break up the report. */
export const QUIET = { logger: false } as const;
/** For rows that write more than the default journal limit allows. */
export const ROOMY = { ...QUIET, fallback: { maxBytes: 64 * 2 ** 30 } };

/** Kills the master, and waits until the client has found out. */
export async function degrade(client: ClientProcess, master: LocalNode): Promise<void> {
  await master.kill();
  await client.run('firstLocalAnswer');
}

/** Reads a backlog back from Redis through a client that has no local tier. */
export async function verifyBacklog(run: RowRun, count: number, size: number): Promise<void> {
  const reader = await run.open('bare');
  await reader.run('verifyBacklog', count, size);
  await reader.stop();
}

const degradedSet: Row = {
  name: 'degraded-set',
  title: 'SET of 100 B on degraded slots by durability (ours: fsync), and ioredis on a healthy cluster; 256 callers',
  clients: ['ours', 'ours-write', 'ours-batch', 'ioredis'],
  async measure(run) {
    const broken = await run.extraCluster();
    const clients: [ClientName, ClientProcess][] = [];
    for (const name of run.chosen(this.clients)) {
      clients.push([name, await run.open(name, name === 'ioredis' ? {} : { cluster: broken, options: ROOMY })]);
    }
    const master = await run.victim(broken);
    for (const [name, client] of clients) {
      if (name !== 'ioredis') await degrade(client, master);
      await client.run('prepare', name === 'ioredis' ? 'writes' : 'writes-to-first-master');
    }
    await interleave(
      run,
      clients.map(([name, client]) => closedLoop(name, client, 256)),
    );
  },
  targets: (samples) => [
    against(samples, 'ours', 'ioredis', 1),
    against(samples, 'ours-write', 'ours'),
    against(samples, 'ours-batch', 'ours'),
    against(samples, 'ours', 'baseline'),
  ],
};

const degradedScript: Row = {
  name: 'degraded-script',
  title: "rate-limiter-flexible's script on degraded slots, over 10,000 keys; 256 callers",
  clients: ['ours'],
  async measure(run) {
    const client = await run.open('ours', { options: ROOMY });
    await degrade(client, await run.victim());
    await client.run('prepare', 'limiter-on-first-master');
    await interleave(run, [closedLoop('ours', client, 256)]);
  },
  targets: (samples) => [{ label: 'calls a second', value: samples.median('ours', 'throughput'), atLeast: 10_000 }],
};

const isolation: Row = {
  name: 'isolation',
  title: 'Latency of healthy slots, with 10,000 mixed calls a second over all slots and 100,000 writes to resync',
  clients: ['ours'],
  async measure(run) {
    const { rounds } = run.settings;
    // A p99 needs thousands of calls.
    const seconds = Math.max(run.settings.seconds, 1);
    const master = await run.victim();
    await run.seed('mixed');
    const client = await run.open('ours', { options: QUIET });
    await client.run('healthySlotLatency', CALL_RATE, seconds);
    for (let round = 0; round < rounds; round++) {
      run.samples.add('all healthy', await client.run('healthySlotLatency', CALL_RATE, seconds));
      await degrade(client, master);
      run.samples.add('a master dead', await client.run('healthySlotLatency', CALL_RATE, seconds));
      await client.run('appendBacklog', BACKLOG, VALUE_SIZE);
      const [latency] = await Promise.all([client.run('healthySlotLatencyInResync', CALL_RATE), master.restart()]);
      run.samples.add('resyncing', latency);
      await run.cluster.whenStable();
    }
  },
  targets: (samples) => [
    { label: 'p99, dead ÷ healthy', value: samples.ratio('a master dead', 'all healthy', 'p99'), atMost: 1.5 },
    { label: 'p99, resyncing ÷ healthy', value: samples.ratio('resyncing', 'all healthy', 'p99'), atMost: 3 },
  ],
};

const resync: Row = {
  name: 'resync',
  title: "Resync of 100,000 writes over one master's slots, and the same writes as an ioredis pipeline",
  clients: ['ours'],
  async measure(run) {
    const master = await run.victim();
    const client = await run.open('ours', { options: QUIET });
    const peer = run.includes('ioredis') ? await run.open('ioredis') : undefined;
    for (let round = 0; round < run.settings.rounds; round++) {
      if (peer) {
        await master.call('FLUSHALL');
        const { host, port } = master;
        run.samples.add('ioredis', await peer.run('pipelineBacklog', { host, port }, BACKLOG, VALUE_SIZE));
      }
      await degrade(client, master);
      await client.run('appendBacklog', BACKLOG, VALUE_SIZE);
      const [{ time, longestHold }] = await Promise.all([client.run('resync'), master.restart()]);
      run.samples.add('ours', { time, longestHold });
      await verifyBacklog(run, BACKLOG, VALUE_SIZE);
    }
  },
  targets: (samples) => [{ label: 'time, ours ÷ ioredis', value: samples.ratio('ours', 'ioredis', 'time'), atMost: 2 }],
};

const firstLocalAnswer: Row = {
  name: 'first-local-answer',
  title: 'From SIGKILL of a master to the first call on its slots that is answered locally',
  clients: ['ours'],
  async measure(run) {
    const master = await run.victim();
    const client = await run.open('ours', { options: QUIET });
    const killUnderLoad = async () => {
      await sleep(200);
      const killedAt = Number(process.hrtime.bigint()) / 1e6;
      await master.kill();
      return killedAt;
    };
    for (let round = 0; round < run.settings.rounds; round++) {
      await run.cluster.heal();
      await client.run('whenSynced');
      const [answeredAt, killedAt] = await Promise.all([client.run('firstLocalAnswer'), killUnderLoad()]);
      if (answeredAt < killedAt) throw new Error('The slot was degraded before its master was killed.');
      run.samples.add('ours', { time: answeredAt - killedAt });
    }
  },
  targets: (samples) => [{ label: 'slowest round, ms', value: samples.max('ours', 'time'), atMost: 100 }],
};

export const OUTAGE_ROWS: Row[] = [degradedSet, degradedScript, isolation, resync, firstLocalAnswer];
