import { appendFileSync } from 'node:fs';
import type { FaultProxy, LocalCluster, LocalNode, ProxiedCluster } from '../cluster/index.js';
import type { Supervisor } from './supervisor.js';

export type Cut = 'refuse' | 'blackhole' | 'drop-replies';

/** One app's own way to the nodes. */
export class Network {
  readonly #proxies: ProxiedCluster;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(proxies: ProxiedCluster) {
    this.#proxies = proxies;
  }

  /** Cuts the app off from `nodes` while `meanwhile` runs. Cuts take turns, so that none ends another. */
  cut<Result>(nodes: LocalNode[], how: Cut, meanwhile: () => Promise<Result>): Promise<Result> {
    const proxies = nodes.map((node) => this.#proxies.proxyOf(node));
    const done = this.#turn.then(async () => {
      await Promise.all(proxies.map((proxy) => begin(proxy, how)));
      try {
        return await meanwhile();
      } finally {
        // TCP never resumes a stream with a gap in it.
        if (how === 'drop-replies') for (const proxy of proxies) proxy.resetConnections();
        await Promise.all(proxies.map((proxy) => proxy.restore()));
      }
    });
    this.#turn = done.catch(() => {});
    return done;
  }
}

async function begin(proxy: FaultProxy, how: Cut): Promise<void> {
  if (how === 'refuse') proxy.refuse();
  else await (how === 'blackhole' ? proxy.blackhole() : proxy.dropReplies());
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
