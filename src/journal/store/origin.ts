import fs from 'node:fs';
import { basename, join } from 'node:path';
import { FallbackError, toError } from '../../errors.js';
import { exists, isMissing, listFolder, makeFolder, replaceFile, TEMPORARY_SUFFIX } from '../disk.js';
import { readConnections, writeConnections } from '../format/connections.js';
import { Marks } from '../format/drops.js';
import {
  CONNECTIONS_FILE,
  CORRUPT_FOLDER,
  HEADER_FILE,
  type Header,
  MARKS_FILE,
  randomId,
  writeHeader,
} from '../format/layout.js';
import type { Line } from '../format/line.js';
import type { Connection, JournalRecord } from '../format/record.js';
import { closeSegmentFiles, openSegmentFiles, scanSegments } from '../format/scan.js';
import { Serial } from '../scheduling.js';
import { Backlog, Entry } from './record-index.js';
import { Segment } from './segment.js';

export interface Surroundings {
  /** The folder of the journal's name. */
  parent: string;
  report(error: Error): void;
}

/** One journal's folder as this process holds it: our own, or one that we adopted. */
export class Origin {
  readonly id: string;
  readonly folder: string;
  readonly header: Header;
  readonly backlog = new Backlog();
  readonly marks: Marks;
  /** Oldest first. */
  segments: Segment[] = [];
  connections: Connection[] = [];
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
    this.marks = new Marks(folder);
    this.#surroundings = surroundings;
  }

  get isEmpty(): boolean {
    return this.backlog.writes === 0 && this.connections.length === 0;
  }

  get wastedBytes(): number {
    return this.segments.reduce((total, segment) => total + segment.wastedBytes, 0);
  }

  /** Indexes a folder that a dead process left. After a failure the origin is of no use but to be released. */
  async load(onRecord: (record: JournalRecord) => void): Promise<void> {
    for (const name of await listFolder(this.folder)) {
      if (name.endsWith(TEMPORARY_SUFFIX)) await fs.promises.rm(join(this.folder, name), { force: true });
    }
    const { connections, damaged } = await readConnections(this.folder);
    this.connections = connections;
    this.#connectionsUnsaved = await this.#setAsideLines(CONNECTIONS_FILE, damaged);
    if (await this.#setAsideLines(MARKS_FILE, await this.marks.load())) this.marks.invalidate();

    const files = await openSegmentFiles(this.folder);
    try {
      for (let file = files.shift(); file; file = files.shift()) {
        this.segments.push(await Segment.from(file.path, file.fd));
      }
    } finally {
      await closeSegmentFiles(files);
    }
    const damage = new Map(this.segments.map((segment): [Segment, Buffer[]] => [segment, []]));
    for await (const { file: segment, findings } of scanSegments(this.id, this.segments, this.marks)) {
      for (const { record, line } of findings) {
        if (record) {
          const entry = new Entry(record, record.seq, line.bytes.length);
          segment.hold(entry, line.offset);
          this.backlog.add(entry);
          onRecord(record);
        } else {
          damage.get(segment)?.push(Buffer.from(line.bytes));
        }
      }
    }
    for (const [segment, pieces] of damage) if (await this.setAside(segment.path, pieces)) segment.distrust();
  }

  /** Takes the slot's records up to `throughSeq` out of the index and marks them. False if there were none. */
  drop(slot: number, throughSeq: number): boolean {
    const queue = this.backlog.slots.get(slot);
    let lastSeq = 0;
    for (let entry = queue?.first; entry && entry.seq <= throughSeq; entry = queue?.first) {
      lastSeq = entry.seq;
      this.backlog.remove(entry);
    }
    if (lastSeq > 0) this.marks.drop(slot, lastSeq);
    return lastSeq > 0;
  }

  /** A folder that was copied, or moved away from its owner, comes back as a second origin of the same id. */
  dropSharedWith(twin: Origin): void {
    for (const slot of [...this.backlog.slots.keys()]) {
      this.drop(slot, twin.backlog.slots.get(slot)?.last?.seq ?? twin.marks.droppedThrough(slot));
    }
  }

  /** Keeps a copy of damaged bytes where it outlives the journal, and reports them. False if there are none. */
  async setAside(file: string, pieces: Buffer[]): Promise<boolean> {
    if (pieces.length === 0) return false;
    const folder = join(this.#surroundings.parent, CORRUPT_FOLDER);
    const copy = join(folder, `${this.id}-${basename(file, '.jsonl')}-${randomId()}.bin`);
    let outcome = `set aside in ${copy}`;
    try {
      await makeFolder(folder);
      await replaceFile(copy, Buffer.concat(pieces));
    } catch (error) {
      outcome = `skipped, and no copy could be kept (${toError(error).message})`;
    }
    const what = pieces.length === 1 ? '1 corrupt line' : `${pieces.length} corrupt lines`;
    this.#surroundings.report(new FallbackError('JOURNAL_IO', `${file} held ${what}, ${outcome}. The rest is kept.`));
    return true;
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
    if (this.marks.hasFile) expected.push(MARKS_FILE);
    if (this.connections.length > 0) expected.push(CONNECTIONS_FILE);
    const present = await Promise.all(expected.map((name) => exists(join(this.folder, name))));
    if (present.includes(false) || gone.includes(true)) {
      this.marks.invalidate();
      this.#connectionsUnsaved = true;
      // Not recursive: only the owner's listener may bring the top folder into being.
      if (!(await exists(this.folder))) await makeFolder(this.folder, false);
      await writeHeader(this.folder, this.id, this.header);
    }
    await this.marks.save();
    if (this.#connectionsUnsaved) await this.saveConnections();
  }

  async release(): Promise<void> {
    await Promise.all([this.marks.retire(), this.#connectionWrites.idle()]);
    await Promise.all(this.segments.splice(0).map((segment) => segment.release()));
  }

  #setAsideLines(name: string, lines: Line[]): Promise<boolean> {
    const pieces = lines.map((line) => line.bytes);
    return this.setAside(join(this.folder, name), pieces);
  }
}
