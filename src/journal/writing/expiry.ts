import { now, wallClock } from '../../clock.js';
import { forEachSliced } from '../../pacer.js';
import { nextTurn } from '../../timers.js';
import { encodeLines } from '../format/line.js';
import { encodeRecord, firstValueDeadline, type JournalRecord, valueDeadline } from '../format/record.js';
import type { Origin } from '../store/origin.js';
import { Reading, readRecords } from '../store/reading.js';
import type { Entry } from '../store/record-index.js';
import type { Segment } from '../store/segment.js';
import { compact, type Revision } from './compaction.js';

/** How much each sweep may spend, on average, on segments where there is little to gain. */
const ALLOWANCE_BYTES = 1024 * 1024;

export type ExpiryJudge = (record: JournalRecord, index: number) => boolean;

/** Frees the values of expired writes, without rewriting a large file at every sweep for the sake of a few bytes. */
export class Expiry {
  readonly #isExpired: ExpiryJudge;
  readonly #isStopped: () => boolean;
  #sweeps = 0;
  #allowance = 0;

  constructor(isExpired: ExpiryJudge, isStopped: () => boolean) {
    this.#isExpired = isExpired;
    this.#isStopped = isStopped;
  }

  async sweep(origins: Origin[]): Promise<void> {
    const time = Math.max(now(), wallClock());
    this.#sweeps++;
    this.#allowance = Math.min(this.#allowance + ALLOWANCE_BYTES, ALLOWANCE_BYTES);
    const due = origins
      .flatMap((origin) => origin.segments.map((segment) => ({ origin, segment })))
      .filter(({ segment }) => segment.firstDeadline <= time)
      .sort((left, right) => left.segment.checkedInSweep - right.segment.checkedInSweep);
    for (const { origin, segment } of due) {
      if (this.#isStopped()) return;
      if (segment.checkedInSweep > 0 && this.#allowance <= 0) continue;
      const entries = await overdueEntries(segment, time);
      if (entries.length === 0) continue;
      const bytes = entries.reduce((total, entry) => total + entry.length, 0);
      if (segment.checkedInSweep > 0 || bytes < segment.size / 4) {
        if (this.#allowance <= 0) continue;
        this.#allowance -= segment.size;
      }
      const revisions = await this.#revise(origin, entries);
      if (revisions.size > 0) await compact(origin, [segment], revisions);
      else segment.checkedInSweep = this.#sweeps;
    }
  }

  async #revise(origin: Origin, entries: Entry[]): Promise<Map<Entry, Revision>> {
    const readings = entries.map((entry) => new Reading(origin, entry));
    await readRecords(readings);
    const revisions = new Map<Entry, Revision>();
    await forEachSliced(readings, ({ entry, record }) => {
      if (!record) return;
      const expired = record.operations.filter(
        (operation, index) => valueDeadline(operation) !== undefined && this.#isExpired(record, index),
      );
      if (expired.length === 0) return;
      for (const operation of expired) operation.args[0] = '';
      const line = encodeLines([encodeRecord(record, record.origin, record.seq)]);
      revisions.set(entry, { line, deadline: firstValueDeadline(record) });
    });
    return revisions;
  }
}

/** Also brings the segment's first deadline up to date, which drops leave too early. */
async function overdueEntries(segment: Segment, time: number): Promise<Entry[]> {
  await nextTurn();
  const overdue: Entry[] = [];
  segment.firstDeadline = Number.POSITIVE_INFINITY;
  for (const entry of segment.entries) {
    if (entry.place !== segment || entry.deadline === undefined) continue;
    segment.firstDeadline = Math.min(segment.firstDeadline, entry.deadline);
    if (entry.deadline <= time) overdue.push(entry);
  }
  return overdue;
}
