import fs from 'node:fs';
import { forEachSliced } from '../../pacer.js';
import { type Body, decodeLine } from '../format/line.js';
import { decodeRecord, type JournalRecord } from '../format/record.js';
import type { Origin } from './origin.js';
import type { Entry } from './record-index.js';
import type { Segment } from './segment.js';

const scratch = Buffer.allocUnsafeSlow(128 * 1024);
/** Copying this much costs about as much as one more system call. */
const MAX_GAP_BYTES = 8 * 1024;

/** A record to read, as it lay when it was asked for. Compaction may move the entry, but not this. */
export class Reading {
  readonly origin: Origin;
  readonly entry: Entry;
  readonly place: Segment | Body | undefined;
  readonly offset: number;
  readonly length: number;
  /** Stays undefined if the record turns out to be damaged. */
  record: JournalRecord | undefined;

  constructor(origin: Origin, entry: Entry) {
    this.origin = origin;
    this.entry = entry;
    this.place = entry.place;
    this.offset = entry.offset;
    this.length = entry.length;
  }
}

interface Damage {
  origin: Origin;
  pieces: Buffer[];
}

/** Records that lie close enough together in one segment to be fetched by one read. */
interface Span {
  segment: Segment;
  start: number;
  end: number;
  readings: Reading[];
}

function addSpans(spans: Span[], segment: Segment, readings: Reading[]): void {
  let span: Span | undefined;
  for (const reading of readings.sort((left, right) => left.offset - right.offset)) {
    const end = reading.offset + reading.length;
    if (span && reading.offset - span.end <= MAX_GAP_BYTES && end - span.start <= scratch.length) {
      span.end = end;
      span.readings.push(reading);
    } else {
      span = { segment, start: reading.offset, end, readings: [reading] };
      spans.push(span);
    }
  }
}

function readSpan({ segment, start, end, readings }: Span, damage: Map<Segment, Damage>): void {
  const buffer = end - start > scratch.length ? Buffer.allocUnsafe(end - start) : scratch;
  let filled = 0;
  while (start + filled < end) {
    // A read from the page cache takes a fraction of the time of a trip through the thread pool.
    const count = fs.readSync(segment.fd, buffer, filled, end - start - filled, start + filled);
    if (count === 0) break;
    filled += count;
  }
  for (const reading of readings) {
    const { origin, entry } = reading;
    const from = reading.offset - start;
    const to = Math.min(from + reading.length, filled);
    const record = decodeRecord(decodeLine(buffer, from, to));
    if (record?.seq === entry.seq && record.origin === origin.id) {
      reading.record = record;
    } else if (entry.place !== undefined) {
      // Left in the index, it would hold up its slot for ever.
      origin.backlog.remove(entry);
      const found = damage.get(segment) ?? { origin, pieces: [] };
      found.pieces.push(Buffer.from(buffer.subarray(from, to)));
      damage.set(segment, found);
    }
  }
}

function readUnwritten(reading: Reading): void {
  if (typeof reading.place === 'string') reading.record = decodeRecord(JSON.parse(`{${reading.place}`));
}

/** Fills in each reading's record. Call it in the same synchronous step that made the readings. */
export async function readRecords(readings: Reading[]): Promise<void> {
  const bySegment = new Map<Segment, Reading[]>();
  const unwritten: Reading[] = [];
  for (const reading of readings) {
    const { place } = reading;
    if (typeof place !== 'object') unwritten.push(reading);
    else if (!bySegment.get(place)?.push(reading)) bySegment.set(place, [reading]);
  }
  for (const segment of bySegment.keys()) segment.retain();
  const damage = new Map<Segment, Damage>();
  try {
    const spans: Span[] = [];
    await forEachSliced([...bySegment], ([segment, inSegment]) => addSpans(spans, segment, inSegment));
    await forEachSliced(spans, (span) => readSpan(span, damage));
    await forEachSliced(unwritten, readUnwritten);
  } finally {
    for (const [segment, { origin, pieces }] of damage) {
      await origin.setAside(segment.path, pieces);
      segment.distrust();
    }
    await Promise.all([...bySegment.keys()].map((segment) => segment.release()));
  }
}

export function recordsOf(readings: Reading[]): JournalRecord[] {
  const records: JournalRecord[] = [];
  for (const { record } of readings) if (record) records.push(record);
  return records;
}

export interface BatchLimits {
  perSlot: number;
  records: number;
  bytes: number;
}

/** Picks each slot's oldest records, from its first origin only. `lastSeqOf` keeps unacknowledged ones out. */
export function chooseBatches(
  origins: Origin[],
  slots: number[],
  limits: BatchLimits,
  lastSeqOf: (origin: Origin) => number,
): Reading[][] {
  const batches: Reading[][] = [];
  let records = 0;
  let bytes = 0;
  for (const slot of slots) {
    const origin = origins.find(({ backlog }) => backlog.slots.has(slot));
    const queue = origin?.backlog.slots.get(slot);
    if (!origin || !queue) continue;
    const lastSeq = lastSeqOf(origin);
    const batch: Reading[] = [];
    for (let entry = queue.first; entry && entry.seq <= lastSeq; entry = queue.get(batch.length)) {
      if (records > 0 && (records >= limits.records || bytes + entry.length > limits.bytes)) return batches;
      if (batch.push(new Reading(origin, entry)) === 1) batches.push(batch);
      records++;
      bytes += entry.length;
      if (batch.length >= limits.perSlot) break;
    }
  }
  return batches;
}
