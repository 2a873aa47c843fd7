import fs from 'node:fs';
import { forEachSliced } from '../../pacer.js';
import { readAt, unlessMissing } from '../disk.js';
import type { Origin } from '../store/origin.js';
import type { Entry } from '../store/record-index.js';
import { SEGMENT_HEADING, Segment } from '../store/segment.js';

/** A shorter line to write in place of an entry's present one. */
export interface Revision {
  line: Buffer;
  deadline: number | undefined;
}

async function copyPending(segment: Segment, revisions: Map<Entry, Revision>, kept: Entry[]): Promise<Buffer> {
  const source = await readAt(segment.fd, 0, segment.size);
  // Zeroed, so that what a file cut short no longer holds reads as damage and not as stray memory.
  const target = Buffer.alloc(segment.pendingBytes);
  let filled = 0;
  await forEachSliced(segment.entries, (entry) => {
    if (entry.place !== segment) return;
    const line = revisions.get(entry)?.line;
    if (line) line.copy(target, filled);
    else if (entry.offset < source.length) source.copy(target, filled, entry.offset, entry.offset + entry.length);
    filled += line?.length ?? entry.length;
    kept.push(entry);
  });
  return target.subarray(0, filled);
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
export async function compact(origin: Origin, run: Segment[], revisions = new Map<Entry, Revision>()): Promise<void> {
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

  const kept: Entry[] = [];
  const lines: Buffer[] = [];
  for (const segment of run) lines.push(await copyPending(segment, revisions, kept));
  const merged = await Segment.create(first.path, lines);
  merged.checkedInSweep = revisions.size > 0 ? 0 : first.checkedInSweep;

  let offset = SEGMENT_HEADING.length;
  for (const entry of kept) {
    const revision = revisions.get(entry);
    const length = revision?.line.length ?? entry.length;
    if (entry.place !== undefined) {
      origin.backlog.bytes += length - entry.length;
      entry.length = length;
      if (revision) entry.deadline = revision.deadline;
      merged.hold(entry, offset);
    }
    offset += length;
  }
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
