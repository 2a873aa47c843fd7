import fs from 'node:fs';
import { basename, join } from 'node:path';
import { FallbackError, toError } from '../../errors.js';
import { Queue } from '../../queue.js';
import { exists, isMissing, listFolder, makeFolder, replaceFile, TEMPORARY_SUFFIX, withFile } from '../disk.js';
import { readConnections, writeConnections } from '../format/connections.js';
import { finishDiscarding } from '../format/dead-letters.js';
import { Drops } from '../format/drops.js';
import {
  CONNECTIONS_FILE,
  CORRUPT_FOLDER,
  DROPS_FILE,
  HEADER_FILE,
  type Header,
  listSegmentPaths,
  randomId,
  writeHeader,
} from '../format/layout.js';
import { type Body, lineLength, NEWLINE } from '../format/line.js';
import { joinLines, type Line, readLines } from '../format/line-reader.js';
import { type Connection, type Draft, firstValueDeadline, type JournalRecord } from '../format/record.js';
import { scanSegment, scanSegments } from '../format/scan.js';
import { type Summary, writeSummary } from '../format/summary.js';
import { Serial } from '../scheduling.js';
import type { Reading } from './reading.js';
import { RecordIndex } from './record-index.js';
import { NO_ROW } from './rows.js';
import { Segment } from './segment.js';

export interface Surroundings {
  /** The folder of the journal's name. */
  parent: string;
  report(error: Error): void;
}

/** A record of ours on its way to the disk. */
export interface Unwritten {
  readonly row: number;
  readonly seq: number;
  readonly slot: number;
  readonly body: Body;
  readonly deadline: number | undefined;
  /** The slot's last row before it. */
  readonly before: number;
}

/** One journal's folder as this process holds it: our own, or one that we adopted. */
export class Origin {
  readonly id: string;
  readonly folder: string;
  readonly header: Header;
  readonly index = new RecordIndex();
  readonly drops: Drops;
  /** Oldest first. In batch mode some may have been replayed and dropped already. */
  readonly unwritten = new Queue<Unwritten>();
  /** Oldest first. */
  segments: Segment[] = [];
  connections: Connection[] = [];
  /** The length of the pending records' lines. */
  bytes = 0;
  readonly #surroundings: Surroundings;
  readonly #connectionWrites = new Serial();
  #connectionsUnsaved = false;

  /** Writes `connections` as it is when the write starts. */
  readonly saveConnections = this.#connectionWrites.coalesce(async () => {
    this.#connectionsUnsaved = true;
    await writeConnections(this.folder, this.connections);
    this.#connectionsUnsaved = false;
  });

  constructor(id: string, folder: string, header: Header, surroundings: Surroundings) {
    this.id = id;
    this.folder = folder;
    this.header = header;
    this.drops = new Drops(folder);
    this.#surroundings = surroundings;
  }

  get isEmpty(): boolean {
    return this.index.count === 0 && this.connections.length === 0;
  }

  get wastedBytes(): number {
    return this.segments.reduce((total, segment) => total + segment.wastedBytes, 0);
  }

  /** Opens the files that a dead process left. After a failure here or in `load`, the origin is only to be released. */
  async open(): Promise<void> {
    for (const name of await listFolder(this.folder)) {
      if (name.endsWith(TEMPORARY_SUFFIX)) await fs.promises.rm(join(this.folder, name), { force: true });
    }
    const { connections, damaged } = await readConnections(this.folder);
    this.connections = connections;
    this.#connectionsUnsaved = await this.setAsideFile(CONNECTIONS_FILE, damaged);
    if (await this.setAsideFile(DROPS_FILE, await this.drops.load())) this.drops.invalidate();
    await finishDiscarding(this.folder, this.#surroundings.parent, this.drops);
    for (const path of await listSegmentPaths(this.folder)) this.segments.push(await Segment.open(path));
  }

  /** Indexes the records of the files that `open` found. */
  async load(onRecord: (record: JournalRecord) => void): Promise<void> {
    const damage = new Map<Segment, number>();
    for await (const { file: segment, findings } of scanSegments(this.id, this.segments, this.drops)) {
      for (const { record, line } of findings) {
        if (record) {
          const length = line.bytes.length + 1;
          segment.hold(this.index.add(record, record.seq), line.offset, length, firstValueDeadline(record));
          this.bytes += length;
          onRecord(record);
        } else if (!line.continued) {
          damage.set(segment, (damage.get(segment) ?? 0) + 1);
        }
      }
    }
    for (const [segment, count] of damage) {
      await this.setAside(segment.path, count, joinLines(this.#damagedLines(segment)));
      segment.distrust();
    }
  }

  /** Indexes a new record of ours. */
  add(draft: Draft, seq: number, body: Body): void {
    const { slot } = draft;
    const before = this.index.slots.get(slot)?.last ?? NO_ROW;
    const deadline = firstValueDeadline(draft);
    this.unwritten.push({ row: this.index.add(draft, seq), seq, slot, body, deadline, before });
    this.bytes += lineLength(body);
  }

  /** Takes back the newest record, which is neither written nor acknowledged. */
  rejectLast(): void {
    const { slot, before, body } = this.unwritten.pop() as Unwritten;
    this.index.removeLast(slot, before);
    this.bytes -= lineLength(body);
  }

  /** Never rejects: without a summary, a successor only starts more slowly. */
  async saveSummary(): Promise<void> {
    const { index, folder, bytes } = this;
    const slots: Summary['slots'] = [...index.slots].map(([slot, { last, count }]) => [slot, index.seq(last), count]);
    const through = slots.reduce((newest, [, lastSeq]) => Math.max(newest, lastSeq), 0);
    await writeSummary(folder, { through, bytes, slots }).catch(() => {});
  }

  /** Where the record of a pending row is. */
  locate(row: number, segments = this.segments): Reading {
    const { id: origin } = this;
    const seq = this.index.seq(row);
    for (const source of segments) {
      const { places } = source;
      const place = places.find(row);
      if (place === places.count) continue;
      const [offset, length] = [places.offset(place), places.length(place)];
      return { origin, seq, source, places, offset, length, record: undefined, damage: undefined };
    }
    let low = 0;
    for (let high = this.unwritten.length - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((this.unwritten.at(middle) as Unwritten).row < row) low = middle + 1;
      else high = middle;
    }
    const { body } = this.unwritten.at(low) as Unwritten;
    return {
      origin,
      seq,
      source: body,
      places: undefined,
      offset: 0,
      length: lineLength(body),
      record: undefined,
      damage: undefined,
    };
  }

  /** Takes the slot's records up to `throughSeq` out of the index and notes that. False if there were none. */
  drop(slot: number, throughSeq: number): boolean {
    const records = this.index.slots.get(slot);
    let lastSeq = 0;
    while (records && records.count > 0 && this.index.seq(records.first) <= throughSeq) {
      const { seq, source, length } = this.locate(records.first);
      if (typeof source !== 'string') source.pendingBytes -= length;
      this.bytes -= length;
      this.index.removeFirst(slot);
      lastSeq = seq;
    }
    if (lastSeq > 0) this.drops.drop(slot, lastSeq);
    return lastSeq > 0;
  }

  /** A folder that was copied, or moved away from its owner, comes back as a second origin of the same id. */
  dropSharedWith({ index, drops }: Origin): void {
    for (const slot of [...this.index.slots.keys()]) {
      const records = index.slots.get(slot);
      this.drop(slot, records ? index.seq(records.last) : drops.droppedThrough(slot));
    }
  }

  /** Keeps a copy of damaged lines where it outlives the journal, and reports them. */
  async setAside(file: string, count: number, content: Buffer[] | AsyncIterable<Buffer>): Promise<void> {
    const folder = join(this.#surroundings.parent, CORRUPT_FOLDER);
    const copy = join(folder, `${this.id}-${basename(file, '.jsonl')}-${randomId()}.bin`);
    let outcome = `set aside in ${copy}`;
    try {
      await makeFolder(folder);
      await replaceFile(copy, Array.isArray(content) ? content.flatMap((line) => [line, Buffer.of(NEWLINE)]) : content);
    } catch (error) {
      outcome = `skipped, and no copy could be kept (${toError(error).message})`;
    }
    const what = count === 1 ? '1 corrupt line' : `${count} corrupt lines`;
    this.#surroundings.report(
      new FallbackError(
        'JOURNAL_IO',
        `${file} held ${what} (changed or cut since it was written), ${outcome}. The rest is kept.`,
      ),
    );
  }

  /** The same for the whole of one of the small files. False if it has no damaged lines. */
  async setAsideFile(name: string, damaged: number): Promise<boolean> {
    const path = join(this.folder, name);
    if (damaged > 0)
      await withFile(path, 'r', (fd) => this.setAside(path, damaged, joinLines(readLines({ path, fd }))));
    return damaged > 0;
  }

  /** Writes again whichever small files are missing or behind, and distrusts the segments that are missing. */
  async restore(): Promise<void> {
    const gone = await Promise.all(
      this.segments.map((segment) =>
        segment.checkLinked().then(
          () => false,
          (error) => isMissing(error) || Promise.reject(error),
        ),
      ),
    );
    const expected = [HEADER_FILE];
    if (this.drops.hasFile) expected.push(DROPS_FILE);
    if (this.connections.length > 0) expected.push(CONNECTIONS_FILE);
    const present = await Promise.all(expected.map((name) => exists(join(this.folder, name))));
    if (present.includes(false) || gone.includes(true)) {
      this.drops.invalidate();
      this.#connectionsUnsaved = true;
      // Not recursive: only the owner's listener may bring the top folder into being.
      if (!(await exists(this.folder))) await makeFolder(this.folder, false);
      await writeHeader(this.folder, this.id, this.header);
    }
    await this.drops.save();
    if (this.#connectionsUnsaved) await this.saveConnections();
  }

  async release(): Promise<void> {
    await Promise.all([this.drops.retire(), this.#connectionWrites.idle()]);
    await Promise.all(this.segments.splice(0).map((segment) => segment.release()));
  }

  async *#damagedLines(segment: Segment): AsyncGenerator<Line[]> {
    for await (const findings of scanSegment(this.id, segment, segment === this.segments.at(-1))) {
      yield findings.flatMap(({ record, line }) => (record ? [] : line));
    }
  }
}
