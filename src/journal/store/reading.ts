import fs from 'node:fs';
import { forEachSliced } from '../../time/pacer.js';
import { type Body, decodeLine } from '../format/line.js';
import { decodeRecord, type JournalRecord } from '../format/record.js';
import type { Places } from './places.js';
import type { Segment } from './segment.js';

const scratch = Buffer.allocUnsafeSlow(128 * 1024);
/** Copying this much costs about as much as one more system call. */
const MAX_GAP_BYTES = 8 * 1024;

/** A record to read, as it lay when it was asked for. Compaction may move the record, but not this. */
export interface Reading {
  readonly origin: string;
  readonly seq: number;
  /** Its segment, or its text if it is not written yet. */
  readonly source: Segment | Body;
  /** What the segment's places were. */
  readonly places: Places | undefined;
  readonly offset: number;
  readonly length: number;
  /** Stays undefined if the record turns out to be damaged. */
  record: JournalRecord | undefined;
  /** What stood in its place then. */
  damage: Buffer | undefined;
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
      span.end = Math.max(span.end, end);
      span.readings.push(reading);
    } else {
      span = { segment, start: reading.offset, end, readings: [reading] };
      spans.push(span);
    }
  }
}

function readSpan({ segment, start, end, readings }: Span): void {
  const buffer = end - start > scratch.length ? Buffer.allocUnsafe(end - start) : scratch;
  let filled = 0;
  while (start + filled < end) {
    // A read from the page cache takes a fraction of the time of a trip through the thread pool.
    const count = fs.readSync(segment.fd, buffer, filled, end - start - filled, start + filled);
    if (count === 0) break;
    filled += count;
  }
  for (const reading of readings) {
    const from = reading.offset - start;
    const to = Math.min(from + reading.length - 1, filled);
    const record = decodeRecord(decodeLine(buffer, from, to));
    if (record?.seq === reading.seq && record.origin === reading.origin) reading.record = record;
    else reading.damage = Buffer.from(buffer.subarray(from, to));
  }
}

function readUnwritten(reading: Reading): void {
  reading.record = decodeRecord(JSON.parse(`{${reading.source}`));
}

/** Fills in each reading's record. Call it in the same synchronous step that made the readings. */
export async function readRecords(readings: Reading[]): Promise<void> {
  const bySegment = new Map<Segment, Reading[]>();
  const unwritten: Reading[] = [];
  for (const reading of readings) {
    const { source } = reading;
    if (typeof source === 'string') unwritten.push(reading);
    else if (!bySegment.get(source)?.push(reading)) bySegment.set(source, [reading]);
  }
  for (const segment of bySegment.keys()) segment.retain();
  try {
    const spans: Span[] = [];
    await forEachSliced([...bySegment], ([segment, inSegment]) => addSpans(spans, segment, inSegment));
    await forEachSliced(spans, readSpan);
    await forEachSliced(unwritten, readUnwritten);
  } finally {
    await Promise.all([...bySegment.keys()].map((segment) => segment.release()));
  }
}

export function recordsOf(readings: Reading[]): JournalRecord[] {
  const records: JournalRecord[] = [];
  for (const { record } of readings) if (record) records.push(record);
  return records;
}
