import { now, wallClock } from '../../time/clock.js';
import { forEachSliced } from '../../time/pacer.js';
import { nextTurn } from '../../time/timers.js';
import { decodeLine, encodeLines } from '../format/line.js';
import { decodeRecord, encodeRecord, firstValueDeadline, type JournalRecord, valueDeadline } from '../format/record.js';
import type { Origin } from '../store/origin.js';
import type { Segment } from '../store/segment.js';
import { compact, type PendingLine, pendingLines, type Revise } from './compaction.js';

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
      const bytes = await overdueBytes(origin, segment, time);
      if (bytes === 0) continue;
      if (segment.checkedInSweep > 0 || bytes < segment.size / 4) {
        if (this.#allowance <= 0) continue;
        this.#allowance -= segment.size;
      }
      const revise = (line: PendingLine) => this.#revise(line, time);
      if (await changesAny(pendingLines(origin, segment), revise)) await compact(origin, [segment], revise);
      else segment.checkedInSweep = this.#sweeps;
    }
  }

  #revise(line: PendingLine, time: number): PendingLine {
    const { row, bytes, deadline = Number.POSITIVE_INFINITY } = line;
    const record = deadline <= time ? decodeRecord(decodeLine(bytes, 0, bytes.length)) : undefined;
    const expired = record?.operations.filter(
      (operation, index) => valueDeadline(operation) !== undefined && this.#isExpired(record, index),
    );
    if (!record || !expired?.length) return line;
    // An empty value is how replay and reads know one that was freed.
    for (const operation of expired) operation.args[0] = '';
    const body = encodeRecord(record, record.origin, record.seq);
    return { row, bytes: encodeLines([body]), deadline: firstValueDeadline(record) };
  }
}

async function changesAny(chunks: AsyncIterable<PendingLine[]>, revise: Revise): Promise<boolean> {
  let changes = false;
  for await (const lines of chunks) {
    await forEachSliced(lines, (line) => {
      changes ||= revise(line) !== line;
    });
    if (changes) break;
  }
  return changes;
}

/** Also brings the segment's first deadline up to date, which drops leave too early. */
async function overdueBytes({ index }: Origin, segment: Segment, time: number): Promise<number> {
  await nextTurn();
  const { places } = segment;
  let bytes = 0;
  segment.firstDeadline = Number.POSITIVE_INFINITY;
  for (let place = 0; place < places.count; place++) {
    const deadline = places.deadline(place);
    if (deadline === Number.POSITIVE_INFINITY || !index.rows.has(places.row(place))) continue;
    segment.firstDeadline = Math.min(segment.firstDeadline, deadline);
    if (deadline <= time) bytes += places.length(place);
  }
  return bytes;
}
