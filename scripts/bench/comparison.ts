import type { RowResult, Series, Summary } from './results.js';
import { PEERS } from './throughput-rows.js';

/** This client against the fastest peer, in one row. */
export interface Comparison {
  readonly title: string;
  readonly ours: Series;
  readonly peer: Series;
  /** Of the medians. */
  readonly ratio: number;
  /** The least and the greatest ratio within one round. */
  readonly low: number;
  readonly high: number;
}

const speedOf = ({ metrics }: Series) => metrics.throughput as Summary;

export function comparisonsOf(results: RowResult[]): Comparison[] {
  return results.flatMap(({ title, series }) => {
    const timed = series.filter(({ metrics }) => metrics.throughput);
    const ours = timed.find(({ name }) => name === 'ours');
    const peers = timed.filter(({ name }) => PEERS.some((peer) => peer === name));
    // With one peer, the row is about something else.
    if (!ours || peers.length < 2) return [];
    const peer = peers.reduce((best, other) => (speedOf(other).median > speedOf(best).median ? other : best));
    const rounds = speedOf(ours).samples.map((sample, round) => sample / (speedOf(peer).samples[round] as number));
    const ratio = speedOf(ours).median / speedOf(peer).median;
    return [{ title, ours, peer, ratio, low: Math.min(...rounds), high: Math.max(...rounds) }];
  });
}
