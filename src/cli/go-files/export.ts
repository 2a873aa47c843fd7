import { isUtf8 } from 'node:buffer';
import { dirname, join } from 'node:path';
import type { Command } from 'commander';
import { type Bytes, toBuffer, toText } from '../../commands/bytes.js';
import { quote } from '../../errors.js';
import { listFolder, makeFolder, replaceFile } from '../../journal/disk.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { type JournalSummary, pendingRecords } from '../../journal/survey.js';
import { applyOperation } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import { fromSnapshot } from '../../local/snapshot.js';
import { wallClock } from '../../time/clock.js';
import { CommandError, EXIT } from '../exit.js';
import {
  addFolderOptions,
  chooseDamage,
  chooseJournals,
  chooseLetters,
  type FolderOptions,
  homeOf,
} from '../folder.js';
import { count, print, printJson } from '../output.js';
import { pathOf, writeEntry } from './entry-file.js';

const FILES_AT_ONCE = 32;

interface ExportOptions extends FolderOptions {
  out: string;
}

interface Written {
  entry: Entry;
  at: number;
}

/** The records of several journals, by the time of their writing, with each journal's own order kept. */
async function* mergeByTime(journals: JournalSummary[]): AsyncGenerator<JournalRecord> {
  const heads: { record: JournalRecord; rest: AsyncGenerator<JournalRecord> }[] = [];
  const advance = async (rest: AsyncGenerator<JournalRecord>): Promise<void> => {
    const next = await rest.next();
    if (!next.done) heads.push({ record: next.value, rest });
    heads.sort((one, other) => other.record.at - one.record.at);
  };
  for (const { path } of journals) await advance(pendingRecords(path));
  for (let head = heads.pop(); head; head = heads.pop()) {
    yield head.record;
    await advance(head.rest);
  }
}

/** What each written key holds after its pending writes, worked out as the local tier does. */
async function finalValues(journals: JournalSummary[]): Promise<Map<Bytes, Written>> {
  const keys = new Map<Bytes, Written>();
  for await (const { at, operations, bases } of mergeByTime(journals)) {
    const entryOf = (key: Bytes): Entry => {
      // Only the first base counts: a later one is another process's, and lacks the writes so far.
      const base = keys.has(key) ? undefined : bases?.find((snapshot) => snapshot.key === key);
      const entry = keys.get(key)?.entry ?? (base ? fromSnapshot(base) : new Entry(key));
      keys.set(key, { entry, at });
      return entry;
    };
    for (const operation of operations) applyOperation(operation, at, entryOf);
  }
  return keys;
}

function reasonToLeaveOut({ key, value, type, whole, deadlineKnown }: Entry): string | undefined {
  if (value === null) return 'it was deleted, and the files cannot say so';
  if (typeof value === 'object') return `it is a ${type === 'unknown' ? 'collection' : type}, not a string`;
  if (value === undefined || !whole || !deadlineKnown) return 'its value or expiry depends on what Redis holds';
  return isUtf8(toBuffer(key)) && isUtf8(toBuffer(value)) ? undefined : 'it is binary, and the files hold only text';
}

async function groupByDatabase(journals: JournalSummary[], out: string): Promise<Map<number, JournalSummary[]>> {
  const groups = new Map<number, JournalSummary[]>();
  const names = new Set<string>();
  for (const journal of journals) {
    const slots = journal.slots.map(({ slot }) => slot);
    const { name, db } = homeOf(journal.name ?? `(unknown, of journal ${journal.id})`, slots);
    names.add(name);
    groups.set(db, [...(groups.get(db) ?? []), journal]);
  }
  if (names.size > 1) {
    throw new CommandError(EXIT.usage, `Several names would be mixed. Pick one with --name: ${[...names].join('; ')}`);
  }
  for (const db of groups.keys()) {
    const folder = join(out, `${db}`);
    if ((await listFolder(folder)).length === 0) continue;
    throw new CommandError(EXIT.usage, `${folder} is not empty, and its files may be newer. Give a new --out.`);
  }
  return groups;
}

async function save(folder: string, { entry, at }: Written): Promise<void> {
  const key = toText(entry.key);
  const deadline = Number.isFinite(entry.deadline) ? entry.deadline : undefined;
  const path = join(folder, pathOf(key));
  await makeFolder(dirname(path));
  await replaceFile(path, writeEntry({ key, value: toText(entry.value as Bytes), writtenAt: at, deadline }));
}

async function exportFiles(options: ExportOptions): Promise<void> {
  const journals = await chooseJournals(options);
  const leftOut: { key?: string; reason: string }[] = [];
  const lines: string[] = [];
  const leave = (reason: string, key?: Bytes): void => {
    leftOut.push({ key: key === undefined ? undefined : toText(key), reason });
    lines.push(`Left out${key === undefined ? '' : ` ${quote(key)}`}: ${reason}.`);
  };
  let exported = 0;
  let expired = 0;
  const withWrites = journals.filter(({ writes }) => writes > 0);
  for (const [db, group] of await groupByDatabase(withWrites, options.out)) {
    const strings: Written[] = [];
    for (const [key, written] of await finalValues(group)) {
      const reason = reasonToLeaveOut(written.entry);
      if (written.entry.deadline <= wallClock()) expired++;
      else if (reason) leave(reason, key);
      else strings.push(written);
    }
    exported += strings.length;
    while (strings.length > 0) {
      await Promise.all(strings.splice(-FILES_AT_ONCE).map((written) => save(join(options.out, `${db}`), written)));
    }
  }
  for (const { id, readable, corruptLines } of journals) {
    if (!readable) leave(`journal ${id}, which is in a newer format`);
    if (corruptLines > 0) leave(`${count(corruptLines, 'corrupt line')} of journal ${id}`);
  }
  let letters = 0;
  for await (const _letter of chooseLetters(options)) letters++;
  if (letters > 0) leave(count(letters, 'dead letter'));
  for (const { path } of await chooseDamage(options)) leave(`what is damaged in ${path}`);

  process.exitCode = leftOut.length > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) {
    printJson({ exported, expired, leftOut });
    return;
  }
  for (const line of lines) print(line);
  print(
    `Exported ${count(exported, 'key')}; ${expired} expired, ${leftOut.length} left out. The journals are unchanged.`,
  );
}

export function addExportCommand(program: Command): void {
  addFolderOptions(program.command('export').description("write pending string keys as go-redis-fallback's files"))
    .requiredOption('--out <folder>', 'where to write them: its DBPath')
    .action(exportFiles);
}
