import { dirname, resolve } from 'node:path';
import { FallbackError } from '../errors.js';
import { ioError } from './disk.js';
import { beginDiscarding, finishDiscarding, type Letter } from './format/dead-letters.js';
import { describeFamily, newerFormatError, newestFormat, ownerHere, randomId } from './format/layout.js';
import { FORMAT } from './format/line.js';
import type { JournalRecord } from './format/record.js';
import { scanSegments } from './format/scan.js';
import { Claims } from './ownership/claims.js';
import { isOwnerAlive } from './ownership/listener.js';
import { OwnFolder } from './ownership/own-folder.js';
import { Origin } from './store/origin.js';

export interface Discarding {
  isChosen(record: JournalRecord): boolean;
  reason: string;
  /** Hears of damage that is found on the way. */
  onProblem?(error: Error): void;
}

async function discardFrom(origin: Origin, parent: string, { isChosen, reason }: Discarding): Promise<number> {
  let count = 0;
  async function* letters(): AsyncGenerator<Letter[]> {
    for await (const { findings } of scanSegments(origin.id, origin.segments, origin.drops)) {
      const chosen = findings.flatMap(({ record }) => (record && isChosen(record) ? { record, reason } : []));
      count += chosen.length;
      yield chosen;
    }
  }
  await beginDiscarding(origin.folder, origin.header, letters());
  await finishDiscarding(origin.folder, parent, origin.drops);
  return count;
}

/**
 * Moves chosen pending writes of the dead journal at `path` to the dead letters. It adopts the journal as a client
 * would, so no client can replay it meanwhile, and leaves the rest in a dead journal at the path that it returns.
 * After a crash each write is either pending or a dead letter. Rejects with JOURNAL_IO if the journal has an owner.
 */
export async function discardPending(path: string, discarding: Discarding): Promise<{ count: number; path: string }> {
  const folder = resolve(path);
  const parent = dirname(folder);
  const family = await describeFamily(folder);
  if (newestFormat(family) > FORMAT) throw newerFormatError(folder, newestFormat(family));
  const owned = new FallbackError('JOURNAL_IO', `${folder} belongs to a running process. Stop that process first.`);
  const found = family.at(-1)?.header;
  if (await isOwnerAlive(folder, found?.owner)) throw owned;
  if (!found) throw new FallbackError('JOURNAL_IO', `${folder} has no readable header, or is not a journal.`);

  const id = randomId();
  const header = { ...found, owner: ownerHere() };
  const ownFolder = new OwnFolder(parent, id, header);
  const surroundings = { parent, report: (error: Error) => discarding.onProblem?.(error) };
  const claims = new Claims(new Origin(id, ownFolder.path, header, surroundings), surroundings);
  let count = 0;
  try {
    await ownFolder.establish();
    await claims.claim({ path: folder, family });
    if (!claims.hasUnread) {
      await ownFolder.remove();
      throw owned;
    }
    await claims.open(async (origins) => {
      for (const origin of origins) count += await discardFrom(origin, parent, discarding);
      await Promise.all(origins.map((origin) => origin.release()));
    });
  } catch (cause) {
    throw ioError('discard pending writes', parent, cause);
  } finally {
    await ownFolder.leave();
  }
  return { count, path: ownFolder.path };
}
