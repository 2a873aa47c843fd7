import { formatNumber } from './report.js';
import type { RowResult } from './results.js';

const WIDTH = 820;
const MARGIN = 16;
const BARS_START = 180;
const BARS_WIDTH = 540;
const LINE = 20;

const escapeText = (text: string) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x.toFixed(1)}" y="${y}"${attributes}>${escapeText(content)}</text>`;
}

function colourOf(client: string): string {
  if (client.startsWith('ours')) return '#d9480f';
  return client === 'bare' ? '#ced4da' : '#748ca3';
}

/** An SVG with a panel of bars for each row that measures throughput. */
export function drawChart(results: RowResult[]): string {
  const shapes = [text(MARGIN, 24, 'Calls a second. Bars are medians, and lines span the rounds.', ' fill="#59636e"')];
  let y = 24;
  for (const { title, series } of results) {
    const bars = series
      .flatMap(({ name, metrics }) => (metrics.throughput ? [{ name, ...metrics.throughput }] : []))
      .sort((one, other) => other.median - one.median);
    if (bars.length === 0) continue;
    const largest = Math.max(...bars.map(({ max }) => max));
    const length = (value: number) => Math.round((value / largest) * BARS_WIDTH);
    y += 1.6 * LINE;
    shapes.push(text(MARGIN, y, title, ' font-weight="600"'));
    for (const { name, median, min, max } of bars) {
      y += LINE;
      shapes.push(
        text(BARS_START - 8, y, name, ' text-anchor="end"'),
        `<rect x="${BARS_START}" y="${y - 11}" width="${length(median)}" height="14" fill="${colourOf(name)}"/>`,
        `<path d="M${BARS_START + length(min)} ${y - 4}H${BARS_START + length(max)}" stroke="#1f2328"/>`,
        text(BARS_START + length(max) + 6, y, formatNumber(median)),
      );
    }
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + MARGIN}" width="${WIDTH}" role="img"`,
    ' font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">',
    '<title>Throughput of Redis Cluster clients</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...shapes,
    '</svg>\n',
  ].join('\n');
}
