import { setMaxListeners } from 'node:events';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { now } from '../../time/clock.js';
import { EXIT } from '../exit.js';
import { print, printJson, warn, wholeNumber } from '../output.js';
import { addTargetOptions } from '../target/access.js';
import { formatReport } from './report.js';
import { type CheckOptions, runCheck } from './run.js';

const EXIT_CODES = { consistent: EXIT.fine, inconsistent: EXIT.problem, undecided: EXIT.unfinished };
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
const WEEK = 7 * 24 * 3600;
/** A terminal and a wrapper such as npx each pass on the same Ctrl-C. */
const ECHO_WINDOW = 200;

function parsePrefix(text: string): string {
  if (/^[\w:./-]*$/.test(text)) return text;
  throw new InvalidArgumentError('It may hold only letters, digits and _ : . / -');
}

/** Adds `check`, the consistency checker. */
export function addCheckCommand(program: Command): void {
  const choice = (flags: string, description: string, choices: string[]): Option =>
    new Option(flags, description).choices(choices).default(choices[0]);
  addTargetOptions(program.command('check'))
    .summary('write counters and lists, and report lost, doubled or reordered writes')
    .description(
      'Write counters and ordered lists through this client, under a key prefix of its own, while you kill, freeze ' +
        'or fail over nodes. It prints running totals each second, judges the keys by an independent read, and ' +
        'deletes them. Ctrl-C ends the traffic early, and still gives the verdict.',
    )
    .option('--seconds <number>', 'how long to write; 0 runs until Ctrl-C', wholeNumber(0, WEEK), 30)
    .option('--concurrency <number>', 'callers, each with a counter and a list', wholeNumber(1, 4096), 32)
    .option('--rate <number>', 'the most writes a second; 0 for no limit', wholeNumber(0, 100_000_000), 5000)
    .option('--prefix <text>', 'start of every key, before a random id', parsePrefix, 'rcf-check:')
    .option('--dir <path>', "where to make the check's journal folder (default: the system's temporary folder)")
    .addOption(choice('--in-doubt <rule>', 'fallback.inDoubt', ['reject', 'dedupe']))
    .addOption(choice('--durability <mode>', 'fallback.durability', ['fsync', 'write', 'batch']))
    .option('--sync-timeout <seconds>', 'how long to wait at the end for pending writes', wholeNumber(1, WEEK), 30)
    .option('--keep', 'leave the keys in Redis')
    .option('--json', 'print the verdict as JSON, and the running totals on standard error')
    .action(check);
}

async function check(options: CheckOptions & { json?: boolean }): Promise<void> {
  const stop = new AbortController();
  const giveUp = new AbortController();
  const progress = options.json ? warn : print;
  let interruptedAt = Number.NEGATIVE_INFINITY;
  const interrupt = (): void => {
    if (now() - interruptedAt < ECHO_WINDOW) return;
    interruptedAt = now();
    if (giveUp.signal.aborted) process.exit(EXIT.unfinished);
    progress(
      stop.signal.aborted ? 'Cleaning up. Ctrl-C again quits at once.' : 'Finishing. Ctrl-C again stops waiting.',
    );
    (stop.signal.aborted ? giveUp : stop).abort();
  };
  // Every caller may be waiting on it for its turn.
  setMaxListeners(0, stop.signal);
  for (const signal of SIGNALS) process.on(signal, interrupt);
  try {
    const report = await runCheck(options, { stop, giveUp: giveUp.signal, progress });
    process.exitCode = EXIT_CODES[report.verdict];
    if (options.json) printJson(report);
    else print('', ...formatReport(report));
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}
