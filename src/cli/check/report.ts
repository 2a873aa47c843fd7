import type { Stats } from '../../client/reporting/stats.js';
import { count } from '../output.js';
import type { Findings } from './ledger.js';
import type { Traffic } from './traffic.js';

/** The end of a check, as `--json` prints it. */
export interface Report {
  verdict: 'consistent' | 'inconsistent' | 'undecided';
  /** Why it is undecided. */
  reason?: string;
  /** From the independent read. Absent when it is undecided. */
  findings?: Findings;
  seconds: number;
  reads: number;
  /** Those that were acknowledged. */
  writes: number;
  /** Writes that went through the journal. */
  replayed: number;
  /** Failed calls, by code. */
  errors: Record<string, number>;
  prefix: string;
  /** Keys under the prefix that may still exist. */
  keysLeft: number;
}

const COLUMNS = ['seconds', 'reads', 'writes', 'errors', 'lost', 'doubled', 'pending', 'slots out'];

function formatRow(cells: (string | number)[]): string {
  return cells.map((cell) => cell.toLocaleString('en-US').padStart(10)).join('');
}

export const HEADING = formatRow(COLUMNS);

/** The totals so far. */
export function formatProgress(seconds: number, traffic: Traffic, { pending, slots }: Stats): string {
  const { reads, writes, errors, findings } = traffic;
  const failed = Object.values(errors).reduce((sum, amount) => sum + amount, 0);
  const out = slots.degraded + slots.resyncing;
  return formatRow([seconds, reads, writes, failed, findings.lost, findings.doubled, pending.writes, out]);
}

export function formatReport({
  verdict,
  reason,
  findings,
  writes,
  replayed,
  errors,
  prefix,
  keysLeft,
}: Report): string[] {
  const lines = [
    `${count(writes, 'write')} acknowledged, ${replayed.toLocaleString('en-US')} replayed from the journal.`,
  ];
  for (const [code, amount] of Object.entries(errors)) lines.push(`${count(amount, 'call')} failed with ${code}.`);
  if (keysLeft > 0) lines.push(`Up to ${count(keysLeft, 'key')} left in Redis, matching ${prefix}*`);
  if (!findings) return [...lines, `No verdict: ${reason}`];
  if (findings.lost > 0) {
    lines.push('Redis itself loses writes when it evicts keys, or a master fails before they are replicated or saved.');
  }
  const figures = Object.entries(findings).map(([name, amount]) => `${amount.toLocaleString('en-US')} ${name}`);
  return [...lines, `${verdict === 'consistent' ? 'Consistent' : 'Inconsistent'}: ${figures.join(', ')}.`];
}
