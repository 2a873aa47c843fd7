import { readFileSync, statfsSync } from 'node:fs';
import { availableParallelism, cpus, release, tmpdir, totalmem, type } from 'node:os';
import { join } from 'node:path';
import type { LocalNode } from '../cluster/index.js';
import { REPOSITORY } from './client-process.js';
import { METRICS, type Metric, type RowResult, type Series, type Summary } from './results.js';

const TMPFS = 0x01021994;

export async function describeMachine(server: LocalNode | undefined): Promise<Record<string, string>> {
  const info = (await server?.call<string>('INFO', 'server')) ?? '';
  const versionOf = (name: string): string =>
    JSON.parse(readFileSync(join(REPOSITORY, 'node_modules', name, 'package.json'), 'utf8')).version;
  return {
    cpu: `${availableParallelism()} × ${cpus()[0]?.model}`,
    memory: `${formatNumber(totalmem() / 2 ** 30)} GiB`,
    system: `${type()} ${release()}`,
    node: process.version,
    server: info.match(/(redis|valkey)_version:\S+/g)?.join(', ') ?? 'unknown',
    peers: ['ioredis', 'redis', '@valkey/valkey-glide'].map((name) => `${name} ${versionOf(name)}`).join(', '),
    journal: statfsSync(tmpdir()).type === TMPFS ? 'on tmpfs, where fsync is free: set TMPDIR to a disk' : 'on disk',
  };
}

export function formatNumber(value: number): string {
  return value.toLocaleString('en-US', value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

/** The median, and half the range of the rounds as a share of it. */
export function formatSummary(summary: Summary | undefined): string {
  if (!summary) return '';
  const { median, min, max, samples } = summary;
  if (samples.length === 1) return formatNumber(median);
  const spread = median === 0 ? 0 : Math.round((50 * (max - min)) / median);
  return `${formatNumber(median)} ${`±${spread}%`.padStart(4)}`;
}

function formatTarget({ label, value, atLeast, atMost, met }: RowResult['targets'][number]): string {
  const figure = `${label}: ${formatNumber(value)}`;
  if (met === undefined) return `        ${figure}`;
  const bound = atLeast === undefined ? `at most ${atMost}` : `at least ${atLeast}`;
  return `${met ? 'met   ' : 'MISSED'}  ${figure} (target: ${bound})`;
}

/** A heading, and a line for each series. */
export function cellsOf(series: Series[]): string[][] {
  const columns = (Object.keys(METRICS) as Metric[]).filter((metric) => series.some(({ metrics }) => metrics[metric]));
  return [
    ['', ...columns.map((metric) => METRICS[metric])],
    ...series.map(({ name, metrics }) => [name, ...columns.map((metric) => formatSummary(metrics[metric]))]),
  ];
}

export function formatRow({ series, targets, error }: RowResult): string {
  if (error) return `  FAILED  ${error}`;
  const table = cellsOf(series);
  const width = (column: number) => Math.max(...table.map((cells) => cells[column]?.length ?? 0));
  const lines = table.map((cells) =>
    cells.map((cell, column) => (column === 0 ? cell.padEnd(width(0)) : cell.padStart(width(column)))).join('   '),
  );
  return [...lines, ...targets.map(formatTarget)].map((line) => `  ${line}`.trimEnd()).join('\n');
}

export function formatVerdict(results: RowResult[]): string {
  const judged = results.flatMap(({ targets }) => targets).filter(({ met }) => met !== undefined);
  const listed = (heading: string, rows: RowResult[]) =>
    rows.length === 0 ? '' : ` ${heading}: ${rows.map(({ name }) => name).join(', ')}.`;
  const missed = results.filter(({ targets }) => targets.some(({ met }) => met === false));
  const failed = results.filter(({ error }) => error);
  const met = judged.filter(({ met }) => met).length;
  return `${met} of ${judged.length} targets met.${listed('Missed in', missed)}${listed('Failed', failed)}`;
}
