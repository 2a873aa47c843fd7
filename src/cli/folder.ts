import fs from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { unlessMissing } from '../journal/disk.js';
import { type DeadLetter, type JournalSummary, listDeadLetters, listJournals } from '../journal/survey.js';
import { CommandError, EXIT } from './exit.js';
import { warn } from './output.js';

export const DEFAULT_DIR = '.redis-fallback';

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

/** The journals and dead letters that the options choose. */
export async function survey({
  dir,
  name,
}: FolderOptions): Promise<{ journals: JournalSummary[]; letters: DeadLetter[] }> {
  await requireFolder(dir);
  const journals = await listJournals(dir);
  const letters = await listDeadLetters(dir);
  const chosen = {
    journals: journals.filter((journal) => isChosen(journal.name, name)),
    letters: letters.filter((letter) => isChosen(letter.name, name)),
  };
  if (name !== undefined && chosen.journals.length + chosen.letters.length === 0) {
    const names = new Set([...journals, ...letters].flatMap((each) => each.name ?? []));
    if (names.size > 0) warn(`Nothing is named ${name}. The names here are: ${[...names].join('; ')}`);
  }
  return chosen;
}
