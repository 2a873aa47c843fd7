import fs from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { type Damage, listDamage } from '../journal/damage.js';
import { unlessMissing } from '../journal/disk.js';
import { listNameFolders, nameFolder } from '../journal/format/layout.js';
import { type DeadLetter, deadLetters, type JournalSummary, listJournals } from '../journal/survey.js';
import { CommandError, EXIT } from './exit.js';
import { warn } from './output.js';

export const DEFAULT_DIR = '.redis-fallback';

/** More than servers are set up with. Redis's default is 16. */
const DATABASES = 1024;

export interface FolderOptions {
  dir: string;
  name?: string;
  json?: boolean;
}

/** Whose writes a journal holds. */
export interface Home {
  kind: 'cluster' | 'standalone';
  /** The client's `fallback.name`. */
  name: string;
  db: number;
}

export function addFolderOptions(command: Command): Command {
  return command
    .option('--dir <folder>', "the client's fallback.dir", DEFAULT_DIR)
    .option('--name <name>', 'only the journals of this fallback.name')
    .option('--json', 'print JSON');
}

/** A mistyped path must not pass for a folder with nothing pending. */
export async function requireFolder(path: string): Promise<fs.Stats> {
  const stats = await unlessMissing(fs.promises.stat(path));
  if (stats?.isDirectory()) return stats;
  throw new CommandError(EXIT.usage, `${resolve(path)} ${stats ? 'is not a folder' : 'does not exist'}.`);
}

/**
 * A standalone client adds `/<db>` to its name and files every key under slot 0. A cluster's name may end like that
 * too, and then its slots tell.
 */
export function homeOf(name: string, slots: Iterable<number>): Home {
  const [, stem, db] = /^(.+)\/(0|[1-9]\d{0,8})$/s.exec(name) ?? [];
  if (stem === undefined || [...slots].some((slot) => slot !== 0)) return { kind: 'cluster', name, db: 0 };
  return { kind: 'standalone', name: stem, db: Number(db) };
}

/** `--name` takes a name as `status` shows it, or without its database. */
export function isChosen(name: string | undefined, chosen: string | undefined): boolean {
  return chosen === undefined || name === chosen || name?.replace(/\/\d+$/, '') === chosen;
}

/** Adoption moves the journals into a folder of ours, which the app could not open if we were another user. */
export async function requireOwnFolder({ dir, dryRun }: { dir: string; dryRun?: boolean }): Promise<void> {
  await requireFolder(dir);
  const folders = await Promise.all((await listNameFolders(dir)).map(requireFolder));
  const foreign = folders.find(({ uid }) => uid !== (process.geteuid?.() ?? uid));
  if (dryRun || !foreign) return;
  throw new CommandError(EXIT.usage, `The journals belong to user ${foreign.uid}. Run this command as that user.`);
}

/** Warns of a `--name` that nothing in the folder has. */
export async function chooseJournals({ dir, name }: FolderOptions): Promise<JournalSummary[]> {
  await requireFolder(dir);
  const journals = await listJournals(dir);
  const chosen = journals.filter((journal) => isChosen(journal.name, name));
  if (name === undefined || chosen.length > 0) return chosen;
  const names = new Set(journals.flatMap((journal) => journal.name ?? []));
  for await (const letter of deadLetters(dir)) {
    if (isChosen(letter.name, name)) return chosen;
    if (letter.name !== undefined) names.add(letter.name);
  }
  if (names.size > 0) warn(`Nothing is named ${name}. The names here are: ${[...names].join('; ')}`);
  return chosen;
}

export async function* chooseLetters({ dir, name }: FolderOptions): AsyncGenerator<DeadLetter> {
  for await (const letter of deadLetters(dir)) if (isChosen(letter.name, name)) yield letter;
}

/** Damage may be all that is left of a name, so its folder is known only by the hash of the name and its database. */
export async function chooseDamage({ dir, name }: FolderOptions): Promise<Damage[]> {
  const damage = await listDamage(dir);
  if (name === undefined || damage.length === 0) return damage;
  const names = [name, ...Array.from({ length: DATABASES }, (_, db) => `${name}/${db}`)];
  const folders = new Set(names.map((each) => nameFolder(resolve(dir), each)));
  return damage.filter(({ folder }) => folders.has(folder));
}
