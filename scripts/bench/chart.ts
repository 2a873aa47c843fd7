import { type Comparison, comparisonsOf } from './comparison.js';
import { formatNumber } from './report.js';
import type { RowResult } from './results.js';

const WIDTH = 820;
const MARGIN = 16;
const BARS_START = 400;
const BARS_WIDTH = 360;
const TOP = 76;
const LINE = 24;

const escapeText = (text: string) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

function text(x: number, y: number, content: string, attributes = ''): string {
  return `<text x="${x.toFixed(1)}" y="${y}"${attributes}>${escapeText(content)}</text>`;
}

function line(x: number, y: number, width: number, height: number, colour: string): string {
  return `<rect x="${x.toFixed(1)}" y="${y}" width="${width.toFixed(1)}" height="${height}" fill="${colour}"/>`;
}

/** An SVG with one bar for each kind of work: this client's speed as a multiple of the fastest peer's. */
export function drawChart(results: RowResult[]): string {
  const rows = comparisonsOf(results).sort((one, other) => other.ratio - one.ratio);
  const largest = Math.ceil(Math.max(1, ...rows.map(({ high }) => high)));
  const x = (ratio: number) => BARS_START + (ratio / largest) * BARS_WIDTH;
  const bottom = TOP + rows.length * LINE;
  const bar = ({ title, ratio, low, high }: Comparison, index: number) => {
    const y = TOP + index * LINE;
    return [
      text(BARS_START - 10, y + 16, title.replace(/; (8|64) \w+$/, ''), ' text-anchor="end"'),
      line(BARS_START, y + 4, x(ratio) - BARS_START, 16, '#f0a070'),
      line(x(low), y + 11, x(high) - x(low), 2, '#1f2328'),
      text(
        WIDTH - MARGIN,
        y + 16,
        `${formatNumber(Number(ratio.toFixed(1)))}×`,
        ' text-anchor="end" font-weight="600"',
      ),
    ];
  };
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${bottom + MARGIN}" width="${WIDTH}" role="img"`,
    ' font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">',
    '<title>Speed against the fastest other client</title>',
    line(0, 0, WIDTH, bottom + MARGIN, '#fff'),
    text(MARGIN, 26, 'Speed against the fastest other client', ' font-size="16" font-weight="600"'),
    text(MARGIN, 46, 'Longer is faster. Each dark line spans the slowest and the fastest round.', ' fill="#59636e"'),
    ...rows.flatMap(bar),
    line(x(1), TOP - 4, 1, bottom - TOP + 8, '#59636e'),
    text(x(1), TOP - 9, 'same speed', ' text-anchor="middle" fill="#59636e"'),
    '</svg>\n',
  ].join('\n');
}
