import { performance } from 'node:perf_hooks';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Workload } from './workloads.js';

const MEBIBYTE = 2 ** 20;
const BUCKETS_PER_E = 200;
const NANOSECONDS_PER_MS = 1e6;

/** Buckets half a percent wide. Node's own histogram would cost a native call per sample. */
export class Latencies {
  readonly #buckets = new Uint32Array(BUCKETS_PER_E * 30);
  count = 0;

  record(ms: number): void {
    const bucket = (Math.log(ms * NANOSECONDS_PER_MS + 1) * BUCKETS_PER_E) | 0;
    this.#buckets[bucket] = (this.#buckets[bucket] ?? 0) + 1;
    this.count++;
  }

  percentiles(): { p50: number; p99: number } {
    if (this.count === 0) throw new Error('No call was timed.');
    const percentile = (share: number) => {
      let seen = 0;
      const bucket = this.#buckets.findIndex((count) => {
        seen += count;
        return seen >= this.count * share;
      });
      return Math.exp((bucket + 0.5) / BUCKETS_PER_E) / NANOSECONDS_PER_MS;
    };
    return { p50: percentile(0.5), p99: percentile(0.99) };
  }
}

export function cpuMicroseconds(): number {
  const { user, system } = process.cpuUsage();
  return user + system;
}

const wrongReply = (turn: number) => new Error(`Call ${turn} got a wrong reply.`);

/** A client that answers from memory never lets the event loop turn. Past this many ms, its callers give way. */
const LONGEST_TURN = 25;

// It runs on from round to round, so that a round does not repeat the keys of the one before.
let turns = 0;

/** Each of `callers` makes its next call as soon as its last is answered. */
export async function closedLoop(workload: Workload, callers: number, seconds: number) {
  const latencies = new Latencies();
  let peakMemory = 0;
  let turnedAt = performance.now();
  const watcher = setInterval(() => {
    turnedAt = performance.now();
    peakMemory = Math.max(peakMemory, process.memoryUsage.rss());
  }, 10);

  const cpuBefore = cpuMicroseconds();
  const start = performance.now();
  const deadline = start + seconds * 1000;
  const caller = async () => {
    // One clock reading per call: the end of one is the start of the next.
    for (let began = performance.now(); began < deadline; ) {
      const turn = turns++;
      if (!workload.isRight(turn, await workload.call(turn))) throw wrongReply(turn);
      const ended = performance.now();
      latencies.record(ended - began);
      began = ended;
      if (ended - turnedAt > LONGEST_TURN) {
        await nextTurn();
        began = performance.now();
      }
    }
  };
  await Promise.all(Array.from({ length: callers }, caller)).finally(() => clearInterval(watcher));
  return {
    calls: latencies.count,
    throughput: (latencies.count * 1000) / (performance.now() - start),
    cpuPerCall: (cpuMicroseconds() - cpuBefore) / latencies.count,
    ...latencies.percentiles(),
    peakMemory: Math.max(peakMemory, process.memoryUsage.rss()) / MEBIBYTE,
  };
}

/** How late a 1 ms timer fires on an idle event loop. */
const TIMER_SLACK = 1.5;

/**
 * Makes `rate` calls a second, whether or not earlier ones were answered, until `until` settles. A call is timed
 * from when it was due, so a held event loop counts against every call that it delayed.
 */
export async function fixedRate(
  workload: Workload,
  rate: number,
  until: Promise<unknown>,
  isTimed: (turn: number) => boolean,
): Promise<{ p50: number; p99: number }> {
  const latencies = new Latencies();
  let running = true;
  let failure: unknown;
  let unanswered = 0;
  const fail = (error: unknown) => {
    failure ??= error;
  };
  void until.catch(fail).then(() => {
    running = false;
  });
  const call = async (turn: number, began: number) => {
    const timed = isTimed(turn);
    unanswered++;
    if (!workload.isRight(turn, await workload.call(turn))) throw wrongReply(turn);
    unanswered--;
    if (timed) latencies.record(performance.now() - began);
  };

  let due = performance.now();
  while (!failure && (running || unanswered > 0)) {
    for (const now = performance.now(); running && due <= now; due += 1000 / rate) {
      call(turns++, Math.min(performance.now(), due + TIMER_SLACK)).catch(fail);
    }
    await sleep(1);
  }
  if (failure) throw failure;
  return latencies.percentiles();
}

/** Times `work`, and notes the longest that it kept a 1 ms timer waiting and the largest heap that timer saw. */
export async function watch(work: () => Promise<unknown>) {
  const start = performance.now();
  let last = start;
  let longestHold = 0;
  let peakHeap = 0;
  let sampledAt = 0;
  const tick = () => {
    const now = performance.now();
    longestHold = Math.max(longestHold, now - last);
    last = now;
    if (now - sampledAt < 50) return;
    sampledAt = now;
    peakHeap = Math.max(peakHeap, process.memoryUsage().heapUsed / MEBIBYTE);
  };
  const timer = setInterval(tick, 1);
  await work().finally(() => clearInterval(timer));
  tick();
  return { time: last - start, longestHold, peakHeap };
}

/** What survives a full collection, on the heap and in buffers, in MiB. */
export async function retainedMemory(): Promise<number> {
  // Buffers are released a turn after the collection that finds them dead.
  for (let pass = 0; pass < 2; pass++) {
    globalThis.gc?.();
    await nextTurn();
  }
  const { heapUsed, external } = process.memoryUsage();
  return (heapUsed + external) / MEBIBYTE;
}
