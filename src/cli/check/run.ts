import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Cluster } from '../../client/cluster.js';
import type { FallbackOptions } from '../../client/options/options.js';
import type { Redis } from '../../client/redis.js';
import { toError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { clearInterval, clearTimeout, setInterval, setTimeout } from '../../time/timers.js';
import { CommandError, EXIT } from '../exit.js';
import { readAccess, type TargetOptions } from '../target/access.js';
import { createClient, findTarget, type Target, whenReady } from '../target/target.js';
import { formatProgress, HEADING, type Report } from './report.js';
import { Traffic } from './traffic.js';
import { Witness } from './witness.js';

export interface CheckOptions extends TargetOptions, Pick<FallbackOptions, 'dir' | 'inDoubt' | 'durability'> {
  /** 0 runs until the first interrupt. */
  seconds: number;
  concurrency: number;
  rate: number;
  prefix: string;
  syncTimeout: number;
  keep?: boolean;
}

export interface Controls {
  /** Aborting it ends the traffic. The verdict still follows. */
  stop: AbortController;
  /** Ends the wait for pending writes. */
  giveUp: AbortSignal;
  progress(line: string): void;
}

/** Runs traffic through a client of its own, then judges it and cleans up. */
export async function runCheck(options: CheckOptions, controls: Controls): Promise<Report> {
  const { dir: parent = tmpdir(), inDoubt, durability } = options;
  const target = await findTarget(readAccess(options));
  const dir = await makeFolder(parent);
  try {
    const client = await whenReady(createClient(target, { fallback: { dir, inDoubt, durability } }));
    return await check(client, target, options, controls).finally(() => client.close());
  } finally {
    await rm(dir, { recursive: true, force: true });
  }
}

/** A folder of its own keeps the check from adopting an app's journals, and from leaving one behind. */
async function makeFolder(parent: string): Promise<string> {
  try {
    await mkdir(parent, { recursive: true, mode: 0o700 });
    return await mkdtemp(join(parent, 'rcf-check-'));
  } catch (cause) {
    throw new CommandError(EXIT.usage, `The journal needs a folder (--dir): ${toError(cause).message}`, cause);
  }
}

async function check(
  client: Cluster | Redis,
  target: Target,
  options: CheckOptions,
  controls: Controls,
): Promise<Report> {
  const prefix = `${options.prefix}${randomBytes(4).toString('hex')}:`;
  const traffic = new Traffic(client, { ...options, prefix });
  const began = now();
  const elapsed = (): number => Math.round((now() - began) / 1000);
  controls.progress(
    `Checking under ${prefix}* until ${options.seconds > 0 ? `${options.seconds} s pass or ` : ''}Ctrl-C.`,
  );
  controls.progress(HEADING);
  const ticker = setInterval(() => controls.progress(formatProgress(elapsed(), traffic, client.stats())), 1000);
  const timer = options.seconds > 0 ? setTimeout(() => controls.stop.abort(), options.seconds * 1000) : undefined;
  await traffic.run(controls.stop.signal);
  clearTimeout(timer);
  controls.stop.abort();
  const seconds = elapsed();
  let reason = traffic.denial ? undefined : await drain(client, options.syncTimeout, controls.giveUp);
  clearInterval(ticker);

  const { nodes, counters } = client.stats();
  // Nothing may be replayed after the keys are read or deleted.
  await client.close().catch((error: Error) => controls.progress(`The journal did not close: ${error.message}`));
  const seeds =
    target.kind === 'cluster' ? [...target.seeds, ...nodes.map(({ address }) => toAddress(address))] : target.seeds;
  const witness = new Witness({ ...target, seeds });
  const { ledgers, reads, writes, errors, denial } = traffic;
  if (writes === 0) reason ??= 'No write was acknowledged.';
  let findings: Report['findings'];
  try {
    if (!reason && !denial) findings = await witness.judge(ledgers);
  } catch (error) {
    reason = `The keys could not be read back: ${toError(error).message}`;
  }
  const keysLeft = options.keep ? ledgers.length : await witness.remove(ledgers.map(({ key }) => key));
  await witness.close();
  if (denial) {
    const needs = `The check needs INCR, GET, RPUSH, LLEN, LRANGE and DEL on ${prefix}*, and what resync needs: see doctor.`;
    throw new CommandError(EXIT.usage, `${denial.message}. ${needs}`, denial);
  }
  const verdict = !findings ? 'undecided' : Object.values(findings).some(Boolean) ? 'inconsistent' : 'consistent';
  return { verdict, reason, findings, seconds, reads, writes, replayed: counters.replayed, errors, prefix, keysLeft };
}

/** Resolves with the reason if pending writes remain. */
async function drain(client: Cluster | Redis, seconds: number, giveUp: AbortSignal): Promise<string | undefined> {
  const interrupted = giveUp.aborted ? Promise.resolve() : once(giveUp, 'abort');
  // The count of pending writes decides, because a degraded slot that has none hides nothing.
  await Promise.race([client.whenSynced({ timeout: seconds * 1000 }), interrupted]).catch(() => {});
  const { writes } = client.stats().pending;
  if (writes === 0) return undefined;
  const advice = giveUp.aborted
    ? 'when the wait was interrupted.'
    : `after ${seconds} s. Raise --sync-timeout to wait longer.`;
  return `${writes} writes had not reached Redis ${advice}`;
}

function toAddress(text: string): { host: string; port: number } {
  const colon = text.lastIndexOf(':');
  return { host: text.slice(0, colon), port: Number(text.slice(colon + 1)) };
}
