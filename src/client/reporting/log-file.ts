import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { toError } from '../../errors.js';
import { FILE_MODE, FOLDER_MODE, isMissing } from '../../journal/disk.js';
import { wallClock } from '../../time/clock.js';
import { invalidOption } from '../options/checks.js';

const BACKUP_SUFFIX = /^\.\d{8}T\d{9}Z-[0-9a-f]{6}$/;

/**
 * A log file that is rotated by size. Lines are rare, so each is one synchronous append and nothing stays open or
 * buffered. That lets any number of clients and processes share a path, and leaves nothing to lose at exit.
 */
export class LogFile {
  readonly #path: string;
  readonly #maxSize: number;
  readonly #maxBackups: number;
  #failing = false;

  /** Throws INVALID_OPTION unless the file can be written. */
  constructor(path: string, maxSize: number, maxBackups: number) {
    this.#path = resolve(path);
    this.#maxSize = maxSize;
    this.#maxBackups = maxBackups;
    try {
      if (/[\\/]$/.test(path)) throw new Error('it names a folder');
      this.#append('');
    } catch (cause) {
      throw invalidOption(
        `log.path must be a file that can be written, but ${path} is not: ${toError(cause).message}.`,
      );
    }
  }

  /** Never throws: a log that fails must not fail a call. The line then goes to standard error. */
  write(line: string): void {
    try {
      this.#makeRoom(Buffer.byteLength(line));
      this.#append(line);
      this.#failing = false;
    } catch (error) {
      if (!this.#failing) process.emitWarning(`Cannot write to ${this.#path}: ${toError(error).message}`);
      this.#failing = true;
      process.stderr.write(line);
    }
  }

  #append(text: string): void {
    fs.mkdirSync(dirname(this.#path), { recursive: true, mode: FOLDER_MODE });
    fs.appendFileSync(this.#path, text, { mode: FILE_MODE });
  }

  #makeRoom(bytes: number): void {
    // A link, such as /dev/stdout, is not ours to rename.
    const current = fs.lstatSync(this.#path, { throwIfNoEntry: false });
    if (!current?.isFile() || current.size === 0 || current.size + bytes <= this.#maxSize) return;
    const folder = dirname(this.#path);
    try {
      // A backup has a name of its own, so two processes that rotate at once cannot overwrite each other's.
      fs.renameSync(this.#path, `${this.#path}.${nextStamp()}`);
    } catch (error) {
      if (!isMissing(error)) throw error;
    }
    const stem = basename(this.#path);
    const isBackup = (name: string): boolean => name.startsWith(stem) && BACKUP_SUFFIX.test(name.slice(stem.length));
    const newestFirst = fs.readdirSync(folder).filter(isBackup).sort().reverse();
    for (const name of newestFirst.slice(this.#maxBackups)) fs.rmSync(join(folder, name), { force: true });
  }
}

let lastStamp = 0;

/** Sorts in the order in which this process asked, even within one millisecond. */
function nextStamp(): string {
  lastStamp = Math.max(wallClock(), lastStamp + 1);
  return `${new Date(lastStamp).toISOString().replace(/[-:.]/g, '')}-${randomBytes(3).toString('hex')}`;
}
