export const METRICS = {
  throughput: 'calls/s',
  p50: 'p50 ms',
  p99: 'p99 ms',
  cpuPerCall: 'CPU µs/call',
  peakMemory: 'peak RSS MiB',
  time: 'ms',
  firstAnswer: 'first answer ms',
  longestHold: 'longest hold ms',
  peakHeap: 'peak heap MiB',
  keys: 'keys',
  retainedMemory: 'retained MiB',
  idleCpu: 'CPU ms/s',
  refreshRate: 'refreshes/s',
  connections: 'connections',
} as const;

export type Metric = keyof typeof METRICS;

export interface Summary {
  readonly median: number;
  readonly min: number;
  readonly max: number;
  readonly samples: number[];
}

export interface Series {
  readonly name: string;
  readonly metrics: Partial<Record<Metric, Summary>>;
}

/** A figure derived from the medians. With no bound it is a cost to know, not a target. */
export interface Target {
  readonly label: string;
  readonly value: number;
  readonly atLeast?: number;
  readonly atMost?: number;
}

export interface RowResult {
  readonly name: string;
  readonly title: string;
  readonly series: Series[];
  readonly targets: (Target & { met: boolean | undefined })[];
  readonly error?: string;
}

export function isMet({ value, atLeast, atMost }: Target): boolean | undefined {
  if (atLeast === undefined && atMost === undefined) return undefined;
  return value >= (atLeast ?? -Infinity) && value <= (atMost ?? Infinity);
}

/** One row's figures, a sample per round. A series that did not run has NaN for every figure. */
export class Samples {
  readonly #series = new Map<string, Map<Metric, number[]>>();

  add(name: string, figures: Partial<Record<Metric, number>>): void {
    const metrics = this.#series.get(name) ?? new Map<Metric, number[]>();
    this.#series.set(name, metrics);
    for (const [metric, value] of Object.entries(figures) as [Metric, number][]) {
      metrics.set(metric, [...(metrics.get(metric) ?? []), value]);
    }
  }

  median(name: string, metric: Metric): number {
    return this.#summary(name, metric).median;
  }

  max(name: string, metric: Metric): number {
    return this.#summary(name, metric).max;
  }

  ratio(name: string, other: string, metric: Metric): number {
    return this.median(name, metric) / this.median(other, metric);
  }

  series(): Series[] {
    return [...this.#series].map(([name, metrics]) => ({
      name,
      metrics: Object.fromEntries([...metrics.keys()].map((metric) => [metric, this.#summary(name, metric)])),
    }));
  }

  #summary(name: string, metric: Metric): Summary {
    const samples = this.#series.get(name)?.get(metric) ?? [];
    const sorted = samples.toSorted((one, other) => one - other);
    const nth = (index: number) => sorted[index] ?? Number.NaN;
    const middle = (sorted.length - 1) / 2;
    const median = (nth(Math.floor(middle)) + nth(Math.ceil(middle))) / 2;
    return { median, min: nth(0), max: nth(sorted.length - 1), samples };
  }
}
