// Draws docs/demo.svg from a real run: `npx tsx scripts/demo/picture.ts`. It needs tmux, which plays the terminal.
import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

const ROOT = join(__dirname, '../..');
const [COLUMNS, CELL, LINE, MARGIN] = [92, 8.4, 19, 16];
const COLOURS: Record<string, string> = { '█': '#3fb950', '▒': '#d29922', '░': '#f85149' };

function tmux(...args: string[]): string {
  return execFileSync('tmux', ['-u', '-L', `demo-${process.pid}`, ...args], { encoding: 'utf8' });
}

/** The screen as it last was in the outage, and as it ended. */
async function capture(): Promise<[string, string]> {
  tmux('new-session', '-d', '-x', `${COLUMNS}`, '-y', '30', '-c', ROOT, 'npm run -s demo; sleep 5');
  try {
    let inOutage = '';
    for (let look = 0; look < 600; look++) {
      const screen = tmux('capture-pane', '-p').trimEnd();
      if (/[1-9][\d,]* pending writes$/.test(screen) && !screen.includes('Restarting')) inOutage = screen;
      if (screen.includes('OK:')) return [inOutage, screen];
      await sleep(100);
    }
    throw new Error('The demo did not end well within a minute.');
  } finally {
    tmux('kill-server');
  }
}

/** Blocks become rectangles, so that the bar looks the same in any font. */
function drawLine(line: string, row: number): string {
  const top = MARGIN + row * LINE;
  const pieces = [...line.matchAll(/█+|▒+|░+|[^█▒░]+/g)].map(({ 0: text, index }) => {
    const place = `x="${(MARGIN + index * CELL).toFixed(1)}"`;
    const width = (text.length * CELL).toFixed(1);
    const colour = COLOURS[text.charAt(0)];
    if (colour) return `<rect ${place} y="${top + 2}" width="${width}" height="${LINE - 4}" fill="${colour}"/>`;
    const escaped = text.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
    return `<text ${place} y="${top + 14}" textLength="${width}" xml:space="preserve">${escaped}</text>`;
  });
  return pieces.join('');
}

async function main(): Promise<void> {
  const [inOutage, ended] = (await capture()).map((screen) => screen.split('\n')) as [string[], string[]];
  const rest = ended.slice(ended.findIndex((line, row) => line !== inOutage[row]));
  const lines = ['$ npm run demo', ...inOutage, '', ...rest];
  const size = `width="${Math.round(COLUMNS * CELL + 2 * MARGIN)}" height="${lines.length * LINE + 2 * MARGIN}"`;
  const svg = [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="monospace" font-size="14" fill="#e6edf3">`,
    `<rect ${size} rx="8" fill="#0d1117"/>`,
    ...lines.map(drawLine).filter(Boolean),
    '</svg>',
  ];
  writeFileSync(join(ROOT, 'docs/demo.svg'), `${svg.join('\n')}\n`);
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
