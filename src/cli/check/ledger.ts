/** `unknown`: it was rejected, and may have run all the same. */
export type Outcome = 'acknowledged' | 'unknown' | 'rejected';

export interface Findings {
  lost: number;
  doubled: number;
  reordered: number;
  /** List elements that were rejected, or never written. */
  unexpected: number;
}

export function sumFindings(all: Findings[]): Findings {
  const total = { lost: 0, doubled: 0, reordered: 0, unexpected: 0 };
  for (const findings of all)
    for (const name of Object.keys(total) as (keyof Findings)[]) total[name] += findings[name];
  return total;
}

/** What the caller was told about each write to one key. A counter's writes add 1, and a list's push their number. */
export class Ledger {
  readonly key: string;
  readonly kind: 'counter' | 'list';
  acknowledged = 0;
  #issued = 0;
  #unknown = 0;
  /** Only the exceptions are kept, so that a long run stays small. */
  readonly #failures = new Map<number, Outcome>();

  constructor(key: string, kind: 'counter' | 'list') {
    this.key = key;
    this.kind = kind;
  }

  /** Numbers the next write, from 0. */
  issue(): number {
    return this.#issued++;
  }

  settle(write: number, outcome: Outcome): void {
    if (outcome === 'acknowledged') this.acknowledged++;
    else this.#failures.set(write, outcome);
    if (outcome === 'unknown') this.#unknown++;
  }

  /** Judges a counter's value or a list's length, read when no write was in flight. */
  judgeTotal(total: number): Findings {
    if (!Number.isSafeInteger(total)) return { lost: 0, doubled: 0, reordered: 0, unexpected: 1 };
    const excess = total - this.acknowledged;
    return { lost: Math.max(-excess, 0), doubled: Math.max(excess - this.#unknown, 0), reordered: 0, unexpected: 0 };
  }

  /** Judges a whole list, in which a lost write and a doubled one cannot hide each other. */
  async judgeElements(pages: AsyncIterable<string[]> | Iterable<string[]>): Promise<Findings> {
    const findings = { lost: this.acknowledged, doubled: 0, reordered: 0, unexpected: 0 };
    const seen = new Uint8Array(this.#issued);
    let previous = -1;
    for await (const page of pages) {
      for (const element of page) {
        const write = /^\d+$/.test(element) ? Number(element) : Number.POSITIVE_INFINITY;
        const outcome = write < this.#issued ? (this.#failures.get(write) ?? 'acknowledged') : 'rejected';
        if (outcome === 'rejected') {
          findings.unexpected++;
        } else if (seen[write]) {
          findings.doubled++;
        } else {
          seen[write] = 1;
          if (outcome === 'acknowledged') findings.lost--;
          if (write < previous) findings.reordered++;
          previous = write;
        }
      }
    }
    return findings;
  }
}
