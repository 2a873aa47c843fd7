// Dead letters are retried by moving them into a journal without an owner, which replays exactly once like any other.
// The move goes through a `retry-<id>` folder beside the journals, where no client looks:
//
//   1. the new journal is written there;
//   2. the list of the letters that it holds is written beside it, which is the point of no return;
//   3. those letters are removed;
//   4. the journal is renamed to where clients adopt it.
//
// The next run throws away a folder that died before step 2, and repeats steps 3 and 4 for any other.
import fs from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve } from 'node:path';
import { exists, listFolder, makeFolder, replaceFile, syncFolder } from '../../journal/disk.js';
import { removeLetters } from '../../journal/format/dead-letters.js';
import {
  describeFamily,
  fileHeading,
  idOf,
  journalPath,
  listNameFolders,
  nameFolder,
  randomId,
  segmentPath,
  writeHeader,
} from '../../journal/format/layout.js';
import { encodeLines } from '../../journal/format/line.js';
import { encodeRecord } from '../../journal/format/record.js';
import { isOwnerAlive, listenAsOwner } from '../../journal/ownership/listener.js';
import { type DeadLetter, type LetterId, listDeadLetters, listJournals, pendingRecords } from '../../journal/survey.js';
import { wallClock } from '../../time/clock.js';
import { CommandError, EXIT } from '../exit.js';

const RETRY_FOLDER = /^retry-[a-z0-9]+$/;
const LIST_FILE = 'letters.json';

async function listRetryFolders(parent: string): Promise<string[]> {
  return (await listFolder(parent)).filter((name) => RETRY_FOLDER.test(name)).map((name) => join(parent, name));
}

async function isCommitted(folder: string): Promise<boolean> {
  return (await exists(join(folder, LIST_FILE))) && exists(journalPath(folder, idOf(folder)));
}

/** The retries that died after the point of no return, and whose writes no client can see yet. */
export async function listUnfinishedRetries(dir: string): Promise<{ name: string | undefined; parent: string }[]> {
  const unfinished = [];
  for (const parent of await listNameFolders(resolve(dir))) {
    for (const folder of await listRetryFolders(parent)) {
      if (!(await isCommitted(folder)) || (await isOwnerAlive(folder))) continue;
      const [journal] = await describeFamily(journalPath(folder, idOf(folder)));
      unfinished.push({ name: journal?.header?.name, parent });
    }
  }
  return unfinished;
}

async function finish(folder: string): Promise<void> {
  if (!(await isCommitted(folder))) return;
  const parent = dirname(folder);
  const ids: LetterId[] = JSON.parse(await fs.promises.readFile(join(folder, LIST_FILE), 'utf8'));
  await removeLetters(parent, ids);
  await fs.promises.rename(journalPath(folder, idOf(folder)), journalPath(parent, idOf(folder)));
  await syncFolder(parent);
  await syncFolder(folder);
}

/** Runs `work` as the only retry of a name. Each shows itself before it looks for others, so two cannot both go on. */
async function alone<Result>(parent: string, work: (folder: string) => Promise<Result>): Promise<Result> {
  const id = randomId();
  const folder = join(parent, `retry-${id}`);
  // Named only once it has its listener, or another run could take it for dead.
  const staging = join(parent, `new-${id}`);
  await makeFolder(staging);
  const stopListening = await listenAsOwner(staging, id);
  try {
    await fs.promises.rename(staging, folder);
    await syncFolder(parent);
    const others = (await listRetryFolders(parent)).filter((other) => other !== folder);
    for (const other of others) {
      if (!(await isOwnerAlive(other))) continue;
      throw new CommandError(EXIT.unfinished, `Another process is retrying the dead letters in ${basename(parent)}.`);
    }
    for (const other of others) {
      await finish(other);
      await fs.promises.rm(other, { recursive: true, force: true });
    }
    return await work(folder);
  } finally {
    if (!(await isCommitted(folder))) await fs.promises.rm(folder, { recursive: true, force: true });
    await stopListening();
  }
}

export function finishRetries(parent: string): Promise<void> {
  return alone(parent, async () => {});
}

function keyOf({ origin, seq }: LetterId): string {
  return `${origin}:${seq}`;
}

/** The letters that are safe to retry now. */
export async function findRetriable(dir: string, name: string, letters: DeadLetter[]): Promise<DeadLetter[]> {
  // A record that is still pending will be judged again, and may apply or leave the same letter once more.
  const origins = new Set(letters.map(({ record }) => record.origin));
  const pending = new Set<string>();
  for (const { id, adopted, path, readable } of await listJournals(dir, name)) {
    if (!readable || ![id, ...adopted].some((origin) => origins.has(origin))) continue;
    for await (const record of pendingRecords(path)) pending.add(keyOf(record));
  }
  // An expired SET replays as a delete, which would now remove someone else's value.
  const hasExpired = ({ record }: DeadLetter): boolean =>
    record.operations.some(({ deadline }) => deadline !== undefined && deadline <= wallClock());
  return letters.filter((letter) => !pending.has(keyOf(letter.record)) && !hasExpired(letter));
}

async function writeJournal(path: string, name: string, target: string[], letters: DeadLetter[]): Promise<void> {
  const id = idOf(path);
  // `sent` refers to a mark of the first origin, and the bases are long out of date.
  const records = letters.map(({ record: { slot, at, shift, operations } }, index) =>
    encodeRecord({ slot, at, shift, operations }, id, index + 1),
  );
  await makeFolder(path);
  await writeHeader(path, id, { name, target, owner: { pid: process.pid, host: hostname(), startedAt: wallClock() } });
  await replaceFile(segmentPath(path, 1), encodeLines([fileHeading('segment'), ...records]));
}

/** Turns those of the letters that are still there, and safe to retry, into pending writes. Returns how many. */
export function requeue(dir: string, name: string, chosen: DeadLetter[]): Promise<number> {
  const wanted = new Set(chosen.map(({ record }) => keyOf(record)));
  return alone(nameFolder(resolve(dir), name), async (folder) => {
    const present = (await listDeadLetters(dir, name)).filter(({ record }) => wanted.has(keyOf(record)));
    const letters = (await findRetriable(dir, name, present)).sort((one, other) => one.record.at - other.record.at);
    if (letters.length === 0) return 0;
    const target = [...new Set(letters.flatMap((letter) => letter.target))];
    await writeJournal(journalPath(folder, idOf(folder)), name, target, letters);
    const ids = letters.map(({ record: { origin, seq } }) => ({ origin, seq }));
    await replaceFile(join(folder, LIST_FILE), Buffer.from(JSON.stringify(ids)));
    await finish(folder);
    return letters.length;
  });
}
