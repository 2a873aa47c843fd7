import { trace } from './evidence.js';
import { type Call, isAcknowledged } from './history.js';
import type { Facts, Judgement } from './judge.js';
import type { Violation } from './violation.js';

const EXAMPLES_PER_KIND = 5;

export interface Summary {
  seed: number;
  /** From the first fault's start to the last one's end. */
  seconds: number;
  faults: { total: number; byKind: Record<string, number> };
  writes: {
    acknowledged: number;
    /** Of those acknowledged. */
    journaled: number;
    /** Of those acknowledged, by who acknowledged them. */
    lostByRedis: Record<string, number>;
    /** By error code, with those of apps that use `inDoubt: 'dedupe'` apart. */
    rejected: Record<string, number>;
    openAtKill: number;
  };
  reads: number;
  /** In ms. */
  slowestCall: number;
  violations: { total: number; byKind: Record<string, number>; examples: (Violation & { evidence: string[] })[] };
  /** The folder with the histories, journals and server files, if it was kept. */
  artefacts?: string;
}

function tally(names: string[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const name of names) counts[name] = (counts[name] ?? 0) + 1;
  return counts;
}

function summarizeViolations({ files }: Facts, violations: Violation[]): Summary['violations'] {
  const byKind = tally(violations.map(({ kind }) => kind));
  const chosen = Object.keys(byKind).flatMap((name) => {
    const ofKind = violations.filter(({ kind }) => kind === name);
    // Neighbours tend to share a cause.
    return ofKind.filter((_, index) => index % Math.ceil(ofKind.length / EXAMPLES_PER_KIND) === 0);
  });
  const places = trace(
    files,
    chosen.flatMap(({ tokens }) => tokens),
  );
  const examples = chosen.map((each) => ({
    ...each,
    evidence: each.tokens.flatMap((token) => places.get(token) ?? []),
  }));
  return { total: violations.length, byKind, examples };
}

export function summarize(
  run: { seed: number; seconds: number; faults: Record<string, number> },
  facts: Facts,
  { violations, lostByRedis }: Judgement,
): Summary {
  const writes = facts.calls.filter(({ kind }) => kind !== 'read');
  const codeOf = ({ error, incarnation }: Call) =>
    error ? `${error.code}${incarnation.dedupe ? ' (dedupe)' : ''}` : [];
  return {
    seed: run.seed,
    seconds: run.seconds,
    faults: { total: Object.values(run.faults).reduce((sum, count) => sum + count, 0), byKind: run.faults },
    writes: {
      acknowledged: writes.filter(isAcknowledged).length,
      journaled: writes.filter(({ outcome }) => outcome === 'journal').length,
      lostByRedis: tally(
        lostByRedis.map(({ outcome }) => (outcome === 'redis' ? 'sent directly' : 'replayed with no replica')),
      ),
      rejected: tally(writes.flatMap(codeOf)),
      openAtKill: writes.filter(({ outcome }) => outcome === 'open').length,
    },
    reads: facts.calls.length - writes.length,
    slowestCall: facts.calls.reduce(
      (most, { calledAt, settledAt = calledAt }) => Math.max(most, settledAt - calledAt),
      0,
    ),
    violations: summarizeViolations(facts, violations),
  };
}

export function formatSummary({
  seed,
  seconds,
  faults,
  writes,
  reads,
  slowestCall,
  violations,
  artefacts,
}: Summary): string {
  const row = (label: string, count: number) => `${label.padEnd(44)}${count.toLocaleString('en-US').padStart(12)}`;
  const group = (label: string, counts: Record<string, number>) => [
    row(
      label,
      Object.values(counts).reduce((sum, count) => sum + count, 0),
    ),
    ...Object.keys(counts)
      .sort()
      .map((name) => row(`  ${name}`, counts[name] ?? 0)),
  ];
  return [
    `Seed ${seed}, ${seconds} s`,
    ...group('Faults', faults.byKind),
    row('Acknowledged writes', writes.acknowledged),
    row('  by the journal', writes.journaled),
    ...group('Lost by Redis with a deposed master', writes.lostByRedis),
    ...group('Rejected writes', writes.rejected),
    row('Writes open when their app was killed', writes.openAtKill),
    row('Reads', reads),
    row('Slowest call, in ms', slowestCall),
    ...group('Violations', violations.byKind),
    ...violations.examples.map(({ kind, message, evidence }) => [`\n${kind}: ${message}`, ...evidence].join('\n    ')),
    '',
    violations.total === 0 ? 'PASS: the client lost, doubled, reordered, revived and hung nothing.' : 'FAIL',
    ...(artefacts ? [`Artefacts: ${artefacts}`] : []),
  ].join('\n');
}
