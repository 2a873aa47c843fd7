import fs from 'node:fs';
import { join } from 'node:path';
import { wallClock } from '../../time/clock.js';
import {
  closeFile,
  exists,
  listFolder,
  makeFolder,
  openFile,
  replaceFile,
  syncFolder,
  unlessMissing,
  withFile,
} from '../disk.js';
import type { Drops } from './drops.js';
import { DEAD_LETTERS_FOLDER, DISCARDING_FILE, type Header, randomId } from './layout.js';
import { asciiJson, bodyOf, encodeLines, type Fields, FORMAT } from './line.js';
import { joinLines, type Line, readFirstLine, readLines, visitLines } from './line-reader.js';
import { decodeRecord, encodeRecord, type JournalRecord } from './record.js';

export interface Letter {
  record: JournalRecord;
  reason: string;
}

export interface DeadLetter extends Letter {
  /** The name and the startup addresses of the journal that discarded it. */
  name: string | undefined;
  target: string[];
  /** In ms since the epoch. */
  discardedAt: number;
  file: string;
}

export interface LetterId {
  origin: string;
  seq: number;
}

export interface LetterFile {
  path: string;
  name: string | undefined;
  target: string[];
  format: number;
}

type Sender = Pick<Header, 'name' | 'target'>;

function keyOf({ origin, seq }: LetterId): string {
  return `${origin}:${seq}`;
}

function letterIn(fields: Fields | undefined): JournalRecord | undefined {
  return decodeRecord(fields, 'dead-letter');
}

function isHeading({ fields }: Line): boolean {
  return fields?.type === 'dead-letters';
}

async function newLetterPath(parent: string): Promise<string> {
  const folder = join(parent, DEAD_LETTERS_FOLDER);
  await makeFolder(folder);
  return join(folder, `${new Date(wallClock()).toISOString().replace(/[-:.]/g, '')}-${randomId()}.jsonl`);
}

async function* encodeLetters({ name, target }: Sender, chunks: Letter[][] | AsyncIterable<Letter[]>) {
  yield encodeLines([bodyOf({ type: 'dead-letters', format: FORMAT, name, target })]);
  const time = wallClock();
  for await (const letters of chunks) {
    const bodies = letters.map(({ record, reason }) => {
      const head = `"type":"dead-letter","reason":${asciiJson(reason)},"discardedAt":${time}`;
      return encodeRecord(record, record.origin, record.seq, head);
    });
    yield encodeLines(bodies);
  }
}

/** Each call makes a file that is never appended to, so letters can be removed beside a running app. */
export async function writeLetters(parent: string, sender: Sender, letters: Letter[]): Promise<string> {
  const path = await newLetterPath(parent);
  await replaceFile(path, encodeLetters(sender, [letters]));
  return path;
}

/**
 * Decides, in one step, that records of the journal in `folder` are dead letters. Whoever opens the journal next calls
 * `finishDiscarding`, so a crash leaves no write both pending and a letter, and none neither.
 */
export function beginDiscarding(folder: string, sender: Sender, letters: AsyncIterable<Letter[]>): Promise<void> {
  return replaceFile(join(folder, DISCARDING_FILE), encodeLetters(sender, letters));
}

export async function finishDiscarding(folder: string, parent: string, drops: Drops): Promise<void> {
  const path = join(folder, DISCARDING_FILE);
  if (!(await exists(path))) return;
  let isEmpty = true;
  await visitLines(path, (line) => {
    const record = letterIn(line.fields);
    if (record) drops.void(record.seq, record.seq);
    isEmpty &&= isHeading(line);
  });
  if (isEmpty) return fs.promises.unlink(path);
  await drops.save();
  await fs.promises.rename(path, await newLetterPath(parent));
  await syncFolder(join(parent, DEAD_LETTERS_FOLDER));
  await syncFolder(folder);
}

/** Oldest first. */
export async function* letterFiles(parent: string): AsyncGenerator<LetterFile> {
  const folder = join(parent, DEAD_LETTERS_FOLDER);
  for (const file of await listFolder(folder)) {
    if (!file.endsWith('.jsonl')) continue;
    const path = join(folder, file);
    const { name, target, format } = (await readFirstLine(path))?.fields ?? {};
    yield {
      path,
      name: typeof name === 'string' ? name : undefined,
      target: Array.isArray(target) ? target.map(String) : [],
      format: typeof format === 'number' ? format : FORMAT,
    };
  }
}

/** Tells which letters have come before, in a bit each where their seqs are close. */
class Seen {
  readonly #words = new Map<string, number>();

  add({ origin, seq }: LetterId): boolean {
    const key = keyOf({ origin, seq: Math.floor(seq / 32) });
    const word = this.#words.get(key) ?? 0;
    const bit = 1 << (seq % 32);
    this.#words.set(key, word | bit);
    return (word & bit) === 0;
  }
}

/** In the order in which they were discarded, each once: a crash before the drop has a record discarded again. */
export async function* readLetters(parent: string): AsyncGenerator<DeadLetter> {
  const seen = new Seen();
  for await (const { path, name, target, format } of letterFiles(parent)) {
    const fd = format > FORMAT ? undefined : await unlessMissing(openFile(path, 'r'));
    if (fd === undefined) continue;
    try {
      for await (const lines of readLines({ path, fd })) {
        for (const { fields } of lines) {
          const record = letterIn(fields);
          if (!record || !seen.add(record)) continue;
          yield {
            record,
            reason: String(fields?.reason),
            name,
            target,
            discardedAt: Number(fields?.discardedAt),
            file: path,
          };
        }
      }
    } finally {
      await closeFile(fd);
    }
  }
}

export async function countDamagedLetters(path: string): Promise<number> {
  let count = 0;
  await visitLines(path, (line) => {
    if (!line.continued && !isHeading(line) && !letterIn(line.fields)) count++;
  });
  return count;
}

/** Removes every copy of the given letters, and keeps all other lines, damaged ones too. Returns the ids found. */
export async function removeLetters(parent: string, ids: LetterId[]): Promise<Set<string>> {
  const unwanted = new Set(ids.map(keyOf));
  const found = new Set<string>();
  const isKept = ({ fields }: Line): boolean => {
    const record = letterIn(fields);
    if (!record || !unwanted.has(keyOf(record))) return true;
    found.add(keyOf(record));
    return false;
  };
  async function* keptLines(path: string, fd: number): AsyncGenerator<Line[]> {
    for await (const lines of readLines({ path, fd })) yield lines.filter(isKept);
  }
  for await (const { path, format } of letterFiles(parent)) {
    if (format > FORMAT) continue;
    const counts = { kept: 0, removed: 0 };
    await visitLines(path, (line) => {
      if (!isHeading(line)) counts[isKept(line) ? 'kept' : 'removed']++;
    });
    if (counts.removed === 0) continue;
    if (counts.kept > 0) {
      await withFile(path, 'r', (fd) => replaceFile(path, joinLines(keptLines(path, fd))));
    } else {
      await unlessMissing(fs.promises.unlink(path));
      await syncFolder(join(parent, DEAD_LETTERS_FOLDER));
    }
  }
  return found;
}
