import { FallbackError } from '../errors.js';
import { exists, ioError } from './disk.js';
import { type DeadLetter, type LetterId, readLetters, removeLetters } from './format/dead-letters.js';
import { Drops } from './format/drops.js';
import {
  describeFamily,
  foldersOf,
  idOf,
  type JournalFolder,
  listJournalPaths,
  listNameFolders,
  nameFolder,
  newerFormatError,
  newestFormat,
  type Owner,
} from './format/layout.js';
import { asciiJson, FORMAT } from './format/line.js';
import type { JournalRecord } from './format/record.js';
import { closeSegmentFiles, type Finding, openSegmentFiles, scanSegments } from './format/scan.js';
import { isOwnerAlive } from './ownership/listener.js';

export type { DeadLetter, LetterId, Owner };

export interface PendingWrites {
  writes: number;
  bytes: number;
  oldestAt: number | undefined;
}

/** A journal together with those that it has adopted. */
export interface JournalSummary extends PendingWrites {
  path: string;
  id: string;
  /** Undefined, like `owner`, when the header cannot be read. */
  name: string | undefined;
  target: string[];
  owner: Owner | undefined;
  alive: boolean;
  format: number;
  /** False for a newer format, whose records are not counted. */
  readable: boolean;
  /** The ids of the journals inside it, in backlog order. */
  adopted: string[];
  corruptLines: number;
  /** In ascending order of slot. */
  slots: (PendingWrites & { slot: number })[];
}

async function* scanFamily(
  family: JournalFolder[],
  onCorrupt = (_lines: number): void => {},
): AsyncGenerator<Finding[]> {
  for (const { id, path } of family) {
    const files = await openSegmentFiles(path);
    try {
      // Read after the segments are open, so that the drops are at least as new as the records.
      const drops = new Drops(path);
      onCorrupt(await drops.load());
      for await (const { findings } of scanSegments(id, files, drops)) {
        onCorrupt(findings.filter(({ record, line }) => !record && !line.continued).length);
        yield findings;
      }
    } finally {
      await closeSegmentFiles(files);
    }
  }
}

function count(pending: PendingWrites, record: JournalRecord, bytes: number): void {
  pending.writes++;
  pending.bytes += bytes;
  pending.oldestAt = Math.min(pending.oldestAt ?? record.at, record.at);
}

async function summarize(path: string): Promise<JournalSummary> {
  const family = await describeFamily(path);
  const header = family.at(-1)?.header;
  const format = newestFormat(family);
  const summary: JournalSummary = {
    path,
    id: idOf(path),
    name: header?.name,
    target: header?.target ?? [],
    owner: header?.owner,
    alive: await isOwnerAlive(path, header?.owner),
    format,
    readable: format <= FORMAT,
    adopted: family.slice(0, -1).map(({ id }) => id),
    writes: 0,
    bytes: 0,
    oldestAt: undefined,
    corruptLines: 0,
    slots: [],
  };
  const slots = new Map<number, PendingWrites & { slot: number }>();
  const onCorrupt = (lines: number): void => {
    summary.corruptLines += lines;
  };
  for await (const findings of scanFamily(summary.readable ? family : [], onCorrupt)) {
    for (const { record, line } of findings) {
      if (!record) continue;
      const pending = slots.get(record.slot) ?? { slot: record.slot, writes: 0, bytes: 0, oldestAt: undefined };
      slots.set(record.slot, pending);
      count(pending, record, line.bytes.length + 1);
      count(summary, record, line.bytes.length + 1);
    }
  }
  summary.slots = [...slots.values()].sort((left, right) => left.slot - right.slot);
  return summary;
}

/** Every journal under `dir`, or those of one name: name by name, oldest first. A missing `dir` has none. */
export async function listJournals(dir: string, name?: string): Promise<JournalSummary[]> {
  const all: JournalSummary[] = [];
  for (const folder of await foldersOf(dir, name)) {
    const summaries: JournalSummary[] = [];
    for (const path of await listJournalPaths(folder)) {
      const summary = await summarize(path);
      // Its owner may have removed it, or another process adopted it, while it was being read.
      if (await exists(path)) summaries.push(summary);
    }
    all.push(...summaries.sort((left, right) => (left.owner?.startedAt ?? 0) - (right.owner?.startedAt ?? 0)));
  }
  return all;
}

/** The pending records of the journal at `path`, in backlog order. Throws JOURNAL_IO on a newer format. */
export async function* pendingRecords(path: string): AsyncGenerator<JournalRecord> {
  const family = await describeFamily(path);
  if (newestFormat(family) > FORMAT) throw newerFormatError(path, newestFormat(family));
  for await (const findings of scanFamily(family)) for (const { record } of findings) if (record) yield record;
}

/** The dead letters under `dir`, or those of one name: name by name, in the order in which they were discarded. */
export async function* deadLetters(dir: string, name?: string): AsyncGenerator<DeadLetter> {
  for (const folder of await foldersOf(dir, name)) yield* readLetters(folder);
}

/** The same, all at once. */
export async function listDeadLetters(dir: string, name?: string): Promise<DeadLetter[]> {
  const letters: DeadLetter[] = [];
  for await (const letter of deadLetters(dir, name)) letters.push(letter);
  return letters;
}

/** Removes the letters of these records, and returns how many it found. Nothing else in this file writes. */
export async function removeDeadLetters(dir: string, records: LetterId[]): Promise<number> {
  let removed = 0;
  for (const folder of await foldersOf(dir, undefined)) removed += (await removeLetters(folder, records)).size;
  return removed;
}

async function strandedProblem(dir: string, path: string): Promise<Error | undefined> {
  if (await isOwnerAlive(path)) return undefined;
  const family = await describeFamily(path);
  if (newestFormat(family) > FORMAT) return newerFormatError(path, newestFormat(family));
  for await (const findings of scanFamily(family)) {
    if (!findings.some(({ record }) => record)) continue;
    const name = family.at(-1)?.header?.name;
    return new FallbackError(
      'JOURNAL_IO',
      `${path} holds pending writes under another name${name === undefined ? '' : `, ${asciiJson(name)}`}, and no ` +
        `process owns it. Start a client with that fallback.name, or run the replay command with --dir ${dir} and --nodes.`,
    );
  }
  return undefined;
}

/** One problem for each other name that has pending writes and nobody to replay them. Never rejects. */
export async function findStranded(dir: string, ownName: string): Promise<Error[]> {
  const problems: Error[] = [];
  for (const folder of await listNameFolders(dir).catch(() => [])) {
    if (folder === nameFolder(dir, ownName)) continue;
    try {
      for (const path of await listJournalPaths(folder)) {
        const problem = await strandedProblem(dir, path);
        if (!problem) continue;
        problems.push(problem);
        break;
      }
    } catch (cause) {
      problems.push(ioError('look for pending journals', folder, cause));
    }
  }
  return problems;
}
