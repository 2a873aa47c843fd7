import type { AppendOnlyFile, Step } from './append-only.js';
import type { Call } from './history.js';
import type { Timeline } from './timeline.js';
import { formatTime } from './violation.js';

/** A step that a node ran and its successor may never have received. */
interface Orphan {
  port: number;
  step: Step;
  /** The steps that the node ran last, this one included. */
  tail: Step[];
}

/** What the servers' own files say of each write. */
export class Evidence {
  /** Transactions of which a node ran one part in a step without the other. */
  readonly torn = new Set<Call>();
  readonly #executed = new Set<Call>();
  readonly #orphans = new Map<Call, Orphan[]>();
  readonly #timeline: Timeline;

  /** `survivors` are writes that ran only once and are in the final data. */
  constructor(files: AppendOnlyFile[], timeline: Timeline, calls: Map<string, Call>, survivors: Set<Call>) {
    this.#timeline = timeline;
    for (const { port, replaced, steps } of files) {
      const tail: Step[] = [];
      for (const step of steps()) {
        const ran = step.tokens.flatMap((token) => calls.get(token) ?? []);
        for (const [index, call] of ran.entries()) {
          this.#executed.add(call);
          if (call.kind === 'transaction' && ran[index - 1] !== call && ran[index + 1] !== call) this.torn.add(call);
        }
        // Replication passes on a prefix, so nothing that ran before a survivor was lost with this node.
        if (ran.some((call) => survivors.has(call))) tail.length = 0;
        else if (replaced) tail.push(step);
      }
      for (const step of tail) {
        for (const call of step.tokens.flatMap((token) => calls.get(token) ?? [])) {
          this.#orphans.set(call, [...(this.#orphans.get(call) ?? []), { port, step, tail }]);
        }
      }
    }
  }

  /** Whether any node ever ran the write. */
  ran(call: Call): boolean {
    return this.#executed.has(call);
  }

  /**
   * Whether Redis took the write and then lost it in a failover, through no fault of the client. The client answers
   * for a journaled write until it has replayed it to the rightful master and any replica there has it too.
   */
  lostByRedis(call: Call): boolean {
    return (this.#orphans.get(call) ?? []).some(({ port, step, tail }) => {
      if (!this.#timeline.wasDeposedAfter(port, call.calledAt)) return false;
      if (call.outcome === 'redis') return true;
      // A deduplicated write that had run already is skipped by the batch that comes after it.
      const batch = tail.slice(tail.indexOf(step)).find((later) => later.replayedAt && later.mark === step.mark);
      return batch?.replayedAt !== undefined && this.#timeline.ledAlone(port, batch.replayedAt);
    });
  }
}

/** For each token, every place where a node ran it. */
export function trace(files: AppendOnlyFile[], tokens: string[]): Map<string, string[]> {
  const places = new Map(tokens.map((token) => [token, [] as string[]]));
  for (const { port, name, replaced, steps } of tokens.length > 0 ? files : []) {
    let position = 0;
    for (const { tokens: ran, replayedAt } of steps()) {
      position++;
      for (const token of new Set(ran)) {
        const how = replayedAt ? `replayed at ${formatTime(replayedAt)}` : 'sent directly';
        places.get(token)?.push(`${token} ${how}: step ${position} of ${port}/${name}${replaced ? ' (replaced)' : ''}`);
      }
    }
  }
  return places;
}
