import { writeFile } from 'node:fs/promises';
import { Command, InvalidArgumentError } from 'commander';
import { drawChart } from './chart.js';
import { OUTAGE_ROWS } from './outage-rows.js';
import { describeMachine, formatRow, formatVerdict } from './report.js';
import type { RowResult } from './results.js';
import { RowRun, type Settings, startBenchCluster } from './row.js';
import { SCALE_ROWS } from './scale-rows.js';
import { THROUGHPUT_ROWS } from './throughput-rows.js';
import { CLIENTS } from './worker/clients.js';

const ROWS = [...THROUGHPUT_ROWS, ...OUTAGE_ROWS, ...SCALE_ROWS];

interface Flags extends Settings {
  readonly only?: string[];
  readonly all: boolean;
  readonly json?: string;
  readonly chart?: string;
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
  const rowList = ROWS.map(({ name, title }) => `  ${name.padEnd(20)}${title}`).join('\n');
  return new Command('npm run bench --')
    .description('Measures this client and its peers on a local cluster. Exits with 1 if a row fails to run or check.')
    .option(
      '--only <rows>',
      'these rows; "scale" is all the scale rows',
      listOf([...ROWS.map(({ name }) => name), 'scale']),
    )
    .option('--all', 'the scale rows too', false)
    .option('--clients <names>', Object.keys(CLIENTS).join(', '), listOf(Object.keys(CLIENTS)))
    .option('--rounds <count>', 'rounds per client and row', count, 3)
    .option('--seconds <seconds>', 'length of a round', positive, 1)
    .option('--pending <count>', 'the long backlog of the scale rows', count, 1_000_000)
    .option('--json <file>', 'write every sample as JSON')
    .option('--chart <file>', 'draw the throughput rows as SVG')
    .option('--profile', "write a .cpuprofile for each of this client's processes", false)
    .addHelpText('after', `\nRows:\n${rowList}`)
    .parse()
    .opts<Flags>();
}

async function main(): Promise<void> {
  const { only, all, json, chart, ...settings } = parseFlags();
  const rows = ROWS.filter((row) => {
    const isScale = SCALE_ROWS.includes(row);
    const isChosen = only ? only.includes(row.name) || (isScale && only.includes('scale')) : all || !isScale;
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
