import { now } from '../time/clock.js';
import { printable } from './output.js';

const BAR_WIDTH = 30;
const REDRAW_INTERVAL = 100;
const LINE_INTERVAL = 2000;
const CLEAR_LINE = '\r\x1b[K';

/** A bar on standard error. Where that is not a terminal, a plain line every few seconds. */
export class Progress {
  readonly #unit: string;
  readonly #total: number;
  readonly #stream: Pick<NodeJS.WriteStream, 'isTTY' | 'write'>;
  #shownAt: number;

  constructor(unit: string, total: number, stream: Pick<NodeJS.WriteStream, 'isTTY' | 'write'> = process.stderr) {
    this.#unit = printable(unit);
    this.#total = total;
    this.#stream = stream;
    this.#shownAt = stream.isTTY ? 0 : now();
  }

  update(done: number): void {
    const { isTTY } = this.#stream;
    if (now() - this.#shownAt < (isTTY ? REDRAW_INTERVAL : LINE_INTERVAL)) return;
    this.#shownAt = now();
    const filled = Math.floor(BAR_WIDTH * Math.min(done / Math.max(this.#total, 1), 1));
    const figures = `${done}/${this.#total} ${this.#unit}`;
    this.#stream.write(
      isTTY ? `${CLEAR_LINE}[${'#'.repeat(filled).padEnd(BAR_WIDTH, '-')}] ${figures}` : `${figures}\n`,
    );
  }

  clear(): void {
    if (this.#stream.isTTY) this.#stream.write(CLEAR_LINE);
  }
}
