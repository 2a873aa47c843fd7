import { comparisonsOf } from './comparison.js';
import { cellsOf, formatNumber, formatSummary } from './report.js';
import type { RowResult, Series } from './results.js';

const NAMES: Record<string, string> = {
  ours: 'this client',
  'ours-dedupe': "this client, `inDoubt: 'dedupe'`",
  'ours-serve-reads': 'this client, `memory.serveReads`',
  'ours-write': "this client, `durability: 'write'`",
  'ours-batch': "this client, `durability: 'batch'`",
  'ioredis-auto': 'ioredis, auto-pipelining',
  'node-redis-no-timeout': 'node-redis, no command timeout',
  'node-redis-cache': 'node-redis, client-side cache',
  glide: 'valkey-glide',
  bare: 'bare sockets',
};

const plainName = (name: string) => NAMES[name] ?? name;
const peakOf = ({ metrics }: Series) => formatNumber(Math.round(metrics.peakMemory?.max ?? Number.NaN));

function table([head = [], ...rows]: string[][]): string {
  const line = (cells: string[]) => `| ${cells.join(' | ')} |`;
  return [line(head), `|${'---|'.repeat(head.length)}`, ...rows.map(line)].join('\n');
}

/** The figures as tables for the manual: all comparisons in one, and then each row in full. There are no targets. */
export function toMarkdown(machine: Record<string, string>, results: RowResult[]): string {
  const overview = table([
    ['Work', 'A second', 'Fastest peer', 'Its rate', 'Ratio', 'Ratio by round', "Peak RSS, MiB; the peer's"],
    ...comparisonsOf(results).map(({ title, ours, peer, ratio, low, high }) => [
      title,
      formatSummary(ours.metrics.throughput),
      plainName(peer.name),
      formatSummary(peer.metrics.throughput),
      ratio.toFixed(1),
      `${low.toFixed(1)} to ${high.toFixed(1)}`,
      `${peakOf(ours)}; ${peakOf(peer)}`,
    ]),
  ]);
  const details = results.map(({ title, series, error }) => {
    const cells = cellsOf(series.map((each) => ({ ...each, name: plainName(each.name) })));
    return `### ${title}\n\n${error ? `Failed: ${error}` : table(cells)}`;
  });
  return `${[table([['Machine', ''], ...Object.entries(machine)]), overview, ...details].join('\n\n')}\n`;
}
