import { readAt } from '../disk.js';
import { Drops } from './drops.js';
import type { JournalFolder } from './layout.js';
import { NEWLINE } from './line.js';
import { MAX_LINE_BYTES, readChunks, splitLines } from './lines.js';
import { decodeRecord, type JournalRecord } from './record.js';
import { closeSegmentFiles, openSegmentFiles } from './scan.js';
import type { OpenFile } from './text.js';

/** What a journal holds, as far as the start of each line tells. It may count too much, and never too little. */
export class Outline {
  /** How many records each slot has. */
  readonly slots = new Map<number, number>();
  writes = 0;
  bytes = 0;
}

const SKIM_BYTES = 1024 * 1024;
const BEFORE_SLOT = ',"slot":';
const COLON = 58;
const COMMA = 44;

/** Adds one origin's segments to the outline. It checks and parses nothing, which makes it far faster than a scan. */
export async function skimSegments(outline: Outline, origin: string, files: OpenFile[], drops: Drops): Promise<void> {
  const seqOffset = `{"crc":"00000000","type":"record","origin":"${origin}","seq":`.length;
  const note = (slot: number, seq: number, bytes: number): void => {
    if (drops.covers(slot, seq)) return;
    outline.slots.set(slot, (outline.slots.get(slot) ?? 0) + 1);
    outline.writes++;
    outline.bytes += bytes;
  };
  let at = 0;
  /** Reads the number between the colon before `start` and the next comma. NaN if there is none. */
  const numberAt = (bytes: Buffer, start: number): number => {
    let number = bytes[start - 1] === COLON ? 0 : Number.NaN;
    for (at = start; (bytes[at] as number) >= 48 && (bytes[at] as number) <= 57; at++) {
      number = number * 10 + (bytes[at] as number) - 48;
    }
    return bytes[at] === COMMA ? number : Number.NaN;
  };
  for (const file of files) {
    for await (const chunk of readChunks(file, SKIM_BYTES)) {
      const { bytes } = chunk;
      for (let start = 0; !chunk.damage && start < bytes.length; ) {
        const newline = bytes.indexOf(NEWLINE, start);
        const end = newline < 0 ? bytes.length : newline;
        const seq = newline < 0 ? Number.NaN : numberAt(bytes, start + seqOffset);
        const slot = numberAt(bytes, at + BEFORE_SLOT.length);
        if (seq >= 0 && slot >= 0) {
          note(slot, seq, end + 1 - start);
        } else {
          for (const line of splitLines({ ...chunk, bytes: bytes.subarray(start, end) })) {
            const record = decodeRecord(line.fields);
            if (record) note(record.slot, record.seq, line.bytes.length + 1);
          }
        }
        start = end + 1;
      }
    }
  }
}

export async function outlineFamily(family: JournalFolder[]): Promise<Outline> {
  const outline = new Outline();
  for (const { id, path } of family) {
    const drops = new Drops(path);
    await drops.load();
    const files = await openSegmentFiles(path);
    await skimSegments(outline, id, files, drops).finally(() => closeSegmentFiles(files));
  }
  return outline;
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
