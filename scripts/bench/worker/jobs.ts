import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Cluster } from '../../../src/index.js';
import { APP_WORKLOADS, requestHttp, serveHttp } from './app-workloads.js';
import { slotOf } from './bare-sockets.js';
import { type BenchClient, CLIENTS, type ClientName, type ClientSetup } from './clients.js';
import { closedLoop, cpuMicroseconds, fixedRate, retainedMemory, watch } from './load.js';
import {
  at,
  isOnFirstMaster,
  keysOnFirstMaster,
  mixedAcrossOutage,
  repeat,
  valueFor,
  WORKLOADS,
  type Workload,
  type WorkloadDefinition,
} from './workloads.js';

const DEFINITIONS = { ...WORKLOADS, ...APP_WORKLOADS };
export type WorkloadName = keyof typeof DEFINITIONS;
const definitionOf = (name: WorkloadName): WorkloadDefinition => DEFINITIONS[name];

const SYNC_TIMEOUT = 600_000;
const OUTAGE_KEY = at(keysOnFirstMaster('outage', 1), 0);
const HEALTHY_KEY = 'foo';

let opened: BenchClient | undefined;
let workload: Workload | undefined;

function client(): BenchClient {
  if (!opened) throw new Error('No client is open.');
  return opened;
}

function ours(): Cluster {
  const { ours } = client();
  if (!ours) throw new Error("This job needs this package's client.");
  return ours;
}

function check(holds: boolean, problem: string): void {
  if (!holds) throw new Error(problem);
}

/** Distinct keys of the first master, made one at a time so that the harness holds none of them. */
function backlogWrites(size: number): () => [key: string, value: string] {
  const values = Array.from({ length: 101 }, (_, index) => valueFor(index, size));
  let index = 0;
  return () => {
    while (!isOnFirstMaster(`backlog:${++index}`));
    return [`backlog:${index}`, at(values, index)];
  };
}

// Not events.once, which would reject on an 'error' event about the dead master.
const resyncBegins = () => new Promise<void>((resolve) => ours().once('resyncing', () => resolve()));

/** What the coordinating process can ask of the process that holds a client. */
export const jobs = {
  async open(name: ClientName, setup: ClientSetup) {
    // Loading the code is no part of opening a journal.
    if (name.startsWith('ours')) require(setup.packagePath);
    return watch(async () => {
      opened = await CLIENTS[name](setup);
    });
  },

  /** Starts on a journal, while the first master is away. `firstAnswer` is for a call to another master. */
  async reopen(setup: ClientSetup, pending: number) {
    require(setup.packagePath);
    const start = performance.now();
    let firstAnswer = 0;
    const figures = await watch(async () => {
      opened = await CLIENTS.ours({ ...setup, eager: true });
      await opened.get(HEALTHY_KEY);
      firstAnswer = performance.now() - start;
      // A slot with pending writes answers once the journal has been read.
      await opened.get(`{${OUTAGE_KEY}}:unwritten`);
    });
    const { writes } = ours().stats().pending;
    check(writes === pending, `${writes} of ${pending} writes are pending after reopening.`);
    return { ...figures, firstAnswer, retainedMemory: await retainedMemory() };
  },

  async close() {
    await opened?.close();
  },

  async seed(name: WorkloadName) {
    await definitionOf(name).seed?.(client());
  },

  async prepare(name: WorkloadName) {
    await definitionOf(name).warm?.(client());
    workload = await definitionOf(name).create(client());
  },

  async closedLoop(callers: number, seconds: number) {
    if (!workload) throw new Error('No workload is prepared.');
    return closedLoop(workload, callers, seconds);
  },

  async serveHttp() {
    return serveHttp(client());
  },

  async requestHttp(port: number, connections: number) {
    workload = requestHttp(port, connections);
  },

  async usage() {
    return { cpu: cpuMicroseconds(), memory: process.resourceUsage().maxRSS / 1024 };
  },

  async whenSynced() {
    await ours().whenSynced({ timeout: SYNC_TIMEOUT });
  },

  /** Reads a key of the first master until it is answered locally, and gives the system's monotonic time then, in ms. */
  async firstLocalAnswer() {
    const redis = ours();
    const deadline = performance.now() + 30_000;
    while (performance.now() < deadline) {
      await redis.get(OUTAGE_KEY);
      if (redis.slotState(slotOf(OUTAGE_KEY)) === 'degraded') return Number(process.hrtime.bigint()) / 1e6;
    }
    throw new Error('The slot did not degrade.');
  },

  async healthySlotLatency(rate: number, seconds: number) {
    const mixed = mixedAcrossOutage(client());
    return fixedRate(mixed, rate, sleep(seconds * 1000), mixed.isOnHealthySlot);
  },

  async healthySlotLatencyInResync(rate: number) {
    const mixed = mixedAcrossOutage(client());
    let resyncing = false;
    const synced = resyncBegins().then(() => {
      resyncing = true;
      return jobs.whenSynced();
    });
    return fixedRate(mixed, rate, synced, (turn) => resyncing && mixed.isOnHealthySlot(turn));
  },

  async appendBacklog(count: number, size: number) {
    const redis = ours();
    const next = backlogWrites(size);
    const before = redis.stats().pending.writes;
    const figures = await watch(() =>
      repeat(count, 256, async () => check((await redis.set(...next())) === 'OK', 'A SET got a wrong reply.')),
    );
    const added = redis.stats().pending.writes - before;
    check(added === count, `${count} writes left ${added} pending.`);
    return figures;
  },

  async incrementOneKey(count: number) {
    return watch(() => repeat(count, 256, () => ours().incr(OUTAGE_KEY)));
  },

  async verifyIncrements(count: number) {
    check((await client().get(OUTAGE_KEY)) === `${count}`, 'The counter does not hold what was added.');
  },

  /** Pushes items of 2 KiB on one list. `time` is for each push. */
  async pushOnOneList(count: number) {
    const item = valueFor(0, 2048);
    const cpuBefore = cpuMicroseconds();
    const { time, longestHold } = await watch(() => repeat(count, 16, () => ours().rpush(OUTAGE_KEY, item)));
    return { time: time / count, cpuPerCall: (cpuMicroseconds() - cpuBefore) / count, longestHold };
  },

  /** Times the resync from its first event. The event loop is watched a little longer, while space is reclaimed. */
  async resync() {
    let time = 0;
    await resyncBegins();
    const figures = await watch(async () => {
      const start = performance.now();
      await jobs.whenSynced();
      time = performance.now() - start;
      await sleep(250);
    });
    return { ...figures, time };
  },

  /** The writes of `appendBacklog`, as one pipeline of a plain ioredis connection to their master. */
  async pipelineBacklog(master: { host: string; port: number }, count: number, size: number) {
    const { Redis } = require('ioredis') as typeof import('ioredis');
    const redis = new Redis({ ...master, lazyConnect: true });
    await redis.connect();
    const writes = Array.from({ length: count }, backlogWrites(size));
    const start = performance.now();
    const pipeline = redis.pipeline();
    for (const [key, value] of writes) pipeline.set(key, value);
    const replies = await pipeline.exec();
    const time = performance.now() - start;
    redis.disconnect();
    check(replies?.filter(([, reply]) => reply === 'OK').length === count, 'The pipeline got a wrong reply.');
    return { time };
  },

  async verifyBacklog(count: number, size: number) {
    const next = backlogWrites(size);
    await repeat(count, 256, async () => {
      const [key, value] = next();
      check((await client().get(key)) === value, `${key} does not hold what was written.`);
    });
  },

  /** Writes distinct keys until there are twice, then ten times, as many as the memory tier holds. */
  async overfillMemory() {
    const redis = ours();
    const step = 10_000;
    let written = 0;
    const writeUntil = async (isEnough: () => boolean) => {
      for (; !isEnough(); written += step) {
        await repeat(step, 256, (index) => redis.set(`distinct:${written + index}`, valueFor(index, 100)));
      }
      return { keys: written, retainedMemory: await retainedMemory() };
    };
    const twice = await writeUntil(() => written > 0 && written >= 2 * redis.stats().memory.keys);
    return { twice, tenTimes: await writeUntil(() => written >= 5 * twice.keys) };
  },

  /** Calls every master, so that each has a connection, or is found dead. */
  async touchEveryMaster() {
    await repeat(2000, 64, (index) => client().get(`key:${index}`));
  },

  async refresh(times: number) {
    const start = performance.now();
    const cpuBefore = cpuMicroseconds();
    for (let done = 0; done < times; done++) {
      await ours().refresh();
      await nextTurn();
    }
    return { time: (performance.now() - start) / times, cpuPerCall: (cpuMicroseconds() - cpuBefore) / times };
  },

  async idle(seconds: number) {
    const retained = await retainedMemory();
    const refreshesBefore = ours().stats().counters.refreshes;
    const cpuBefore = cpuMicroseconds();
    await sleep(seconds * 1000);
    const idleCpu = (cpuMicroseconds() - cpuBefore) / 1000 / seconds;
    const { nodes, counters } = ours().stats();
    return {
      idleCpu,
      refreshRate: (counters.refreshes - refreshesBefore) / seconds,
      connections: nodes.reduce((sum, { connections }) => sum + connections, 0),
      retainedMemory: retained,
    };
  },
};

export type Jobs = typeof jobs;
