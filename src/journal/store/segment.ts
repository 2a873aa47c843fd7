import fs from 'node:fs';
import { dirname } from 'node:path';
import {
  closeFile,
  installFile,
  isMissing,
  openFile,
  replaceFile,
  statFile,
  syncFile,
  syncFolder,
  withFile,
} from '../disk.js';
import { fileHeading } from '../format/layout.js';
import { encodeLines } from '../format/line.js';
import { openText } from '../format/text.js';
import { Serial } from '../scheduling.js';
import { Places } from './places.js';

export const SEGMENT_HEADING = encodeLines([fileHeading('segment')]);

/** An open file of records. It stays open so that its records can be read even after it is replaced or deleted. */
export class Segment {
  readonly path: string;
  readonly fd: number;
  readonly #inode: bigint;
  /** Whoever appends holds this, so that sealing can wait for the append to be accounted for. */
  readonly writing = new Serial();
  /** It includes records that have since left the index. */
  places = new Places();
  size: number;
  pendingBytes = 0;
  /** No record's deadline is earlier. */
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
  static async #from(path: string, fd: number): Promise<Segment> {
    try {
      return new Segment(path, fd, await statFile(fd));
    } catch (error) {
      await closeFile(fd);
      throw error;
    }
  }

  /** Opens a dead process's segment. Records are read back by their offsets, so it has to be in UTF-8. */
  static async open(path: string): Promise<Segment> {
    const { converted } = await withFile(path, 'r', (fd) => openText({ path, fd }));
    if (converted) await replaceFile(path, converted);
    return Segment.#from(path, await openFile(path, 'r'));
  }

  /** Durably puts a segment with these lines at `path`, in place of any file there. */
  static async create(path: string, lines?: AsyncIterable<Buffer>): Promise<Segment> {
    async function* content(): AsyncGenerator<Buffer> {
      yield SEGMENT_HEADING;
      if (lines) yield* lines;
    }
    const segment = await Segment.#from(path, await installFile(path, content()));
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

  hold(row: number, offset: number, length: number, deadline: number | undefined): void {
    this.places.add(row, offset, length, deadline);
    this.pendingBytes += length;
    if (deadline !== undefined && deadline < this.firstDeadline) this.firstDeadline = deadline;
  }

  /** Resolves once nothing more will be appended. */
  async seal(): Promise<void> {
    this.sealed = true;
    await this.writing.idle();
  }

  /** Someone has saved the file in place, with other line endings perhaps. Ask between appends. */
  get wasResized(): boolean {
    return fs.fstatSync(this.fd).size !== this.size;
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
  release(): Promise<void> | undefined {
    return --this.#users === 0 ? closeFile(this.fd) : undefined;
  }
}
