import { rm } from 'node:fs/promises';
import { resolve } from 'node:path';
import { type LocalCluster, type LocalNode, startCluster, temporaryFolder } from '../cluster/index.js';
import { ClientProcess, REPOSITORY } from './client-process.js';
import { isMet, type RowResult, Samples, type Target } from './results.js';
import type { ClientName, ClientSetup, OurOptions } from './worker/clients.js';
import type { WorkloadName } from './worker/jobs.js';

export interface Settings {
  readonly rounds: number;
  readonly seconds: number;
  readonly clients: string[] | undefined;
  readonly profile: boolean;
  /** The folder of another build, to be measured beside this one. */
  readonly baseline: string | undefined;
}

export interface Row {
  readonly name: string;
  readonly title: string;
  /** The row is left out when `--clients` names none of these. */
  readonly clients: ClientName[];
  measure(run: RowRun): Promise<void>;
  targets(samples: Samples): Target[];
}

interface OpenOptions {
  cluster?: LocalCluster;
  journalFolder?: string;
  options?: OurOptions;
  nodeFlags?: string[];
}

/** No replicas and no disk: the servers should take as little as they can of the machine that the clients run on. */
export function startBenchCluster(masters = 3, tls = false): Promise<LocalCluster> {
  return startCluster({ masters, tls, replicas: 0, persistence: false, nodeTimeout: 3000 });
}

/** What a row measures with. Whatever it starts here is cleaned up when the row ends. */
export class RowRun {
  readonly samples = new Samples();
  readonly #cleanUps: (() => Promise<unknown>)[] = [];
  #profiles = 0;

  constructor(
    readonly row: Row,
    readonly cluster: LocalCluster,
    readonly settings: Settings,
  ) {}

  includes(client: ClientName): boolean {
    return this.settings.clients?.includes(client) ?? true;
  }

  chosen(clients: ClientName[]): ClientName[] {
    const baseline: ClientName[] = this.settings.baseline && clients.includes('ours') ? ['baseline'] : [];
    return [...clients.filter((name) => this.includes(name)), ...baseline];
  }

  journalFolder(): string {
    const folder = temporaryFolder('journal');
    this.#cleanUps.push(() => rm(folder, { recursive: true, force: true }));
    return folder;
  }

  async extraCluster(masters?: number, tls?: boolean): Promise<LocalCluster> {
    const cluster = await startBenchCluster(masters, tls);
    this.#cleanUps.push(() => cluster.stop());
    return cluster;
  }

  /** The master that outages strike. */
  victim(cluster = this.cluster): Promise<LocalNode> {
    return cluster.masterOf(0);
  }

  start(name: ClientName, nodeFlags: string[] = []): ClientProcess {
    const client = new ClientProcess(name, [...nodeFlags, ...this.#profileFlags(name)]);
    this.#cleanUps.push(() => client.stop());
    return client;
  }

  setupOf(name: ClientName, { cluster = this.cluster, journalFolder, options = {} }: OpenOptions): ClientSetup {
    const build = (name === 'baseline' && this.settings.baseline) || REPOSITORY;
    return {
      nodes: cluster.startupNodes,
      tls: cluster.ca === undefined ? undefined : { ca: cluster.ca, servername: 'localhost' },
      packagePath: resolve(build, 'dist', 'index.js'),
      journalFolder: journalFolder ?? this.journalFolder(),
      options,
    };
  }

  /** Starts a process and opens a client in it. `opening` is what the opening cost. */
  async open(name: ClientName, options: OpenOptions = {}) {
    const client = this.start(name, options.nodeFlags);
    return Object.assign(client, { opening: await client.run('open', name, this.setupOf(name, options)) });
  }

  async seed(workload: WorkloadName, cluster = this.cluster): Promise<void> {
    const client = await this.open('node-redis-no-timeout', { cluster });
    await client.run('seed', workload);
    await client.stop();
  }

  async result(): Promise<RowResult> {
    const { name, title } = this.row;
    try {
      await this.cluster.heal();
      await Promise.all(this.cluster.nodes.map((node) => node.call('FLUSHALL')));
      await this.row.measure(this);
      const targets = this.row
        .targets(this.samples)
        .filter(({ value }) => Number.isFinite(value))
        .map((target) => ({ ...target, met: isMet(target) }));
      return { name, title, series: this.samples.series(), targets };
    } catch (error) {
      return { name, title, series: [], targets: [], error: (error as Error).message };
    } finally {
      for (const cleanUp of this.#cleanUps.reverse()) await cleanUp();
    }
  }

  #profileFlags(client: ClientName): string[] {
    if (!this.settings.profile || !client.startsWith('ours')) return [];
    const file = `${this.row.name}-${++this.#profiles}-${client}.cpuprofile`;
    console.log(`Profiling into ${file}`);
    return ['--cpu-prof', `--cpu-prof-name=${file}`];
  }
}
