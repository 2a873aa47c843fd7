import type { Call } from './history.js';

/** In ms. Far above any wait that the client chooses, even with the app paused meanwhile on a busy machine. */
export const HANG_LIMIT = 20_000;

export type ViolationKind =
  | 'lost'
  | 'doubled'
  | 'reordered'
  | 'overwritten'
  | 'wrong-ttl'
  | 'rejected-but-applied'
  | 'torn-transaction'
  | 'invented'
  | 'hung'
  | 'error'
  | 'unhandled'
  | 'discarded'
  | 'pending'
  | 'crashed';

export interface Violation {
  kind: ViolationKind;
  message: string;
  /** The calls concerned. */
  tokens: string[];
}

export function formatTime(time: number): string {
  return new Date(time).toISOString().slice(11, 23);
}

const OUTCOMES = { redis: 'acknowledged by Redis', journal: 'acknowledged by the journal', rejected: 'rejected' };

export function describeCall({
  kind,
  token,
  key,
  slot,
  incarnation,
  calledAt,
  settledAt,
  outcome,
  error,
}: Call): string {
  const { app, number, dedupe } = incarnation;
  const end =
    outcome === 'open'
      ? `open when the app ended at ${formatTime(incarnation.endedAt)}`
      : `${OUTCOMES[outcome]}${error ? ` with ${error.code}` : ''} at ${formatTime(settledAt ?? 0)}`;
  const caller = `app-${app}-${number}${dedupe ? ', dedupe' : ''}`;
  return `${kind} ${token} on ${key} (slot ${slot}, ${caller}, called at ${formatTime(calledAt)}, ${end})`;
}

export function violationBy(kind: ViolationKind, call: Call, problem: string, other?: Call): Violation {
  const message = `${describeCall(call)} ${problem}${other ? ` ${describeCall(other)}` : ''}`;
  return { kind, message, tokens: other ? [call.token, other.token] : [call.token] };
}
