import { randomInt } from 'node:crypto';
import { Command, InvalidArgumentError } from 'commander';
import { toError } from '../../src/errors.js';
import { type ChaosOptions, runChaos } from './run.js';
import { formatSummary } from './summary.js';

function wholeNumber(least: number): (text: string) => number {
  return (text) => {
    if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number, ${least} or more.`);
  };
}

const { json, ...options } = new Command('npm run chaos --')
  .description('Runs apps on a local cluster through a seeded mix of faults, and judges their history.')
  .option('--seed <number>', 'chooses the faults (default: a random one)', wholeNumber(0))
  .option('--seconds <number>', 'how long to inject faults', wholeNumber(1), 60)
  .option('--apps <number>', 'app processes, two to a journal folder', wholeNumber(1), 3)
  .option('--rate <number>', 'the most calls a second, over all apps', wholeNumber(1), 18_000)
  .option('--client <folder>', 'run the client of another checkout, such as a release')
  .option('--keep', 'keep the artefacts even if the run passes')
  .option('--json', 'print only the summary, as JSON')
  .addHelpText('after', '\nExit codes: 0 every promise held, 1 a violation, 2 bad usage, 3 the run broke off.')
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse()
  .opts<Omit<ChaosOptions, 'seed'> & { seed?: number; json?: boolean }>();

const seed = options.seed ?? randomInt(1_000_000);
const onFault = json
  ? undefined
  : (line: string) => console.log(`${process.uptime().toFixed(1).padStart(6)} s  ${line}`);

runChaos({ ...options, seed, onFault }).then(
  (summary) => {
    console.log(json ? JSON.stringify(summary, null, 2) : `\n${formatSummary(summary)}`);
    process.exitCode = summary.violations.total > 0 ? 1 : 0;
  },
  (error) => {
    console.error(`Seed ${seed}: ${toError(error).message}`);
    process.exitCode = 3;
  },
);
