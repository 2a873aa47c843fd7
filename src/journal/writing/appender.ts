import { isMissing, syncFile, truncateFile, writeAt } from '../disk.js';
import { segmentPath } from '../format/layout.js';
import { encodeLines, lineLength } from '../format/line.js';
import { finishAll } from '../scheduling.js';
import type { Origin, Unwritten } from '../store/origin.js';
import { Segment } from '../store/segment.js';

/** A smaller journal is skimmed whole in no time. */
const SUMMARY_FROM_BYTES = 1024 * 1024;

/** Puts groups of records at the end of our own journal: a whole group, or none of it. One call at a time. */
export class Appender {
  readonly #origin: Origin;
  readonly #segmentBytes: number;
  readonly #repair: () => Promise<void>;
  #active: Segment | undefined;
  #lastNumber = 0;
  #needsRepair = false;
  #awaitsVoid = false;
  /** The last failure may have left its records in the file. */
  leftRemains = false;

  constructor(origin: Origin, segmentBytes: number, repair: () => Promise<void>) {
    this.#origin = origin;
    this.#segmentBytes = segmentBytes;
    this.#repair = repair;
  }

  async write(group: Unwritten[], sync: boolean): Promise<void> {
    this.leftRemains = false;
    try {
      await this.repairIfNeeded();
      // Nothing more is acknowledged while a restart could still bring back a rejected record.
      if (this.#awaitsVoid) await this.#origin.drops.save();
      this.#awaitsVoid = false;
      if (this.#active?.sealed === false && this.#active.wasResized) this.#active.sealed = true;
      while (!this.#active || this.#active.sealed) {
        // A power cut must not keep a later segment and lose the end of an earlier one.
        await this.sync();
        this.#active = await Segment.create(segmentPath(this.#origin.folder, ++this.#lastNumber));
        this.#active.sealed = false;
        this.#origin.segments.push(this.#active);
        if (this.#origin.bytes > SUMMARY_FROM_BYTES) await this.#origin.saveSummary();
      }
      const segment = this.#active;
      await segment.writing.run(() => this.#writeTo(segment, group, sync));
    } catch (error) {
      if (isMissing(error)) this.#needsRepair = true;
      throw error;
    }
  }

  /** Syncs whatever was written without a sync. */
  async sync(): Promise<void> {
    const isUnsynced = (segment: Segment) => segment.unsynced;
    if (this.#origin.segments.some((segment) => segment.unsynced && segment.needsRewrite)) await this.#repair();
    await finishAll(this.#origin.segments.filter(isUnsynced).map((segment) => segment.sync()));
  }

  async repairIfNeeded(): Promise<void> {
    if (!this.#needsRepair) return;
    await this.#repair();
    this.#needsRepair = false;
  }

  async #writeTo(segment: Segment, group: Unwritten[], sync: boolean): Promise<void> {
    // In batch mode a record can be replayed and dropped before its turn comes.
    const { rows } = this.#origin.index;
    const records = group.filter(({ row }) => rows.has(row));
    const bytes = encodeLines(records.map(({ body }) => body));
    try {
      await writeAt(segment.fd, segment.size, bytes);
      await finishAll([sync ? segment.sync() : undefined, segment.checkLinked()]);
    } catch (error) {
      await this.#cutBack(segment);
      throw error;
    }
    if (!sync) segment.unsynced = true;
    for (const { row, body, deadline } of records) {
      if (rows.has(row)) segment.hold(row, segment.size, lineLength(body), deadline);
      segment.size += lineLength(body);
    }
    if (segment.size >= this.#segmentBytes) segment.sealed = true;
  }

  async #cutBack(segment: Segment): Promise<void> {
    try {
      await truncateFile(segment.fd, segment.size);
      await syncFile(segment.fd);
    } catch {
      this.leftRemains = true;
      this.#awaitsVoid = true;
      segment.distrust();
    }
  }
}
