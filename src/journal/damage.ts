import { join } from 'node:path';
import { toError } from '../errors.js';
import { exists, listFolder } from './disk.js';
import { readConnections } from './format/connections.js';
import { countDamagedLetters, letterFiles } from './format/dead-letters.js';
import {
  CONNECTIONS_FILE,
  CORRUPT_FOLDER,
  DISCARDING_FILE,
  describeFamily,
  foldersOf,
  HEADER_FILE,
  listJournalPaths,
  newestFormat,
} from './format/layout.js';
import { FORMAT } from './format/line.js';
import { isOwnerAlive } from './ownership/listener.js';

export interface Damage {
  path: string;
  /** The folder of the name that it belongs to: `nameFolder(dir, name)`. */
  folder: string;
  /** What is wrong and what to do, as it would follow the path in a sentence. */
  problem: string;
}

type Found = AsyncGenerator<[path: string, problem: string]>;

async function* inJournal(journal: string): Found {
  const family = await describeFamily(journal);
  if (newestFormat(family) > FORMAT) return;
  for (const { path, header } of family) {
    // A folder that has moved meanwhile is not damaged.
    if (!header && (await exists(path))) {
      yield [join(path, HEADER_FILE), 'is missing or corrupt. The next client of its name writes it again.'];
    }
    if ((await readConnections(path)).damaged > 0) {
      yield [join(path, CONNECTIONS_FILE), 'is corrupt, so the connections that it names cannot be ended.'];
    }
    if ((await exists(join(path, DISCARDING_FILE))) && !(await isOwnerAlive(journal))) {
      yield [join(path, DISCARDING_FILE), 'holds writes on their way to the dead letters. Run replay to finish that.'];
    }
  }
}

async function* inFolder(folder: string): Found {
  for (const journal of await listJournalPaths(folder)) yield* inJournal(journal);
  for await (const { path, format } of letterFiles(folder)) {
    const count = format > FORMAT ? 0 : await countDamagedLetters(path);
    if (format > FORMAT) yield [path, `is in format ${format}. Upgrade redis-cluster-fallback to read it.`];
    if (count > 0) yield [path, `has ${count} corrupt line${count > 1 ? 's' : ''}. Mend or remove the file.`];
  }
  for (const name of await listFolder(join(folder, CORRUPT_FOLDER))) {
    yield [
      join(folder, CORRUPT_FOLDER, name),
      'holds corrupt lines that were not replayed. Look at it, then delete it.',
    ];
  }
}

/** All damage under `dir` but the corrupt lines of segments and drops, which `listJournals` counts. */
export async function listDamage(dir: string): Promise<Damage[]> {
  const damage: Damage[] = [];
  for (const folder of await foldersOf(dir)) {
    try {
      for await (const [path, problem] of inFolder(folder)) damage.push({ path, folder, problem });
    } catch (error) {
      damage.push({ path: folder, folder, problem: `cannot be read whole: ${toError(error).message}` });
    }
  }
  return damage;
}
