import fs from 'node:fs';
import { dirname } from 'node:path';
import { type Bytes, detach } from '../../commands/bytes.js';
import { keysOf, replacesValue } from '../../commands/operation.js';
import { closeFile, installFile, isMissing, statFile, syncFile, syncFolder, writeAt } from '../disk.js';
import { fileHeading } from '../format/layout.js';
import { type Body, encodeLines } from '../format/line.js';
import { type Draft, firstValueDeadline } from '../format/record.js';
import { Serial } from '../scheduling.js';

export const SEGMENT_HEADING = encodeLines([fileHeading('segment')]);

/** An open file of records. It stays open so that its records can be read even after it is replaced or deleted. */
export class Segment {
  readonly path: string;
  readonly fd: number;
  readonly #inode: bigint;
  /** Whoever appends holds this, so that sealing can wait for the append to be accounted for. */
  readonly writing = new Serial();
  /** In file order, including those that have since left the index. */
  readonly entries: Entry[] = [];
  size: number;
  pendingBytes = 0;
  /** No entry's deadline is earlier. */
  firstDeadline = Number.POSITIVE_INFINITY;
  /** The sweep that last asked about its expired values, or 0. */
  checkedInSweep = 0;
  sealed = true;
  unsynced = false;
  /** The file is gone, holds bytes that it should not, or failed a sync. Only a fresh copy can be trusted. */
  needsRewrite = false;
  #users = 1;

  private constructor(path: string, fd: number, stats: fs.BigIntStats) {
    this.path = path;
    this.fd = fd;
    this.#inode = stats.ino;
    this.size = Number(stats.size);
  }

  /** Takes over the descriptor, also when it fails. */
  static async from(path: string, fd: number): Promise<Segment> {
    try {
      return new Segment(path, fd, await statFile(fd));
    } catch (error) {
      await closeFile(fd);
      throw error;
    }
  }

  /** Durably puts a segment with these lines at `path`, in place of any file there. */
  static async create(path: string, lines: Buffer[] = []): Promise<Segment> {
    const fd = await installFile(path, async (file) => {
      let position = 0;
      for (const bytes of [SEGMENT_HEADING, ...lines]) {
        await writeAt(file, position, bytes);
        position += bytes.length;
      }
    });
    const segment = await Segment.from(path, fd);
    try {
      await syncFolder(dirname(path));
    } catch (error) {
      await segment.release();
      throw error;
    }
    return segment;
  }

  get wastedBytes(): number {
    return Math.max(0, this.size - SEGMENT_HEADING.length - this.pendingBytes);
  }

  hold(entry: Entry, offset: number): void {
    entry.place = this;
    entry.offset = offset;
    this.entries.push(entry);
    this.pendingBytes += entry.length;
    if (entry.deadline !== undefined && entry.deadline < this.firstDeadline) this.firstDeadline = entry.deadline;
  }

  /** Resolves once nothing more will be appended. */
  async seal(): Promise<void> {
    this.sealed = true;
    await this.writing.idle();
  }

  distrust(): void {
    this.sealed = true;
    this.needsRewrite = true;
  }

  /** Writes to a deleted file succeed, so only its path can tell. Rejects with ENOENT if that leads elsewhere. */
  async checkLinked(): Promise<void> {
    try {
      // The kernel has the path cached, and a trip through the thread pool would cost ten times the call.
      if (fs.statSync(this.path, { bigint: true }).ino === this.#inode) return;
      throw Object.assign(new Error(`${this.path} was replaced by another file`), { code: 'ENOENT' });
    } catch (error) {
      if (isMissing(error)) this.distrust();
      throw error;
    }
  }

  async sync(): Promise<void> {
    this.retain();
    try {
      await syncFile(this.fd);
      this.unsynced = false;
    } catch (error) {
      // After a failed sync the kernel counts the pages as clean, and a second sync would succeed without them.
      if (this.unsynced) this.distrust();
      throw error;
    } finally {
      await this.release();
    }
  }

  retain(): void {
    this.#users++;
  }

  /** The last user closes the file. */
  async release(): Promise<void> {
    if (--this.#users === 0) await closeFile(this.fd);
  }
}

function writtenKeys({ operations }: Draft): Bytes | Bytes[] {
  const [first] = operations;
  if (first && operations.length === 1) {
    const keys = keysOf(first);
    if (keys.length === 1) return detach(first.key);
  }
  const keys = [...new Set(operations.flatMap(keysOf))].map(detach);
  return keys.length === 1 && keys[0] !== undefined ? keys[0] : keys;
}

/** All that memory holds of a pending record. */
export class Entry {
  readonly seq: number;
  readonly slot: number;
  readonly at: number;
  readonly keys: Bytes | Bytes[];
  /** It writes one key, whose earlier records no longer matter to a reader. */
  readonly replaces: boolean;
  /** When one of its values may be freed. */
  deadline: number | undefined;
  /** Its segment; its text until it is written; nothing once it has left the index. */
  place: Segment | Body | undefined;
  offset = 0;
  length: number;
  /** For each of `keys`, the entry before this one that writes it. That one may have left the index since. */
  earlier: Entry | (Entry | undefined)[] | undefined = undefined;

  constructor(draft: Draft, seq: number, length: number) {
    this.seq = seq;
    this.slot = draft.slot;
    this.at = draft.at;
    this.keys = writtenKeys(draft);
    this.replaces = typeof this.keys === 'string' && draft.operations.some(replacesValue);
    this.deadline = firstValueDeadline(draft);
    this.length = length;
  }

  /** The latest entry before this one that writes the key and is still in the index. */
  before(key: Bytes): Entry | undefined {
    let entry: Entry | undefined = this;
    do entry = Array.isArray(entry.earlier) ? entry.earlier[entry.keys.indexOf(key)] : entry.earlier;
    while (entry && entry.place === undefined);
    return entry;
  }
}
