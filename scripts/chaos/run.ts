import { cpSync, mkdirSync, mkdtempSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { toError } from '../../src/errors.js';
import { listDeadLetters, listJournals } from '../../src/journal/survey.js';
import { majorOf } from '../../src/testing/servers/runner.js';
import { findRedis } from '../cluster/find-redis.js';
import { type ProxiedCluster, proxyCluster, startCluster, temporaryFolder, waitFor } from '../cluster/index.js';
import { keepAppendOnlyFiles, listAppendOnlyFiles } from './append-only.js';
import { readFinalData } from './final-data.js';
import { type Facts, judge } from './judge.js';
import { injectFaults } from './schedule.js';
import { Network, Stage } from './stage.js';
import { type Summary, summarize } from './summary.js';
import { bundleApp, Supervisor } from './supervisor.js';
import { Timeline } from './timeline.js';

export interface ChaosOptions {
  seed: number;
  seconds: number;
  /** Every second one, starting with the first, uses `inDoubt: 'dedupe'`. Each two share a journal folder. */
  apps: number;
  /** The folder of another checkout, whose client the apps then run. */
  client?: string;
  /** Calls a second, over all apps. */
  rate: number;
  /** Keep the artefacts of a run that passes, too. */
  keep?: boolean;
  onFault?(line: string): void;
}

const MASTERS = 3;

function journalFolders(folder: string, apps: number): string[] {
  return Array.from({ length: Math.ceil(apps / 2) }, (_, index) => join(folder, `journals-${index}`));
}

async function listAll<Item>(dirs: string[], list: (dir: string) => Promise<Item[]>): Promise<Item[]> {
  return (await Promise.all(dirs.map((dir) => list(dir)))).flat();
}

/** Runs apps on a cluster of its own through the seed's faults, and judges what they were told. */
export async function runChaos(options: ChaosOptions): Promise<Summary> {
  const redis = await findRedis();
  if (redis === 'docker') {
    throw new Error(
      "The judge reads the servers' files, which Docker hides. Install redis-server, or name one in REDIS_SERVER.",
    );
  }
  const program = await bundleApp(options.client);
  const folder = temporaryFolder('chaos');
  const cluster = await startCluster({
    masters: MASTERS,
    config: {
      logfile: JSON.stringify(join(folder, 'redis.log')),
      'auto-aof-rewrite-percentage': '0',
      ...((await majorOf(redis)) >= 7 && { 'aof-disable-auto-gc': 'yes' }),
    },
  });
  const stage = new Stage(cluster, join(folder, 'faults.log'), options.onFault);
  const proxies: ProxiedCluster[] = [];
  const serverFolders = new Map<number, string>();
  const over = new AbortController();
  const keep = () => keepArtefacts(options.seed, folder, serverFolders);
  try {
    for (const node of cluster.nodes) {
      const [, dir = ''] = await node.call<string[]>('CONFIG', 'GET', 'dir');
      serverFolders.set(node.port, keepAppendOnlyFiles(dir, over.signal));
    }
    for (let app = 0; app < options.apps; app++) {
      const own = await proxyCluster(cluster);
      const { natMap, startupNodes } = own;
      const setup = { app, natMap, startupNodes, dedupe: app % 2 === 0, rate: options.rate / options.apps };
      const supervisor = new Supervisor(
        program,
        { ...setup, dir: journalFolders(folder, options.apps)[app >> 1] as string },
        folder,
      );
      proxies.push(own);
      stage.apps.push({ name: `app-${app}`, supervisor, network: new Network(own) });
      stage.note(
        `app-${app} reaches ${cluster.nodes.map((node) => `${node.port} at ${own.proxyOf(node).port}`).join(', ')}`,
      );
    }
    const seconds = await play(stage, options, journalFolders(folder, options.apps));
    const facts = await gatherFacts(stage, folder, serverFolders);
    const judgement = judge(facts);
    const summary = summarize({ seed: options.seed, seconds, faults: stage.counts }, facts, judgement);
    if (judgement.violations.length === 0 && !options.keep) return summary;
    const lines = judgement.violations.map(({ kind, message }) => `${kind}: ${message}\n`);
    writeFileSync(join(folder, 'violations.log'), lines.join(''));
    const data = JSON.stringify([...facts.data], (_, value) =>
      value instanceof Map ? Object.fromEntries(value) : value,
    );
    writeFileSync(join(folder, 'final-data.json'), data);
    return { ...summary, artefacts: keep() };
  } catch (cause) {
    await Promise.all(stage.apps.map(({ supervisor }) => supervisor.stop()));
    throw new Error(`The run broke off: ${toError(cause).message}\nArtefacts: ${keep()}`, { cause });
  } finally {
    over.abort();
    await Promise.all(stage.apps.map(({ supervisor }) => supervisor.stop()));
    await Promise.all([...proxies.map((own) => own.close()), cluster.stop()]);
  }
}

/** Returns how many seconds the faults took. */
async function play(stage: Stage, { seed, seconds }: ChaosOptions, dirs: string[]): Promise<number> {
  await Promise.all(
    stage.apps.map(async ({ name, supervisor }) => {
      await supervisor.start();
      if (!(await supervisor.untilNotice('serving'))) throw new Error(`${name} did not start. See ${name}.log.`);
    }),
  );
  const began = performance.now();
  await injectFaults(stage, seed, seconds);
  const elapsed = Math.round((performance.now() - began) / 1000);
  // The journal of a process that a deploy replaced is adopted in a while. If it never is, the judge finds it pending.
  const allAdopted = async () =>
    (await listAll(dirs, listJournals)).every(({ alive, writes }) => alive || writes === 0);
  await waitFor(allAdopted, { interval: 200 }).catch(() => {});
  stage.note('closing the apps');
  await Promise.all(stage.apps.map(({ supervisor }) => supervisor.finish()));
  // The briefest TTLs run out meanwhile.
  await Promise.all([stage.cluster.whenStable(), sleep(500)]);
  return elapsed;
}

async function gatherFacts(stage: Stage, folder: string, serverFolders: Map<number, string>): Promise<Facts> {
  const { cluster, apps, migrations } = stage;
  const dirs = journalFolders(folder, apps.length);
  const journals = await listAll(dirs, listJournals);
  const ports = cluster.nodes.map(({ port }) => port);
  const shards = Array.from({ length: MASTERS }, (_, shard) => ports.filter((_, index) => index % MASTERS === shard));
  return {
    ...(await readFinalData(cluster)),
    delays: [
      ...stage.freezes,
      ...apps.flatMap(({ network }, app) => network.delays.map((delay) => ({ ...delay, app }))),
    ],
    incarnations: apps.flatMap(({ supervisor }) => supervisor.incarnations),
    calls: apps.flatMap(({ supervisor }) => supervisor.readCalls()),
    files: [...serverFolders].flatMap(([port, path]) => listAppendOnlyFiles(port, path)),
    timeline: new Timeline(readFileSync(join(folder, 'redis.log'), 'utf8'), shards),
    migrations,
    leftBehind: {
      pending: journals.reduce((sum, { writes }) => sum + writes, 0),
      corruptLines: journals.reduce((sum, { corruptLines }) => sum + corruptLines, 0),
      deadLetters: (await listAll(dirs, listDeadLetters)).length,
    },
  };
}

/** Copies the run's files out of the folders that vanish with this process. */
function keepArtefacts(seed: number, folder: string, serverFolders: Map<number, string>): string {
  const kept = mkdtempSync(join(tmpdir(), `chaos-seed-${seed}-`));
  cpSync(folder, kept, { recursive: true, filter: (path) => !statSync(path).isSocket() });
  mkdirSync(join(kept, 'servers'));
  for (const [port, path] of serverFolders) cpSync(path, join(kept, 'servers', `${port}`), { recursive: true });
  return kept;
}
