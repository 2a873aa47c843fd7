import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FaultProxy, LocalCluster, LocalNode, ProxiedCluster } from '../cluster/index.js';
import type { Delay } from './contested.js';
import type { Supervisor } from './supervisor.js';

export type Cut = 'refuse' | 'blackhole' | 'drop-replies' | 'slow' | 'stall';

const SLOW_BYTES_PER_SECOND = 60_000;
/** In ms, as are the stalls. */
const SLOW_LATENCY = 40;
const STALLS = [250, 700, 450, 950];

/** One app's own way to the nodes. */
export class Network {
  /** When it held bytes back. */
  readonly delays: Delay[] = [];
  readonly #proxies: ProxiedCluster;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(proxies: ProxiedCluster) {
    this.#proxies = proxies;
  }

  /** Cuts the app off from `nodes` while `meanwhile` runs. Cuts take turns, so that none ends another. */
  cut<Result>(nodes: LocalNode[], how: Cut, meanwhile: () => Promise<Result>): Promise<Result> {
    const proxies = nodes.map((node) => this.#proxies.proxyOf(node));
    const done = this.#turn.then(async () => {
      const from = Date.now();
      await Promise.all(proxies.map((proxy) => begin(proxy, how)));
      const over = new AbortController();
      const stalling = how === 'stall' ? proxies.map((proxy) => keepStalling(proxy, over.signal)) : [];
      try {
        return await meanwhile();
      } finally {
        over.abort();
        await Promise.all(stalling);
        for (const proxy of proxies) {
          proxy.throttle(Number.POSITIVE_INFINITY);
          proxy.delay(0);
        }
        // TCP never resumes a stream with a gap in it.
        if (how === 'drop-replies') for (const proxy of proxies) proxy.resetConnections();
        await Promise.all(proxies.map((proxy) => proxy.restore()));
        if (how !== 'refuse') this.delays.push({ from, to: Date.now() });
      }
    });
    this.#turn = done.catch(() => {});
    return done;
  }
}

async function begin(proxy: FaultProxy, how: Cut): Promise<void> {
  if (how === 'refuse') proxy.refuse();
  else if (how === 'blackhole') await proxy.blackhole();
  else if (how === 'drop-replies') await proxy.dropReplies();
  else if (how === 'slow') {
    proxy.throttle(SLOW_BYTES_PER_SECOND);
    proxy.delay(SLOW_LATENCY);
  }
}

/** Holds all bytes back again and again, for less than the client's timeout and for about as long, until `signal`. */
async function keepStalling(proxy: FaultProxy, signal: AbortSignal): Promise<void> {
  for (let turn = 0; !signal.aborted; turn++) {
    await proxy.stall(STALLS[turn % STALLS.length] as number);
    await sleep(40);
  }
}

export interface App {
  readonly name: string;
  readonly supervisor: Supervisor;
  readonly network: Network;
}

/** The time during which a slot was on two masters. */
export interface MigrationSpan {
  slot: number;
  from: number;
  to: number;
}

/** What the faults act on, and the record of them. */
export class Stage {
  readonly cluster: LocalCluster;
  readonly apps: App[] = [];
  readonly counts: Record<string, number> = {};
  readonly migrations: MigrationSpan[] = [];
  readonly freezes: Delay[] = [];
  readonly #logFile: string;
  readonly #onFault: ((line: string) => void) | undefined;

  constructor(cluster: LocalCluster, logFile: string, onFault?: (line: string) => void) {
    this.cluster = cluster;
    this.#logFile = logFile;
    this.#onFault = onFault;
  }

  /** Counts a fault as it is injected. */
  record(kind: string, detail: string): void {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
    this.note(`${kind}: ${detail}`);
    this.#onFault?.(`${kind}: ${detail}`);
  }

  note(text: string): void {
    appendFileSync(this.#logFile, `${Date.now()} ${new Date().toISOString().slice(11, 23)} ${text}\n`);
  }
}
