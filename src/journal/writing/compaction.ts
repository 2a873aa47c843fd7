import fs from 'node:fs';
import { forEachSliced } from '../../time/pacer.js';
import { readAt, unlessMissing } from '../disk.js';
import { NEWLINE } from '../format/line.js';
import type { Origin } from '../store/origin.js';
import { Places } from '../store/places.js';
import { realign } from '../store/realign.js';
import { SEGMENT_HEADING, Segment } from '../store/segment.js';

const WINDOW_BYTES = 256 * 1024;

/** A pending record's line, newline included. */
export interface PendingLine {
  row: number;
  bytes: Buffer;
  /** When one of its values may be freed. */
  deadline: number | undefined;
}

/** The lines of a segment's pending records, a few at a time. */
export async function* pendingLines({ index }: Origin, { fd, places }: Segment): AsyncGenerator<PendingLine[]> {
  for (let place = 0; place < places.count; ) {
    const start = places.offset(place);
    const chosen: number[] = [];
    for (; place < places.count && places.offset(place) < start + WINDOW_BYTES; place++) {
      if (index.rows.has(places.row(place))) chosen.push(place);
    }
    if (chosen.length === 0) continue;
    const length = chosen.reduce((end, each) => Math.max(end, places.offset(each) + places.length(each)), 0) - start;
    // Padded with zeros, so that what a file cut short no longer holds reads as damage.
    const window = Buffer.concat([await readAt(fd, start, length)], length);
    yield chosen.map((each) => {
      const from = places.offset(each) - start;
      const line = window.subarray(from, from + places.length(each));
      // An editor may have ended the line in another way.
      const bytes = line.at(-1) === NEWLINE ? line : Buffer.concat([line.subarray(0, -1), Buffer.of(NEWLINE)]);
      return { row: places.row(each), bytes, deadline: places.deadline(each) };
    });
  }
}

/** May put a shorter line in place of the present one. */
export type Revise = (line: PendingLine) => PendingLine;

/** Notes in `places` where each line will be. */
async function* copyPending(origin: Origin, run: Segment[], places: Places, revise: Revise): AsyncGenerator<Buffer> {
  let offset = SEGMENT_HEADING.length;
  for (const segment of run) {
    for await (const lines of pendingLines(origin, segment)) {
      const copies: Buffer[] = [];
      await forEachSliced(lines, (line) => {
        const { row, bytes, deadline } = revise(line);
        places.add(row, offset, bytes.length, deadline);
        copies.push(bytes);
        offset += bytes.length;
      });
      yield Buffer.concat(copies);
    }
  }
}

async function discard(segments: Segment[]): Promise<void> {
  try {
    for (const { path } of segments) await unlessMissing(fs.promises.unlink(path));
  } finally {
    await Promise.all(segments.map((segment) => segment.release()));
  }
}

/**
 * Replaces neighbouring segments by one that holds only their pending records. The new file takes the first one's
 * name in one step, and the others go afterwards: a crash in between leaves copies, which a reader skips.
 */
export async function compact(origin: Origin, run: Segment[], revise?: Revise): Promise<void> {
  const [first, ...others] = run;
  if (!first) return;
  await Promise.all(run.map((segment) => segment.seal()));
  if (run.every((segment) => segment.pendingBytes === 0)) {
    // This needs no free space, so it is how a full disk recovers.
    for (const segment of run) {
      await unlessMissing(fs.promises.unlink(segment.path));
      origin.segments = origin.segments.filter((other) => other !== segment);
      await segment.release();
    }
    return;
  }

  for (const segment of run) await realign(origin, segment);
  const places = new Places();
  const merged = await Segment.create(first.path, copyPending(origin, run, places, revise ?? ((line) => line)));
  merged.places = places;
  merged.checkedInSweep = revise ? 0 : first.checkedInSweep;
  // Records may have been dropped while they were being copied.
  for (let place = 0; place < places.count; place++) {
    if (!origin.index.rows.has(places.row(place))) continue;
    merged.pendingBytes += places.length(place);
    merged.firstDeadline = Math.min(merged.firstDeadline, places.deadline(place));
  }
  origin.bytes += run.reduce((change, segment) => change - segment.pendingBytes, merged.pendingBytes);
  origin.segments = origin.segments.flatMap((old) => (old === first ? [merged] : run.includes(old) ? [] : [old]));
  await first.release();
  await discard(others);
}

function isMostlyWaste(segment: Segment): boolean {
  return segment.wastedBytes > 0 && segment.wastedBytes >= segment.pendingBytes;
}

/** Deletes the segments that hold nothing pending. */
export async function deleteSpent(origin: Origin): Promise<void> {
  for (const segment of [...origin.segments]) {
    if (segment.pendingBytes > 0 || (!segment.sealed && segment.wastedBytes === 0)) continue;
    await segment.seal();
    if (segment.pendingBytes === 0) await compact(origin, [segment]);
  }
}

/** The runs of neighbours worth compacting: those that are at least half waste, and small ones that can be joined. */
export function planCompaction(segments: Segment[], segmentBytes: number): Segment[][] {
  const runs: Segment[][] = [];
  let run: Segment[] = [];
  let bytes = 0;
  for (const segment of segments) {
    const isCandidate = isMostlyWaste(segment) || (segment.sealed && segment.size < segmentBytes / 8);
    if (!isCandidate || bytes + segment.pendingBytes > segmentBytes) {
      run = [];
      bytes = 0;
    }
    if (!isCandidate) continue;
    if (run.push(segment) === 1) runs.push(run);
    bytes += segment.pendingBytes;
  }
  return runs.filter((candidates) => candidates.length > 1 || candidates.some(isMostlyWaste));
}
