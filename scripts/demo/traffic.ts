import { setTimeout as sleep } from 'node:timers/promises';
import type { Cluster as PlainCluster } from 'ioredis';
import { type Cluster, FallbackError } from '../../src/index.js';

const CALLERS = 32;
const COUNTERS_PER_CALLER = 8;

/** An app's traffic, and the ledger of what it was promised. Each key has one caller, so its history is certain. */
export class Traffic {
  readonly counts = { calls: 0, acknowledged: 0, inDoubt: 0 };
  /** Wrong reads and unexpected errors. */
  readonly problems: string[] = [];
  readonly #redis: Cluster;
  /** Every SET has a key of its own, so that a later write cannot cover up a lost one. */
  readonly #orders = new Map<string, string | null>();
  readonly #counters = new Map<string, { acknowledged: number; inDoubt: number }>();
  readonly #callers: Promise<void>[];
  #running = true;

  constructor(redis: Cluster) {
    this.#redis = redis;
    this.#callers = Array.from({ length: CALLERS }, (_, caller) => this.#run(caller));
  }

  async stop(): Promise<void> {
    this.#running = false;
    await Promise.all(this.#callers);
  }

  /** Compares Redis with the ledger. */
  async verify(reader: PlainCluster): Promise<{ keys: number; mismatches: string[] }> {
    const mismatches: string[] = [];
    await Promise.all([
      ...[...this.#orders].map(async ([key, expected]) => {
        const found = await reader.get(key);
        if (found !== expected) mismatches.push(`${key} is ${found}, not ${expected}`);
      }),
      ...[...this.#counters].map(async ([key, { acknowledged, inDoubt }]) => {
        const extra = Number(await reader.get(key)) - acknowledged;
        if (extra >= 0 && extra <= inDoubt) return;
        mismatches.push(`${key} is ${acknowledged + extra} after ${acknowledged} increments and ${inDoubt} in doubt`);
      }),
    ]);
    return { keys: this.#orders.size + this.#counters.size, mismatches };
  }

  async #run(caller: number): Promise<void> {
    for (let turn = 0; this.#running; turn++) {
      try {
        await this.#placeOrder(`order:${caller}:${turn}`, `item ${turn} for customer ${caller}`);
        await this.#countVisit(`visits:${caller}:${turn % COUNTERS_PER_CALLER}`);
        if (turn % 10 === 9) await this.#cancelOrder(`order:${caller}:${Math.floor(turn / 2)}`);
      } catch (error) {
        this.problems.push((error as Error).message);
      }
      await sleep(15);
    }
  }

  async #placeOrder(key: string, value: string): Promise<void> {
    this.counts.calls += 2;
    await this.#redis.set(key, value, 'EX', 3600);
    this.#orders.set(key, value);
    this.counts.acknowledged++;
    const found = await this.#redis.get(key);
    if (found !== value) this.problems.push(`${key} read as ${found} right after it was set`);
  }

  async #cancelOrder(key: string): Promise<void> {
    this.counts.calls++;
    await this.#redis.del(key);
    this.#orders.set(key, null);
    this.counts.acknowledged++;
  }

  async #countVisit(key: string): Promise<void> {
    const counter = this.#counters.get(key) ?? { acknowledged: 0, inDoubt: 0 };
    this.#counters.set(key, counter);
    this.counts.calls++;
    try {
      await this.#redis.incr(key);
      counter.acknowledged++;
      this.counts.acknowledged++;
    } catch (error) {
      // An INCR that was on the wire when the master died may or may not have run.
      if (!(error instanceof FallbackError && error.code === 'OUTCOME_UNKNOWN')) throw error;
      counter.inDoubt++;
      this.counts.inDoubt++;
    }
  }
}
