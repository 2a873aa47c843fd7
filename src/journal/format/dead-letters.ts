import fs from 'node:fs';
import { join } from 'node:path';
import { wallClock } from '../../clock.js';
import { listFolder, makeFolder, replaceFile, syncFolder, unlessMissing } from '../disk.js';
import { DEAD_LETTERS_FOLDER, randomId, readFileLines } from './layout.js';
import { asciiJson, bodyOf, encodeLines, FORMAT, type Line } from './line.js';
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

function keyOf({ origin, seq }: LetterId): string {
  return `${origin}:${seq}`;
}

/** Each call makes a file that is never appended to, so letters can be removed beside a running app. */
export async function writeLetters(parent: string, name: string, target: string[], letters: Letter[]): Promise<string> {
  const folder = join(parent, DEAD_LETTERS_FOLDER);
  const time = new Date(wallClock());
  const path = join(folder, `${time.toISOString().replace(/[-:.]/g, '')}-${randomId()}.jsonl`);
  const bodies = letters.map(({ record, reason }) => {
    const head = `"type":"dead-letter","reason":${asciiJson(reason)},"discardedAt":${time.getTime()}`;
    return encodeRecord(record, record.origin, record.seq, head);
  });
  await makeFolder(folder);
  await replaceFile(path, encodeLines([bodyOf({ type: 'dead-letters', format: FORMAT, name, target }), ...bodies]));
  return path;
}

async function* readLetterFiles(parent: string): AsyncGenerator<{ file: string; lines: Line[] }> {
  const folder = join(parent, DEAD_LETTERS_FOLDER);
  for (const name of await listFolder(folder)) {
    if (!name.endsWith('.jsonl')) continue;
    const file = join(folder, name);
    const lines = await readFileLines(file);
    if (!(Number(lines[0]?.fields?.format) > FORMAT)) yield { file, lines };
  }
}

/** In the order in which they were discarded, each once: a crash before the drop has a record discarded again. */
export async function readLetters(parent: string): Promise<DeadLetter[]> {
  const letters = new Map<string, DeadLetter>();
  for await (const { file, lines } of readLetterFiles(parent)) {
    const heading = lines[0]?.fields;
    const name = typeof heading?.name === 'string' ? heading.name : undefined;
    const target = Array.isArray(heading?.target) ? heading.target.map(String) : [];
    for (const { fields } of lines) {
      const record = decodeRecord(fields, 'dead-letter');
      if (!record || letters.has(keyOf(record))) continue;
      const discardedAt = Number(fields?.discardedAt);
      letters.set(keyOf(record), { record, reason: String(fields?.reason), name, target, discardedAt, file });
    }
  }
  return [...letters.values()];
}

/** Removes every copy of the given letters, and keeps all other lines, damaged ones too. Returns the ids found. */
export async function removeLetters(parent: string, ids: LetterId[]): Promise<Set<string>> {
  const unwanted = new Set(ids.map(keyOf));
  const found = new Set<string>();
  for await (const { file, lines } of readLetterFiles(parent)) {
    const kept = lines.filter(({ fields }) => {
      const record = decodeRecord(fields, 'dead-letter');
      if (!record || !unwanted.has(keyOf(record))) return true;
      found.add(keyOf(record));
      return false;
    });
    if (kept.length === lines.length) continue;
    if (kept.some(({ fields }) => fields?.type !== 'dead-letters')) {
      await replaceFile(file, Buffer.concat(kept.map((line) => line.bytes)));
    } else {
      await unlessMissing(fs.promises.unlink(file));
      await syncFolder(join(parent, DEAD_LETTERS_FOLDER));
    }
  }
  return found;
}
