import fs from 'node:fs';
import { join, sep } from 'node:path';
import type { Command } from 'commander';
import type { Cluster } from '../../client/cluster.js';
import type { Redis } from '../../client/redis.js';
import { toError } from '../../errors.js';
import { wallClock } from '../../time/clock.js';
import { CommandError, EXIT, exitCodeOf } from '../exit.js';
import { requireFolder } from '../folder.js';
import { count, formatBytes, print, printJson, warn, wholeNumber } from '../output.js';
import { Progress } from '../progress.js';
import { addTargetOptions, readAccess, type TargetOptions } from '../target/access.js';
import { createClient, findTarget, type Target, whenReady } from '../target/target.js';
import { type FileEntry, pathOf, readEntry } from './entry-file.js';

const MIB = 1024 * 1024;
/** Files are read and written in batches, which end at either bound. */
const BATCH_FILES = 128;
const BATCH_BYTES = 8 * MIB;

interface ImportOptions extends TargetOptions {
  fromDb?: number;
  /** In MiB. */
  maxFileSize: number;
  keepExisting?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

interface Database {
  db: number;
  folder: string;
  files: number;
}

interface Report {
  imported: number;
  expired: number;
  /** Keys that `--keep-existing` left as they were. */
  kept: number;
  broken: { file: string; reason: string }[];
}

async function* walk(folder: string, inside = ''): AsyncGenerator<string> {
  for await (const entry of await fs.promises.opendir(join(folder, inside))) {
    // Archives made on macOS carry a `._` twin of every file.
    if (entry.name.startsWith('.')) continue;
    if (entry.isDirectory()) yield* walk(folder, join(inside, entry.name));
    else if (/\.json$/i.test(entry.name)) yield join(inside, entry.name);
  }
}

async function findDatabases(dir: string): Promise<Database[]> {
  await requireFolder(dir);
  const databases = new Map<string, Database>();
  let stray: string | undefined;
  let isLaidOut = false;
  for await (const path of walk(dir)) {
    const [name = '', ...rest] = path.split(sep);
    if (/^(0|[1-9]\d{0,8})$/.test(name) && rest.length > 0) {
      const database = databases.get(name) ?? { db: Number(name), folder: join(dir, name), files: 0 };
      databases.set(name, database);
      database.files++;
      // Two hex digits can look like a database, but then the files lie one level too high.
      isLaidOut ||= rest.length === 4;
    }
    stray ??= path;
  }
  if (isLaidOut || stray === undefined) return [...databases.values()].sort((one, other) => one.db - other.db);
  const message = `${dir} holds no <db>/ab/cd/ef/<md5>.json, only files such as ${stray}. Give the folder that was DBPath.`;
  throw new CommandError(EXIT.usage, message);
}

function choose(databases: Database[], target: Target, fromDb: number | undefined): Database[] {
  const chosen = databases.filter(({ db }) => fromDb === undefined || db === fromDb);
  const list = databases.map(({ db }) => db).join(', ');
  if (chosen.length === 0 && databases.length > 0) {
    throw new CommandError(EXIT.usage, `There are no files of database ${fromDb}, only of ${list}.`);
  }
  if (chosen.length <= 1 || (target.kind === 'standalone' && target.db === undefined)) return chosen;
  throw new CommandError(EXIT.usage, `Databases ${list} would be mixed in one. Choose one of them with --from-db.`);
}

/** A file's size, or why it is not to be read. */
async function measure(path: string, limit: number): Promise<number> {
  const stats = await fs.promises.stat(path);
  if (!stats.isFile()) throw new Error('it is not a regular file');
  if (stats.size <= limit * MIB) return stats.size;
  throw new Error(`it holds ${formatBytes(stats.size)}, and --max-file-size is ${limit} MiB`);
}

async function load(folder: string, file: string): Promise<FileEntry> {
  const entry = readEntry(await fs.promises.readFile(join(folder, file)));
  // A stale copy must not compete with the key's real file.
  if (file.toLowerCase() !== pathOf(entry.key)) throw new Error(`its key belongs in ${pathOf(entry.key)}`);
  return entry;
}

async function write(client: Cluster | Redis, entry: FileEntry, options: ImportOptions) {
  const { key, value, deadline } = entry;
  const left = deadline === undefined ? undefined : Math.ceil(deadline - wallClock());
  if (left !== undefined && left <= 0) return 'expired';
  if (options.dryRun) return options.keepExisting && (await client.exists(key)) ? 'kept' : 'imported';
  const flags = [...(left === undefined ? [] : ['PX', left]), ...(options.keepExisting ? ['NX'] : [])];
  return (await client.call('set', key, value, ...flags)) === null ? 'kept' : 'imported';
}

async function importDatabase(database: Database, target: Target, options: ImportOptions, report: Report) {
  const { db, folder, files } = database;
  // Without the fallback, so that "imported" means that Redis has it.
  const client = await whenReady(createClient({ ...target, db: target.db ?? db }, { fallback: false }));
  const noteBroken = (file: string) => (error: unknown) => {
    report.broken.push({ file: join(folder, file), reason: toError(error).message });
  };
  const importFile = async (file: string): Promise<void> => {
    const entry = await load(folder, file).catch(noteBroken(file));
    if (entry) report[await write(client, entry, options)]++;
  };
  const importBatch = async (batch: string[]): Promise<void> => {
    const failure = (await Promise.allSettled(batch.map(importFile))).find((result) => result.status === 'rejected');
    if (!failure) return;
    const cause = toError(failure.reason);
    const message = `Stopped after ${count(report.imported, 'key')}; it is safe to run again. ${cause.message}`;
    throw new CommandError(exitCodeOf(cause), message, cause);
  };
  const progress = new Progress('files', files);
  const batch: string[] = [];
  let [seen, bytes] = [0, 0];
  try {
    for await (const file of walk(folder)) {
      seen++;
      const size = await measure(join(folder, file), options.maxFileSize).catch(noteBroken(file));
      if (size === undefined) continue;
      bytes += size;
      if (batch.push(file) < BATCH_FILES && bytes < BATCH_BYTES) continue;
      await importBatch(batch.splice(0));
      bytes = 0;
      if (!options.json) progress.update(seen);
    }
    await importBatch(batch);
  } finally {
    progress.clear();
    await client.close();
  }
}

async function importFiles(dir: string, options: ImportOptions): Promise<void> {
  const access = readAccess(options);
  const databases = await findDatabases(dir);
  const target = await findTarget(access);
  const report: Report = { imported: 0, expired: 0, kept: 0, broken: [] };
  for (const database of choose(databases, target, options.fromDb))
    await importDatabase(database, target, options, report);
  const { imported, expired, kept, broken } = report;
  broken.sort((one, other) => (one.file < other.file ? -1 : 1));
  process.exitCode = broken.length > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) {
    printJson({ dryRun: options.dryRun ?? false, ...report });
    return;
  }
  for (const { file, reason } of broken) warn(`${file} is broken: ${reason}.`);
  const rest = `${expired} expired, ${options.keepExisting ? `${kept} already there, ` : ''}${broken.length} broken`;
  print(`${options.dryRun ? 'Would import' : 'Imported'} ${count(imported, 'key')}; ${rest}.`);
}

export function addImportCommand(program: Command): void {
  const command = program
    .command('import')
    .description("write go-redis-fallback's files to Redis")
    .argument('<folder>', 'its DBPath, which holds a folder for each database');
  addTargetOptions(command)
    .option('--from-db <number>', 'read only this database', wholeNumber(0, 2 ** 31 - 1))
    .option('--max-file-size <MiB>', 'refuse larger files', wholeNumber(1, 500), 16)
    .option('--keep-existing', 'leave keys that Redis already has')
    .option('--dry-run', 'read every file, and change nothing')
    .option('--json', 'print JSON')
    .action(importFiles);
}
