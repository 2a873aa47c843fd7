import { openSync, readFileSync, writeSync } from 'node:fs';
import type { SlotRange } from '../../src/index.js';
import { type Plan, planOf } from './workload.js';

/** One line of a history file, after its time. */
export type Entry =
  | [type: 'calls', first: number, count: number]
  | [type: 'redis' | 'journal', indexes: number[]]
  | [type: 'taken over', index: number]
  | [type: 'rejected', index: number, code: string, message: string]
  | [type: 'opened', inherited: number[], elsewhere: number[]]
  | [type: 'recovered', twin: boolean, slots: SlotRange[]]
  | [type: 'event', name: string, detail: unknown]
  | [type: 'failure', kind: 'unhandled' | 'discarded' | 'pending', message: string];

/** One run of an app, from its start to its death. */
export interface Incarnation {
  app: number;
  /** Counts the app's runs from 0. */
  number: number;
  pid: number;
  dedupe: boolean;
  endedAt: number;
  /** The processes whose journals it adopted at its start. */
  inherited: number[];
  /** The processes whose journals someone else held when it made its first call. */
  elsewhere: number[];
  /** When slots came back to Redis, for the client or for its duplicate. */
  recoveries: { at: number; twin: boolean; slots: SlotRange[] }[];
  failures: { kind: 'unhandled' | 'discarded' | 'pending' | 'crashed' | 'hung'; message: string }[];
}

export interface Call extends Plan {
  incarnation: Incarnation;
  index: number;
  calledAt: number;
  settledAt: number | undefined;
  /** `redis` and `journal` say who acknowledged it. `open`: the app died first. */
  outcome: 'redis' | 'journal' | 'rejected' | 'open';
  /** With `'dedupe'`: it was made on a healthy slot, so Redis may have run it before the journal acknowledged it. */
  takenOver?: boolean;
  error: { code: string; message: string } | undefined;
}

export function isAcknowledged({ outcome }: Call): boolean {
  return outcome === 'redis' || outcome === 'journal';
}

/** Writes straight to the kernel, which keeps the lines through a SIGKILL. */
export class HistoryWriter {
  readonly #file: number;
  readonly #acknowledged = { redis: [] as number[], journal: [] as number[] };
  #due = false;

  constructor(path: string) {
    this.#file = openSync(path, 'a');
  }

  /** Returns the time on the line. */
  write(...entry: Entry): number {
    const time = Date.now();
    writeSync(this.#file, `${JSON.stringify([time, ...entry])}\n`);
    return time;
  }

  /** On file before the event loop goes on, in one line with the others of the moment. */
  acknowledge(index: number, by: 'redis' | 'journal'): void {
    this.#acknowledged[by].push(index);
    if (!this.#due) process.nextTick(() => this.#flush());
    this.#due = true;
  }

  #flush(): void {
    this.#due = false;
    for (const by of ['journal', 'redis'] as const) {
      if (this.#acknowledged[by].length > 0) this.write(by, this.#acknowledged[by].splice(0));
    }
  }
}

/** A last line without its line feed was cut short by the kill. */
function readLines(path: string): string[] {
  return readFileSync(path, 'utf8').split('\n').slice(0, -1);
}

/** The number after that of the file's last call, or 0 if it has none. */
export function nextIndex(path: string): number {
  const line = readLines(path).findLast((text) => /^\[\d+,"calls"/.test(text));
  const [, , first = 0, count = 0] = JSON.parse(line ?? '[]') as number[];
  return first + count;
}

/** Returns the calls in order, and completes `incarnation` with what it said of itself. */
export function readHistory(path: string, incarnation: Incarnation): Call[] {
  const calls: Call[] = [];
  const settle = (index: number, time: number, outcome: Call['outcome'], error?: Call['error']): void => {
    Object.assign(calls[index - (calls[0] as Call).index] as Call, { settledAt: time, outcome, error });
  };
  for (const line of readLines(path)) {
    const [time, ...entry] = JSON.parse(line) as [number, ...Entry];
    if (entry[0] === 'calls') {
      for (let index = entry[1]; index < entry[1] + entry[2]; index++) calls.push(openCall(incarnation, index, time));
    } else if (entry[0] === 'redis' || entry[0] === 'journal') {
      for (const index of entry[1]) settle(index, time, entry[0]);
    } else if (entry[0] === 'taken over') {
      (calls[entry[1] - (calls[0] as Call).index] as Call).takenOver = true;
    } else if (entry[0] === 'rejected') {
      settle(entry[1], time, 'rejected', { code: entry[2], message: entry[3] });
    } else if (entry[0] === 'opened') {
      [, incarnation.inherited, incarnation.elsewhere] = entry;
    } else if (entry[0] === 'recovered') {
      incarnation.recoveries.push({ at: time, twin: entry[1], slots: entry[2] });
    } else if (entry[0] === 'failure') {
      incarnation.failures.push({ kind: entry[1], message: entry[2] });
    }
  }
  return calls;
}

export function openCall(incarnation: Incarnation, index: number, calledAt: number): Call {
  const { kind, slot, key, token, position, twin } = planOf(incarnation.app, index, calledAt);
  return {
    kind,
    slot,
    key,
    token,
    position,
    twin,
    incarnation,
    index,
    calledAt,
    settledAt: undefined,
    outcome: 'open',
    error: undefined,
  };
}
