import fs from 'node:fs';
import type { Entry } from './backlog.js';
import { type Body, decodeLine } from './line.js';
import type { Origin } from './origin.js';
import { decodeRecord, type JournalRecord } from './record.js';
import { forEachSliced } from './scheduling.js';
import type { Segment } from './segment.js';

const scratch = Buffer.allocUnsafeSlow(64 * 1024);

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

// A read from the page cache takes a fraction of the time of a trip through the thread pool.
function readBytes(segment: Segment, { offset, length }: Reading, buffer: Buffer): number {
  let filled = 0;
  while (filled < length) {
    const count = fs.readSync(segment.fd, buffer, filled, length - filled, offset + filled);
    if (count === 0) break;
    filled += count;
  }
  return filled;
}

function read(reading: Reading, damage: Map<Segment, Damage>): void {
  const { origin, entry, place, length } = reading;
  if (place === undefined) return;
  if (typeof place === 'string') {
    reading.record = decodeRecord(JSON.parse(`{${place}`));
    return;
  }
  const buffer = length > scratch.length ? Buffer.allocUnsafe(length) : scratch;
  const filled = readBytes(place, reading, buffer);
  const record = decodeRecord(decodeLine(buffer, 0, filled));
  if (record?.seq === entry.seq && record.origin === origin.id) {
    reading.record = record;
  } else if (entry.place !== undefined) {
    // Left in the index, it would hold up its slot for ever.
    origin.backlog.remove(entry);
    const found = damage.get(place) ?? { origin, pieces: [] };
    found.pieces.push(Buffer.from(buffer.subarray(0, filled)));
    damage.set(place, found);
  }
}

/** Fills in each reading's record. Call it in the same synchronous step that made the readings. */
export async function readRecords(readings: Reading[]): Promise<void> {
  const segments = new Set<Segment>();
  for (const { place } of readings) if (typeof place === 'object') segments.add(place);
  for (const segment of segments) segment.retain();
  const damage = new Map<Segment, Damage>();
  try {
    await forEachSliced(readings, (reading) => read(reading, damage));
  } finally {
    for (const [segment, { origin, pieces }] of damage) {
      await origin.setAside(segment.path, pieces);
      segment.distrust();
    }
    await Promise.all([...segments].map((segment) => segment.release()));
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
