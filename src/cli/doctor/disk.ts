import fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { shellWord } from '../../client/replay-command.js';
import { toError } from '../../errors.js';
import { listDamage } from '../../journal/damage.js';
import { exists, replaceFile } from '../../journal/disk.js';
import { randomId } from '../../journal/format/layout.js';
import { listenAsOwner } from '../../journal/ownership/listener.js';
import { deadLetters, listJournals } from '../../journal/survey.js';
import { count, formatBytes } from '../output.js';
import { type Finding, ok, orElse, problem, warning } from './finding.js';

/** Between sweeps a journal can take twice `fallback.maxBytes`, whose default is 1 GiB. */
const ROOM_WANTED = 2 * 1024 ** 3;

// Linux's numbers for file systems, from statfs(2).
const PASSING = new Map([
  [0x01021994, 'tmpfs'],
  [0x858458f6, 'ramfs'],
  [0x794c7630, "a container's own layer"],
]);
const SHARED = new Map([
  [0x6969, 'NFS'],
  [0x517b, 'SMB'],
  [0xff534d42, 'SMB'],
  [0xfe534d42, 'SMB'],
  [0x00c36400, 'CephFS'],
]);

/** Does what a client does at start, in a folder that it removes again. */
async function rehearse(parent: string): Promise<void> {
  const folder = await fs.promises.mkdtemp(join(parent, '.doctor-'));
  try {
    await replaceFile(join(folder, 'probe'), Buffer.from('\n'));
    const stopListening = await listenAsOwner(folder, randomId());
    await stopListening();
  } finally {
    await fs.promises.rm(folder, { recursive: true, force: true });
  }
}

async function examine(dir: string): Promise<Finding[]> {
  // The client makes the folder, so a missing one is judged by the nearest that exists.
  let nearest = dir;
  while (!(await exists(nearest))) nearest = dirname(nearest);
  await rehearse(nearest);
  const { type, bavail, bsize } = await fs.promises.statfs(nearest);
  const [passing, shared] = [PASSING, SHARED].map((kinds) => process.platform === 'linux' && kinds.get(type));
  const free = formatBytes(bavail * bsize);
  const orphans = (await listJournals(dir)).filter(
    ({ alive, writes, readable }) => !alive && (writes > 0 || !readable),
  );
  const command = (name: string): string => `npx redis-cluster-fallback ${name} --dir ${shellWord(dir)}`;
  let letters = 0;
  for await (const _letter of deadLetters(dir)) letters++;
  return orElse(
    [
      typeof passing === 'string' &&
        warning(
          'folder',
          `${dir} is on ${passing}, which may not outlive a restart.`,
          'Put fallback.dir on a persistent volume.',
        ),
      typeof shared === 'string' &&
        warning(
          'folder',
          `${dir} is on ${shared}, where another machine would take a live journal for dead.`,
          'Give each machine a folder of its own.',
        ),
      bavail * bsize < ROOM_WANTED &&
        warning(
          'folder',
          `${dir} has ${free} free.`,
          'Keep twice fallback.maxBytes free: add space, or lower the option.',
        ),
      orphans.length > 0 &&
        warning(
          'folder',
          `${dir} holds ${count(orphans.length, 'journal')} with pending writes and no owner.`,
          `Start the app, or add your --nodes to: ${command('replay')}`,
        ),
      ...(await listDamage(dir)).map(({ path, problem }) =>
        warning('folder', `${path} ${problem}`, `Check afterwards with: ${command('status')}`),
      ),
      letters > 0 &&
        warning(
          'folder',
          `${dir} holds ${count(letters, 'dead letter')}.`,
          `Run: ${command('inspect --dead-letters')}`,
        ),
    ],
    ok('folder', `${dir} takes synced files and Unix sockets, and has ${free} free.`),
  );
}

export async function checkFolder(given: string): Promise<Finding[]> {
  const dir = resolve(given);
  return examine(dir).catch((error) => {
    const fix = "Point fallback.dir at a folder that the app's user can write, on a file system with Unix sockets.";
    return [problem('folder', `${dir} cannot hold a journal: ${toError(error).message}`, fix)];
  });
}
