import { join } from 'node:path';
import { replaceFile } from '../disk.js';
import { SUMMARY_FILE } from './layout.js';
import { bodyOf, encodeLines, FORMAT } from './line.js';
import { readFirstLine } from './line-reader.js';
import { isCount } from './record.js';

/** What was pending at one moment, so that a successor need skim only what came later. It may be missing or old. */
export interface Summary {
  /** The newest seq among the records. */
  through: number;
  bytes: number;
  slots: [slot: number, lastSeq: number, count: number][];
}

export function writeSummary(folder: string, summary: Summary): Promise<void> {
  return replaceFile(
    join(folder, SUMMARY_FILE),
    encodeLines([bodyOf({ type: 'summary', format: FORMAT, ...summary })]),
  );
}

/** Damage costs only time, and so gives an empty summary. */
export async function readSummary(folder: string): Promise<Summary> {
  const { through, bytes, slots } = (await readFirstLine(join(folder, SUMMARY_FILE)))?.fields ?? {};
  const isRow = (row: unknown) => Array.isArray(row) && row.length === 3 && row.every(isCount);
  const isSound = isCount(through) && isCount(bytes) && Array.isArray(slots) && slots.every(isRow);
  return isSound ? { through, bytes, slots } : { through: 0, bytes: 0, slots: [] };
}
