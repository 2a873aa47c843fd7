import { closeFile, openFile, unlessMissing } from '../disk.js';
import type { Drops } from './drops.js';
import { listSegmentPaths } from './layout.js';
import { type Line, readLines } from './line-reader.js';
import { decodeRecord, type JournalRecord } from './record.js';
import type { OpenFile } from './text.js';

/** A pending record, or without `record` a damaged line. */
export interface Finding {
  record: JournalRecord | undefined;
  line: Line;
}

/**
 * Opens a journal's segments and returns them oldest first. Merging moves records only to older files, so opening
 * the newest first misses none, even while the owner is at work.
 */
export async function openSegmentFiles(folder: string): Promise<OpenFile[]> {
  const files: OpenFile[] = [];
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

export async function closeSegmentFiles(files: OpenFile[]): Promise<void> {
  await Promise.all(files.map((file) => closeFile(file.fd)));
}

/** Only the last segment can have been cut short by a crash. */
export async function* scanSegment(origin: string, file: OpenFile, isLast: boolean): AsyncGenerator<Finding[]> {
  for await (const lines of readLines(file)) {
    const findings: Finding[] = [];
    for (const line of lines) {
      if (line.fields?.type === 'segment' || (line.torn && isLast)) continue;
      const record = decodeRecord(line.fields);
      findings.push({ record: record?.origin === origin ? record : undefined, line });
    }
    yield findings;
  }
}

/** Reads one origin's segments, given oldest first, and yields what is pending or damaged in them. */
export async function* scanSegments<File extends OpenFile>(
  origin: string,
  files: File[],
  drops: Drops,
): AsyncGenerator<{ file: File; findings: Finding[] }> {
  // A crash in the middle of a merge leaves records twice. The second copy is the one that is out of order.
  const lastSeqs = new Map<number, number>();
  const counts = ({ record }: Finding): boolean => {
    if (!record) return true;
    if (record.seq <= (lastSeqs.get(record.slot) ?? 0) || drops.covers(record.slot, record.seq)) return false;
    lastSeqs.set(record.slot, record.seq);
    return true;
  };
  for (const file of files) {
    for await (const findings of scanSegment(origin, file, file === files.at(-1))) {
      yield { file, findings: findings.filter(counts) };
    }
  }
}
