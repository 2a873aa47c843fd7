import { styleText } from 'node:util';
import { type Cluster, HASH_SLOTS } from '../../src/index.js';

// Each state has its own character, so the bar reads without colour too.
const STATES = {
  healthy: { colour: 'green', block: '█', plain: '#' },
  resyncing: { colour: 'yellow', block: '▒', plain: '~' },
  degraded: { colour: 'red', block: '░', plain: '.' },
} as const;

type State = keyof typeof STATES;

export const formatCount = (count: number) => count.toLocaleString('en-US');

/** A live panel under the story on a terminal. Elsewhere, a plain line each second and at each step. */
export class Display {
  readonly #redis: Cluster;
  readonly #counts: { readonly calls: number };
  readonly #live = process.stdout.isTTY === true && process.env.TERM !== 'dumb';
  readonly #start = performance.now();
  readonly #timer: NodeJS.Timeout;
  #panelHeight = 0;

  constructor(redis: Cluster, counts: { readonly calls: number }) {
    this.#redis = redis;
    this.#counts = counts;
    this.#timer = setInterval(() => this.#draw(), this.#live ? 50 : 1000);
  }

  say(message: string): void {
    this.#erasePanel();
    console.log(`${this.#elapsed()}  ${message}`);
    this.#draw();
  }

  /** Leaves the last panel on the screen. */
  close(): void {
    clearInterval(this.#timer);
    this.#draw();
  }

  #draw(): void {
    const { slots, pending, counters } = this.#redis.stats();
    const calls = `${formatCount(this.#counts.calls)} calls`;
    const local = `${formatCount(counters.localCalls)} local`;
    const writes = `${formatCount(pending.writes)} pending writes`;
    if (!this.#live) {
      const bar = this.#cells(48).map((state) => STATES[state].plain);
      const states = `${formatCount(slots.degraded)} degraded, ${formatCount(slots.resyncing)} resyncing`;
      console.log(`${this.#elapsed()}  [${bar.join('')}] ${states}; ${calls}, ${local}, ${writes}`);
      return;
    }
    const width = Math.max(16, Math.min(72, (process.stdout.columns || 80) - 1));
    const block = (state: State) =>
      process.stdout.hasColors() ? styleText(STATES[state].colour, STATES[state].block) : STATES[state].block;
    const panel = [
      '',
      `slot 0${String(HASH_SLOTS - 1).padStart(width - 'slot 0'.length)}`,
      this.#cells(width).map(block).join(''),
      (['healthy', 'degraded', 'resyncing'] as const)
        .map((state) => `${block(state)} ${formatCount(slots[state])} ${state}`)
        .join('   '),
      `${calls}   ${local}   ${writes}`,
    ];
    this.#erasePanel();
    // Wrapping is off while the panel is drawn, so that its height is known on a narrow terminal too.
    process.stdout.write(`\x1b[?7l${panel.join('\n')}\x1b[?7h\n`);
    this.#panelHeight = panel.length;
  }

  /** A cell shows the worst state among its slots. */
  #cells(width: number): State[] {
    const cells = new Array<State>(width).fill('healthy');
    for (let slot = 0; slot < HASH_SLOTS; slot++) {
      const cell = Math.floor((slot * width) / HASH_SLOTS);
      const state = this.#redis.slotState(slot);
      if (state !== 'healthy' && cells[cell] !== 'degraded') cells[cell] = state;
    }
    return cells;
  }

  #erasePanel(): void {
    if (this.#panelHeight > 0) process.stdout.write(`\x1b[${this.#panelHeight}A\x1b[J`);
    this.#panelHeight = 0;
  }

  #elapsed(): string {
    return `${((performance.now() - this.#start) / 1000).toFixed(1).padStart(4)} s`;
  }
}
