import { shiftOperation, shiftSnapshot } from '../../commands/operation.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { now, wallClockShift } from '../../time/clock.js';

/**
 * Puts a dead process's records on our clock. Each process keeps time on a clock that ignores changes to the system's,
 * and a record's `shift` says how far the two differed.
 */
export class AdoptedTimes {
  /** By origin: our own shift when we adopted it, and how far its times were ahead of ours even so. */
  readonly #origins = new Map<string, { shift: number; ahead: number }>();

  /** If the system's time was set back between two processes, the first one's writes must still count as older. */
  adopt({ origin, at, shift: theirs = 0 }: JournalRecord): void {
    if (this.#origins.has(origin)) return;
    const shift = wallClockShift();
    this.#origins.set(origin, { shift, ahead: Math.max(at + theirs - shift - now(), 0) });
  }

  onOurClock(record: JournalRecord): JournalRecord {
    const adopted = this.#origins.get(record.origin);
    const offset = adopted ? (record.shift ?? 0) - adopted.shift - adopted.ahead : 0;
    if (offset === 0) return record;
    return {
      ...record,
      at: record.at + offset,
      shift: adopted?.shift,
      operations: record.operations.map((operation) => shiftOperation(operation, offset)),
      bases: record.bases?.map((base) => shiftSnapshot(base, offset)),
    };
  }
}
