import type { JournalRecord } from '../format/record.js';
import type { Origin } from './origin.js';
import { type Reading, readRecords, recordsOf } from './reading.js';
import { realign } from './realign.js';
import { NO_ROW } from './rows.js';
import type { Segment } from './segment.js';

export interface BatchLimits {
  perSlot: number;
  records: number;
  bytes: number;
}

interface Batch {
  origin: Origin;
  slot: number;
  readings: Reading[];
}

/** Keeps unacknowledged records out. */
type LastSeq = (origin: Origin) => number;

function chooseBatches(origins: Origin[], slots: number[], limits: BatchLimits, lastSeqOf: LastSeq): Batch[] {
  const batches: Batch[] = [];
  let records = 0;
  let bytes = 0;
  for (const slot of slots) {
    const origin = origins.find(({ index }) => index.slots.has(slot));
    if (!origin) continue;
    const { index } = origin;
    const lastSeq = lastSeqOf(origin);
    const readings: Reading[] = [];
    for (let row = index.slots.get(slot)?.first ?? NO_ROW; row !== NO_ROW; row = index.next(row)) {
      const reading = origin.locate(row);
      if (reading.seq > lastSeq) break;
      if (records > 0 && (records >= limits.records || bytes + reading.length > limits.bytes)) return batches;
      if (readings.push(reading) === 1) batches.push({ origin, slot, readings });
      records++;
      bytes += reading.length;
      if (readings.length >= limits.perSlot) break;
    }
  }
  return batches;
}

/** The readings up to the first for which `isEnd` holds. */
function leading(readings: Reading[], isEnd: (reading: Reading) => unknown): Reading[] {
  const end = readings.findIndex(isEnd);
  return end < 0 ? readings : readings.slice(0, end);
}

/** Left in the index, damaged records would hold up their slot for ever. */
async function setAsideDamaged({ origin, slot, readings }: Batch): Promise<void> {
  const segment = readings[0]?.source as Segment;
  if (!origin.segments.includes(segment)) return;
  await realign(origin, segment);
  // They may only have moved, and then the next reading finds them.
  if (segment.places !== readings[0]?.places) return;
  const damaged = leading(readings, ({ damage, source }) => !damage || source !== segment);
  const lines = damaged.map(({ damage }) => damage as Buffer);
  await origin.setAside(segment.path, lines.length, lines);
  origin.drop(slot, damaged.at(-1)?.seq ?? 0);
  segment.distrust();
}

/** For each slot in turn, its oldest records, from its first origin only. */
export async function readBatches(
  origins: Origin[],
  slots: number[],
  limits: BatchLimits,
  lastSeqOf: LastSeq,
): Promise<JournalRecord[][]> {
  for (;;) {
    const chosen = chooseBatches(origins, slots, limits, lastSeqOf);
    await readRecords(chosen.flatMap(({ readings }) => readings));
    const blocked = chosen.filter(({ readings }) => readings[0]?.damage);
    if (blocked.length === 0) return chosen.map(({ readings }) => recordsOf(leading(readings, ({ damage }) => damage)));
    for (const batch of blocked) await setAsideDamaged(batch);
  }
}
