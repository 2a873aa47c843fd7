import { closeFile, openFile, unlessMissing } from '../disk.js';
import type { Marks } from './drops.js';
import { listSegmentPaths } from './layout.js';
import { type Line, readLines } from './line.js';
import { decodeRecord, type JournalRecord } from './record.js';

export interface SegmentFile {
  path: string;
  fd: number;
}

/** A pending record, or without `record` a damaged line. */
export interface Finding {
  record: JournalRecord | undefined;
  line: Line;
}

/**
 * Opens a journal's segments and returns them oldest first. Merging moves records only to older files, so opening
 * the newest first misses none, even while the owner is at work.
 */
export async function openSegmentFiles(folder: string): Promise<SegmentFile[]> {
  const files: SegmentFile[] = [];
  try {
    for (const path of (await listSegmentPaths(folder)).reverse()) {
      const fd = await unlessMissing(openFile(path, 'r'));
      if (fd !== undefined) files.push({ path, fd });
    }
  } catch (error) {
    await closeSegmentFiles(files);
    throw error;
  }
  return files.reverse();
}

export async function closeSegmentFiles(files: SegmentFile[]): Promise<void> {
  await Promise.all(files.map((file) => closeFile(file.fd)));
}

/** Reads one origin's segments, given oldest first, and yields what is pending or damaged in them. */
export async function* scanSegments<File extends SegmentFile>(
  origin: string,
  files: File[],
  marks: Marks,
): AsyncGenerator<{ file: File; findings: Finding[] }> {
  // A crash in the middle of a merge leaves records twice. The second copy is the one that is out of order.
  const lastSeqs = new Map<number, number>();
  for (const file of files) {
    for await (const lines of readLines(file.fd)) {
      const findings: Finding[] = [];
      for (const line of lines) {
        if (line.fields?.type === 'segment' || (line.torn && file === files.at(-1))) continue;
        const record = decodeRecord(line.fields);
        if (record?.origin !== origin) {
          findings.push({ record: undefined, line });
        } else if (record.seq > (lastSeqs.get(record.slot) ?? 0) && !marks.covers(record.slot, record.seq)) {
          lastSeqs.set(record.slot, record.seq);
          findings.push({ record, line });
        }
      }
      yield { file, findings };
    }
  }
}
