import { writeFile } from 'node:fs/promises';
import { Command, InvalidArgumentError } from 'commander';
import { APP_ROWS } from './app-rows.js';
import { drawChart } from './chart.js';
import { LONG_OUTAGE_ROWS } from './long-outage-rows.js';
import { toMarkdown } from './markdown.js';
import { OUTAGE_ROWS } from './outage-rows.js';
import { describeMachine, formatRow, formatVerdict } from './report.js';
import type { RowResult } from './results.js';
import { RowRun, type Settings, startBenchCluster } from './row.js';
import { SCALE_ROWS } from './scale-rows.js';
import { THROUGHPUT_ROWS } from './throughput-rows.js';
import { CLIENTS } from './worker/clients.js';

const GROUPS = {
  basic: THROUGHPUT_ROWS,
  app: APP_ROWS,
  outage: [...OUTAGE_ROWS, ...LONG_OUTAGE_ROWS],
  scale: SCALE_ROWS,
};
const ROWS = Object.entries(GROUPS).flatMap(([group, rows]) => rows.map((row) => ({ ...row, group })));

interface Flags extends Settings {
  readonly only?: string[];
  readonly all: boolean;
  readonly json?: string;
  readonly chart?: string;
  readonly markdown?: string;
}

function listOf(known: string[]): (text: string) => string[] {
  return (text) => {
    const names = text.split(',');
    if (names.every((name) => known.includes(name))) return names;
    throw new InvalidArgumentError(`Choose from: ${known.join(', ')}.`);
  };
}

function positive(text: string): number {
  if (Number.isFinite(Number(text)) && Number(text) > 0) return Number(text);
  throw new InvalidArgumentError('It must be a number above 0.');
}

function count(text: string): number {
  if (Number.isInteger(positive(text))) return Number(text);
  throw new InvalidArgumentError('It must be a whole number.');
}

function parseFlags(): Flags {
  const rowList = ROWS.map(({ group, name, title }) => `  ${group.padEnd(8)}${name.padEnd(20)}${title}`).join('\n');
  return new Command('npm run bench --')
    .description('Measures this client and its peers on a local cluster. Exits with 1 if a row fails to run or check.')
    .option(
      '--only <rows>',
      'these rows, or groups of rows',
      listOf([...ROWS.map(({ name }) => name), ...Object.keys(GROUPS)]),
    )
    .option('--all', 'the scale rows too', false)
    .option('--clients <names>', Object.keys(CLIENTS).join(', '), listOf(Object.keys(CLIENTS)))
    .option('--rounds <count>', 'rounds per client and row', count, 5)
    .option('--seconds <seconds>', 'length of a round', positive, 0.4)
    .option('--baseline <folder>', 'measure another build of this package beside it')
    .option('--json <file>', 'write every sample as JSON')
    .option('--markdown <file>', 'write the figures as Markdown tables')
    .option('--chart <file>', 'draw the comparisons with the fastest peer as SVG')
    .option('--profile', "write a .cpuprofile for each of this client's processes", false)
    .addHelpText('after', `\nRows:\n${rowList}`)
    .parse()
    .opts<Flags>();
}

async function main(): Promise<void> {
  const { only, all, json, markdown, chart, ...settings } = parseFlags();
  const rows = ROWS.filter((row) => {
    const isChosen = only ? only.includes(row.name) || only.includes(row.group) : all || row.group !== 'scale';
    return isChosen && row.clients.some((client) => settings.clients?.includes(client) ?? true);
  });
  if (rows.length === 0) throw new Error('None of the chosen rows measures any of the chosen clients.');

  const cluster = await startBenchCluster();
  try {
    const machine = await describeMachine(cluster.nodes[0]);
    for (const [name, value] of Object.entries(machine)) console.log(`${name.padEnd(9)}${value}`);
    console.log(`\n3 masters on loopback. Medians of ${settings.rounds} × ${settings.seconds} s, ± half their range.`);

    const results: RowResult[] = [];
    for (const row of rows) {
      console.log(`\n${row.name}: ${row.title}`);
      const result = await new RowRun(row, cluster, settings).result();
      console.log(formatRow(result));
      results.push(result);
      // Written after every row, so that an interrupted run keeps what it measured.
      if (json) await writeFile(json, `${JSON.stringify({ machine, settings, rows: results }, null, 2)}\n`);
      if (markdown) await writeFile(markdown, toMarkdown(machine, results));
      if (chart) await writeFile(chart, drawChart(results));
    }
    console.log(`\n${formatVerdict(results)}`);
    if (results.some(({ error }) => error)) process.exitCode = 1;
  } finally {
    await cluster.stop();
  }
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
