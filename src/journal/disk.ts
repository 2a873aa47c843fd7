import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { dirname } from 'node:path';
import { FallbackError, isError, toError } from '../errors.js';

export const FOLDER_MODE = 0o700;
export const FILE_MODE = 0o600;
export const TEMPORARY_SUFFIX = '.tmp';

// Plain descriptors and not FileHandles, because records are also read synchronously.
function call<Result = void>(start: (done: (error: Error | null, result?: Result) => void) => void): Promise<Result> {
  return new Promise((resolve, reject) =>
    start((error, result) => (error ? reject(error) : resolve(result as Result))),
  );
}

export function openFile(path: string, flags: string | number): Promise<number> {
  return call<number>((done) => fs.open(path, flags, FILE_MODE, done));
}

/** Never rejects: whatever had to be durable was synced before. */
export function closeFile(fd: number): Promise<void> {
  return new Promise((resolve) => fs.close(fd, () => resolve()));
}

export function syncFile(fd: number): Promise<void> {
  return call((done) => fs.fdatasync(fd, done));
}

export function truncateFile(fd: number, length: number): Promise<void> {
  return call((done) => fs.ftruncate(fd, length, done));
}

export function statFile(fd: number): Promise<fs.BigIntStats> {
  return call<fs.BigIntStats>((done) => fs.fstat(fd, { bigint: true }, done));
}

export async function writeAt(fd: number, position: number, bytes: Buffer): Promise<void> {
  for (let written = 0; written < bytes.length; ) {
    written += await call<number>((done) => {
      fs.write(fd, bytes, written, bytes.length - written, position + written, done);
    });
  }
}

/** Gives fewer bytes than asked for only at the end of the file. */
export async function readAt(fd: number, position: number, length: number): Promise<Buffer> {
  const buffer = Buffer.allocUnsafe(length);
  let filled = 0;
  while (filled < length) {
    const count = await call<number>((done) => fs.read(fd, buffer, filled, length - filled, position + filled, done));
    if (count === 0) break;
    filled += count;
  }
  return buffer.subarray(0, filled);
}

export async function withFile<Result>(
  path: string,
  flags: string | number,
  use: (fd: number) => Promise<Result>,
): Promise<Result> {
  const fd = await openFile(path, flags);
  try {
    return await use(fd);
  } finally {
    await closeFile(fd);
  }
}

/** Makes the creation, renaming or removal of the folder's entries durable. */
export async function syncFolder(folder: string): Promise<void> {
  // Windows cannot open a folder, and some file systems cannot sync one.
  if (process.platform === 'win32') return;
  try {
    await withFile(folder, 'r', (fd) => call((done) => fs.fsync(fd, done)));
  } catch (error) {
    if (!hasCode(error, 'EINVAL', 'ENOTSUP')) throw error;
  }
}

export async function makeFolder(folder: string, recursive = true): Promise<void> {
  const created = await fs.promises.mkdir(folder, { recursive, mode: FOLDER_MODE });
  const first = recursive ? created : folder;
  if (first === undefined) return;
  for (let made = folder; made.length >= first.length && made !== dirname(made); made = dirname(made)) {
    await syncFolder(dirname(made));
  }
}

export type Content = Buffer | Iterable<Buffer> | AsyncIterable<Buffer>;

/** Puts a file at `path` whole or not at all, and leaves it open. The caller syncs the folder. */
export async function installFile(path: string, content: Content): Promise<number> {
  const temporary = `${path}.${randomBytes(4).toString('hex')}${TEMPORARY_SUFFIX}`;
  const fd = await openFile(temporary, 'wx+');
  try {
    let position = 0;
    for await (const bytes of Buffer.isBuffer(content) ? [content] : content) {
      await writeAt(fd, position, bytes);
      position += bytes.length;
    }
    await syncFile(fd);
    await fs.promises.rename(temporary, path);
    return fd;
  } catch (error) {
    await closeFile(fd);
    await fs.promises.unlink(temporary).catch(() => {});
    throw error;
  }
}

export async function replaceFile(path: string, content: Content): Promise<void> {
  await closeFile(await installFile(path, content));
  await syncFolder(dirname(path));
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return isError(error) && 'code' in error && codes.includes(String(error.code));
}

export function isMissing(error: unknown): boolean {
  return hasCode(error, 'ENOENT', 'ENOTDIR');
}

export async function unlessMissing<Result>(attempt: Promise<Result>): Promise<Result | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

export async function exists(path: string): Promise<boolean> {
  return (await unlessMissing(fs.promises.lstat(path))) !== undefined;
}

/** The names in a folder, sorted; none if it is missing. */
export async function listFolder(folder: string): Promise<string[]> {
  return ((await unlessMissing(fs.promises.readdir(folder))) ?? []).sort();
}

export function ioError(action: string, folder: string, cause: unknown): FallbackError {
  if (cause instanceof FallbackError) return cause;
  const reason = toError(cause).message;
  const advice = 'Check the disk and the folder, or point fallback.dir elsewhere.';
  return new FallbackError('JOURNAL_IO', `Could not ${action} in ${folder} (${reason}). ${advice}`, { cause });
}

export function closedError(): FallbackError {
  return new FallbackError('CLOSED', 'The journal is closed.');
}
