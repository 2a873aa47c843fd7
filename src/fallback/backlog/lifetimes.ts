import type { Bytes } from '../../commands/bytes.js';
import { keysOf, movesValue, type Operation, type Snapshot } from '../../commands/operation.js';
import type { Draft, JournalRecord } from '../../journal/format/record.js';
import { DeadlineRuns, type SlotRuns } from './deadline-runs.js';
import type { Run } from './run-table.js';

/** How the life of the value that a write touched ends, as far as the pending writes tell. */
export interface End {
  /** Infinity when there is none, or none is known. */
  deadline: number;
  /** When a pending write chose it. Undefined if it was only learned, or depends on a condition. */
  setAt: number | undefined;
  /** When the first of the writes that led to it was made, if there were several or it came later. */
  since?: number;
}

/** The deadline of a run that only says that no later one reaches the writes before it. */
const BARRIER = Number.NaN;

/** Whether the operation does nothing but give its key a deadline, or take it away. */
export function isKeyExpiry({ name }: Operation): boolean {
  return name === 'pexpire' || name === 'persist';
}

export function isFieldExpiry({ name }: Operation): boolean {
  return name === 'hpexpire' || name === 'hpersist';
}

/** Whether the operation is a SET that decides its key's deadline. */
function setsDeadline({ name, args }: Operation): boolean {
  return name === 'set' && !args.includes('KEEPTTL', 1);
}

/** No key is spelt like this, since a key holds only bytes. */
function fieldSubject(operation: Operation): Bytes {
  return `${operation.key}\u0100${operation.args.at(isFieldExpiry(operation) ? -1 : 0)}`;
}

function allows(condition: Bytes, current: number, wanted: number): boolean {
  if (condition === 'NX' || condition === 'XX') return (current === Infinity) === (condition === 'NX');
  return condition === 'GT' ? wanted > current : wanted < current;
}

function endOfRun({ deadline, start, at, conditional }: Run): End {
  return { deadline, setAt: conditional ? undefined : at, since: start };
}

/**
 * The one place that says when a pending write's value expires. Replay, compaction and reads all ask it.
 *
 * A record's own deadline is not the answer. A session that was set for a minute and then touched is alive, and the
 * INCR that opened a window ended with it, though the PEXPIRE came later. So this looks ahead in the backlog.
 */
export class Lifetimes {
  readonly #slots = new DeadlineRuns();
  readonly #origins = new Map<string, number>();

  /** The memory that it takes outside the heap. */
  get bytes(): number {
    return this.#slots.bytes;
  }

  /** The records of each origin must be noted in order. */
  note(record: Draft, origin = ''): void {
    for (let index = 0; index < record.operations.length; index++) {
      const operation = record.operations[index] as Operation;
      const { key, args, deadline = Infinity, fieldDeadline = Infinity } = operation;
      if (isKeyExpiry(operation)) {
        this.#move(record, index, origin, key, deadline, args);
      } else if (isFieldExpiry(operation)) {
        this.#move(record, index, origin, fieldSubject(operation), fieldDeadline, args.slice(0, -3));
      } else if (operation.from !== undefined) {
        // SET XX needs the old value to be alive still when both are replayed.
        this.#move(record, index, origin, key, deadline, []);
      } else if (movesValue(operation) || operation.name === 'del' || operation.empties || setsDeadline(operation)) {
        this.#close(record, index, operation);
      }
    }
  }

  #move(record: Draft, index: number, from: string, subject: Bytes, deadline: number, conditions: Bytes[]): void {
    const { at } = record;
    if (!this.#origins.has(from)) this.#origins.set(from, this.#origins.size);
    const origin = this.#origins.get(from) as number;
    this.#runsOf(record.slot).update(subject, at, index, (before) => {
      if (before && !before.closed && before.deadline > at) {
        if (!conditions.every((condition) => allows(condition, before.deadline, deadline))) return undefined;
        Object.assign(before, { at, index, deadline, origin, conditional: before.conditional && !!conditions[0] });
        return undefined;
      }
      const conditional = conditions.length > 0 && record.operations[index]?.from === undefined;
      if (conditional && !conditions.every((condition) => allows(condition, Infinity, deadline))) return undefined;
      return { start: at, at, index, deadline, origin, conditional, closed: false };
    });
  }

  #close({ slot, at }: Draft, index: number, operation: Operation): void {
    const moves = movesValue(operation);
    const runs = moves ? this.#runsOf(slot) : this.#slots.get(slot);
    if (!runs) return;
    for (const key of keysOf(operation)) {
      runs.update(key, at, index, (before) => {
        if (before) before.closed = true;
        // The value lives on under another name, whatever becomes of this one.
        if (!moves || key !== operation.key) return undefined;
        return { start: at, at, index, deadline: BARRIER, origin: 0, conditional: false, closed: true };
      });
    }
  }

  #runsOf(slot: number): SlotRuns {
    return this.#slots.get(slot) ?? this.#slots.create(slot);
  }

  /** The run that decides the fate of a write, which knew of the deadline `known`. */
  #runOf(record: Draft, index: number, subject: Bytes, known: number | undefined): Run | undefined {
    const [before, after] = this.#slots.get(record.slot)?.around(subject, record.at, index) ?? [];
    const inherited = before && !before.closed && before.deadline > record.at ? before : undefined;
    const deadline = known ?? inherited?.deadline ?? Infinity;
    if (after && !Number.isNaN(after.deadline)) {
      const within = after.start <= record.at && after.at > record.at;
      if (within || (after.conditional ? deadline === Infinity : deadline > after.start)) return after;
      if (after.at === record.at && after.index === index) return after;
    }
    return inherited?.deadline === deadline ? inherited : undefined;
  }

  endOf(record: JournalRecord, index: number): End {
    const operation = record.operations[index] as Operation;
    const { key, deadline } = operation;
    const run = this.#runOf(record, index, key, setsDeadline(operation) ? (deadline ?? Infinity) : deadline);
    if (run && !this.#wasFreed(record, operation, run)) {
      // After a SET, a condition such as NX is no longer in doubt.
      return endOfRun(setsDeadline(operation) ? { ...run, conditional: false } : run);
    }
    const chooses = setsDeadline(operation) || (isKeyExpiry(operation) && operation.args.length === 0);
    return { deadline: deadline ?? Infinity, setAt: chooses ? record.at : undefined };
  }

  /** The same for the hash field that the operation counts in, or gives a deadline. */
  endOfField(record: Draft, index: number): End {
    const operation = record.operations[index] as Operation;
    const run = this.#runOf(record, index, fieldSubject(operation), operation.fieldDeadline);
    return run ? endOfRun(run) : { deadline: operation.fieldDeadline ?? Infinity, setAt: undefined };
  }

  /** The same for the value that a key had before the record. */
  endOfBase(record: Draft, { key, deadline = Infinity }: Snapshot): End {
    const run = this.#runOf(record, -1, key, deadline);
    return run ? endOfRun(run) : { deadline, setAt: undefined };
  }

  /** Compaction may empty the value of a SET once this has passed. */
  deadlineOf(record: JournalRecord, index: number): number {
    return this.endOf(record, index).deadline;
  }

  /** Compaction empties a value that has expired for all it knows, and another journal's renewal can turn up later. */
  #wasFreed({ origin }: JournalRecord, { name, args, deadline }: Operation, run: Run): boolean {
    return name === 'set' && args[0] === '' && deadline !== undefined && run.origin !== this.#origins.get(origin);
  }

  /** The operations as a read must redo them: a value that compaction has freed is gone, and not empty. */
  asRead(record: JournalRecord): Operation[] {
    return record.operations.map((operation, index) => {
      if (operation.args[0] !== '') return operation;
      const run = this.#runOf(record, index, operation.key, operation.deadline);
      return run && this.#wasFreed(record, operation, run) ? { name: 'del', key: operation.key, args: [] } : operation;
    });
  }

  forget(slot: number): void {
    this.#slots.delete(slot);
  }
}
