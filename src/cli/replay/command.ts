import { type Command, Option } from 'commander';
import { describeTarget } from '../../connection/settings.js';
import type { JournalSummary } from '../../journal/survey.js';
import { CommandError, EXIT, type ExitCode } from '../exit.js';
import {
  addFolderOptions,
  chooseDamage,
  chooseJournals,
  chooseLetters,
  type FolderOptions,
  isChosen,
  requireOwnFolder,
} from '../folder.js';
import { count, print, printJson, wholeNumber } from '../output.js';
import { addTargetOptions, readAccess, type TargetOptions } from '../target/access.js';
import { createClient, findTarget, type Target, whenReady } from '../target/target.js';
import { type Drained, type DrainOptions, drain } from './drain.js';
import { type Choice, chooseRetries, findRefusal, type Job, planJobs } from './plan.js';
import { findRetriable, finishRetries, listUnfinishedRetries, requeue } from './retry.js';

interface ReplayOptions extends FolderOptions, TargetOptions, DrainOptions, Choice {
  dryRun?: boolean;
  allowOtherTarget?: boolean;
}

interface Outcome extends Drained {
  name: string;
  /** Pending at the start, dead letters aside. */
  writes: number;
  /** Dead letters that became pending writes again, and those that were not safe to. */
  retried: number;
  notRetried: number;
  refusal?: string;
}

async function addressesOf(target: Target): Promise<string[]> {
  const client = await whenReady(createClient(target, { fallback: false }));
  // Behind Sentinel the one node is named after the master's name, which other environments may use too.
  const announced = target.connection.sentinels ? [] : client.stats().nodes.map(({ address }) => address);
  await client.close();
  return [...describeTarget({ ...target, standalone: target.kind === 'standalone' }), ...announced];
}

function addUp(outcome: Outcome, drained: Drained): void {
  outcome.replayed += drained.replayed;
  outcome.conflicts += drained.conflicts;
  outcome.discarded += drained.discarded;
  outcome.remaining = drained.remaining;
  outcome.notes = [...new Set([...outcome.notes, ...drained.notes])];
}

async function run(job: Job, target: Target, options: ReplayOptions): Promise<Outcome> {
  const { name, home, writes, letters } = job;
  const refusal = findRefusal(job, target, options.allowOtherTarget ?? false);
  const nothing = { replayed: 0, conflicts: 0, discarded: 0, retried: 0, notRetried: 0, notes: [] };
  const outcome: Outcome = { name, writes, ...nothing, remaining: writes, refusal };
  if (refusal) return outcome;
  if (options.dryRun) {
    outcome.retried = (await findRetriable(options.dir, name, letters)).length;
  } else {
    if (job.hasJournals) addUp(outcome, await drain(target, home, options));
    if (letters.length > 0 && outcome.remaining === 0) outcome.retried = await requeue(options.dir, name, letters);
    if (outcome.retried > 0) addUp(outcome, await drain(target, home, options));
  }
  outcome.notRetried = letters.length - outcome.retried;
  return outcome;
}

function describe(outcome: Outcome, dryRun: boolean | undefined): string[] {
  const { name, writes, replayed, conflicts, discarded, remaining, retried, notRetried, refusal, notes } = outcome;
  if (refusal) return [`${name}: not replayed. ${refusal}`];
  const done = `${count(conflicts, 'conflict')}, ${discarded} discarded, ${remaining} still pending`;
  const details = [
    retried > 0 && `${count(retried, 'dead letter')} ${dryRun ? 'would be ' : ''}retried.`,
    notRetried > 0 && `${count(notRetried, 'dead letter')} left alone: expired, or waiting behind pending writes.`,
    discarded > 0 && 'See what was discarded with inspect --dead-letters.',
    ...notes,
  ];
  return [
    dryRun
      ? `${name}: would replay ${count(writes, 'write')}.`
      : `${name}: replayed ${count(replayed, 'write')}; ${done}.`,
    ...details.flatMap((detail) => (detail ? `  ${detail}` : [])),
  ];
}

/** What is wrong with journals that no replay can mend. */
function findDamage(journals: JournalSummary[]): string[] {
  return journals.flatMap(({ id, alive, name, readable, format, writes, corruptLines }) => {
    if (alive) return [];
    if (!readable) return `Journal ${id} is in format ${format}. Upgrade redis-cluster-fallback to replay it.`;
    if (name === undefined && writes > 0) return `Journal ${id} has lost its header. Start the app that wrote it.`;
    return corruptLines > 0
      ? `Journal ${id} has ${count(corruptLines, 'corrupt line')}, which cannot be replayed.`
      : [];
  });
}

function exitCodeFor(outcomes: Outcome[], problems: string[], dryRun: boolean | undefined): ExitCode {
  if (outcomes.some(({ refusal }) => refusal)) return EXIT.usage;
  if (!dryRun && outcomes.some(({ remaining }) => remaining > 0)) return EXIT.unfinished;
  const leftBehind = outcomes.some(({ discarded, notRetried }) => discarded + notRetried > 0);
  return leftBehind || problems.length > 0 ? EXIT.problem : EXIT.fine;
}

async function replay(options: ReplayOptions): Promise<void> {
  const { dryRun = false } = options;
  if (options.key !== undefined && !options.retryDeadLetters) {
    throw new CommandError(EXIT.usage, '--key chooses dead letters, so it needs --retry-dead-letters.');
  }
  const access = readAccess(options);
  await requireOwnFolder(options);
  const target = await findTarget(access);
  const addresses = await addressesOf(target);
  const retries = (await listUnfinishedRetries(options.dir)).filter(({ name }) => isChosen(name, options.name));
  if (!dryRun) for (const { parent } of retries) await finishRetries(parent);

  const journals = await chooseJournals(options);
  const damage = await chooseDamage(options);
  const jobs = planJobs(journals, await chooseRetries(chooseLetters(options), options), damage, addresses);
  const names = new Set(jobs.filter(({ home }) => home.kind === target.kind).map(({ home }) => home.name));
  if (options.allowOtherTarget && names.size > 1) {
    const message = `--allow-other-target would pour several names into one Redis. Pick one with --name: ${[...names].join('; ')}`;
    throw new CommandError(EXIT.usage, message);
  }
  const outcomes: Outcome[] = [];
  for (const job of jobs) {
    const outcome = await run(job, target, options);
    outcomes.push(outcome);
    if (!options.json) print(...describe(outcome, dryRun));
  }

  const problems = [
    ...findDamage(journals),
    ...(await chooseDamage(options)).map(({ path, problem }) => `${path} ${problem}`),
  ];
  if (dryRun && retries.length > 0) problems.push('An interrupted retry of dead letters would be finished first.');
  const ownedWrites = journals.reduce((total, { alive, writes }) => total + (alive ? writes : 0), 0);
  process.exitCode = exitCodeFor(outcomes, problems, dryRun);
  if (options.json) {
    printJson({ dryRun, names: outcomes, ownedWrites, problems });
    return;
  }
  if (outcomes.length === 0) print('Nothing to replay.');
  if (ownedWrites > 0) print(`Left to the running processes that own them: ${count(ownedWrites, 'pending write')}.`);
  print(...problems);
}

export function addReplayCommand(program: Command): void {
  const conflict = new Option('--conflict <winner>', "the app's fallback.conflict, which journals do not record");
  addTargetOptions(addFolderOptions(program.command('replay').description('drain the journals of dead processes')))
    .option('--dry-run', 'say what would be replayed, and change nothing')
    .option('--retry-dead-letters', 'also try the discarded writes again')
    .option('--key <key>', 'retry only the dead letters of this key')
    .option('--allow-other-target', 'replay journals that were written for other addresses')
    .addOption(conflict.choices(['local-wins', 'remote-wins']).default('local-wins'))
    .option('--timeout <seconds>', 'give up after this long without progress', wholeNumber(1, 86_400), 10)
    .action(replay);
}
