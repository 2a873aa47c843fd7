import { readAt } from '../disk.js';
import { Drops } from './drops.js';
import type { JournalFolder } from './layout.js';
import { NEWLINE } from './line.js';
import { type Chunk, MAX_LINE_BYTES, readChunks, splitLines } from './line-reader.js';
import { decodeRecord, type JournalRecord } from './record.js';
import { closeSegmentFiles, openSegmentFiles } from './scan.js';
import { readSummary } from './summary.js';
import type { OpenFile } from './text.js';

/** What a journal holds, as far as can be told without reading it. It may count too much, and never too little. */
export class Estimate {
  /** How many records each slot has. */
  readonly slots = new Map<number, number>();
  writes = 0;
  bytes = 0;

  add(slot: number, writes: number, bytes: number): void {
    this.slots.set(slot, (this.slots.get(slot) ?? 0) + writes);
    this.writes += writes;
    this.bytes += bytes;
  }
}

const SKIM_BYTES = 1024 * 1024;
const BEFORE_SLOT = ',"slot":';
const COLON = 58;
const COMMA = 44;

/** Visits the records of a segment by the start of their lines, which is far faster than checking and parsing them. */
async function skimSegment(origin: string, file: OpenFile, visit: (slot: number, seq: number, bytes: number) => void) {
  const seqOffset = `{"crc":"00000000","type":"record","origin":"${origin}","seq":`.length;
  let at = 0;
  /** Reads the number between the colon before `start` and the next comma. NaN if there is none. */
  const numberAt = (bytes: Buffer, start: number): number => {
    let number = bytes[start - 1] === COLON ? 0 : Number.NaN;
    for (at = start; (bytes[at] as number) >= 48 && (bytes[at] as number) <= 57; at++) {
      number = number * 10 + (bytes[at] as number) - 48;
    }
    return bytes[at] === COMMA ? number : Number.NaN;
  };
  const skimChunk = (chunk: Chunk): void => {
    const { bytes } = chunk;
    for (let start = 0; start < bytes.length; ) {
      const newline = bytes.indexOf(NEWLINE, start);
      const end = newline < 0 ? bytes.length : newline;
      const seq = numberAt(bytes, start + seqOffset);
      const slot = numberAt(bytes, at + BEFORE_SLOT.length);
      if (seq >= 0 && slot >= 0 && at < newline) {
        visit(slot, seq, end + 1 - start);
      } else {
        for (const line of splitLines({ ...chunk, bytes: bytes.subarray(start, end) })) {
          const record = decodeRecord(line.fields);
          if (record) visit(record.slot, record.seq, line.bytes.length + 1);
        }
      }
      start = end + 1;
    }
  };
  for await (const chunk of readChunks(file, SKIM_BYTES)) if (!chunk.damage) skimChunk(chunk);
}

export interface OpenOrigin {
  id: string;
  folder: string;
  /** Oldest first. */
  segments: OpenFile[];
  drops: Drops;
}

/** Adds what the origin's summary lists, and what its segments have gained since. */
export async function skimOrigin(estimate: Estimate, { id, folder, segments, drops }: OpenOrigin): Promise<void> {
  const { through, bytes, slots } = await readSummary(folder);
  const bytesEach = bytes / slots.reduce((total, [, , count]) => total + count, 0);
  for (const [slot, lastSeq, count] of slots) {
    if (lastSeq > drops.droppedThrough(slot)) estimate.add(slot, count, Math.round(count * bytesEach));
  }
  let reachedSummary = false;
  for (const segment of segments.toReversed()) {
    await skimSegment(id, segment, (slot, seq, length) => {
      if (seq <= through) reachedSummary = true;
      else if (!drops.covers(slot, seq)) estimate.add(slot, 1, length);
    });
    if (reachedSummary) return;
  }
}

export async function skimFamily(family: JournalFolder[]): Promise<Estimate> {
  const estimate = new Estimate();
  for (const { id, path } of family) {
    const drops = new Drops(path);
    await drops.load();
    const files = await openSegmentFiles(path);
    await skimOrigin(estimate, { id, folder: path, segments: files, drops }).finally(() => closeSegmentFiles(files));
  }
  return estimate;
}

/** The last sound record of an origin's segments, read from their end. */
export async function lastRecord(segments: (OpenFile & { size: number })[]): Promise<JournalRecord | undefined> {
  for (const { fd, size } of segments.toReversed()) {
    for (let length = 4096, offset = size; offset > 0 && length <= MAX_LINE_BYTES / 2; length *= 4) {
      offset = Math.max(size - length, 0);
      const lines = splitLines({ bytes: await readAt(fd, offset, size - offset), offset, unfinished: false });
      const record = lines.map(({ fields }) => decodeRecord(fields)).findLast(Boolean);
      if (record) return record;
    }
  }
  return undefined;
}
