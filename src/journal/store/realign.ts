import { statFile } from '../disk.js';
import { scanSegment } from '../format/scan.js';
import type { Origin } from './origin.js';
import { Places } from './places.js';
import type { Segment } from './segment.js';

/** Finds a segment's records again if an editor has saved its file in place, which moves them. */
export async function realign({ id, index }: Origin, segment: Segment): Promise<void> {
  segment.retain();
  try {
    await segment.seal();
    if (!segment.wasResized) return;
    const { size } = await statFile(segment.fd);
    const offsets = new Map<number, number>();
    for await (const findings of scanSegment(id, segment, true)) {
      for (const { record, line } of findings) if (record) offsets.set(record.seq, line.offset);
    }
    const { places } = segment;
    const moved = new Places();
    let end = 0;
    for (let place = 0; place < places.count; place++) {
      const row = places.row(place);
      const found = index.rows.has(row, 0) ? offsets.get(index.seq(row)) : undefined;
      // A record that was changed is taken to follow the one before it, and reads as damaged there.
      const offset = Math.max(found ?? end, place > 0 ? moved.offset(place - 1) : 0);
      moved.add(row, offset, places.length(place), places.deadline(place));
      if (found !== undefined) end = offset + places.length(place);
    }
    segment.places = moved;
    segment.size = Number(size);
  } finally {
    await segment.release();
  }
}
