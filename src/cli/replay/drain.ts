import { describeOutage } from '../../commands/failure.js';
import type { ConflictWinner } from '../../fallback/events.js';
import { now } from '../../time/clock.js';
import { sleep } from '../../time/timers.js';
import type { Home } from '../folder.js';
import { Progress } from '../progress.js';
import { createClient, type Target, whenReady } from '../target/target.js';

const POLL_INTERVAL = 25;

export interface DrainOptions {
  dir: string;
  conflict: ConflictWinner;
  /** In seconds. */
  timeout: number;
  json?: boolean;
}

export interface Drained {
  /** The writes that left the journal, discarded ones included. */
  replayed: number;
  conflicts: number;
  discarded: number;
  remaining: number;
  /** What went wrong on the way. */
  notes: string[];
}

/** Opens a client on the journals' name, which adopts and replays them as a restarted app would. */
export async function drain(target: Target, home: Home, options: DrainOptions): Promise<Drained> {
  const { dir, conflict, timeout } = options;
  const notes = new Set<string>();
  const fallback = { dir, name: home.name, conflict, timeout: target.timeout };
  const client = createClient({ ...target, db: home.db }, { fallback, memory: false });
  const emitter: NodeJS.EventEmitter = client;
  emitter.on('backgroundError', ({ error }: { error: Error }) => {
    // The other names in the folder have their own turn.
    if (!error.message.includes('under another name')) notes.add(error.message);
  });
  let outage: string | undefined;
  emitter.on('degraded', ({ node, cause }: { node: string | null; cause?: Error }) => {
    if (cause) outage = `${node ?? 'The master of some slots'} ${describeOutage(cause)}`;
  });
  await whenReady(client);

  let { pending, counters } = client.stats();
  const progress = new Progress('writes', pending.writes + counters.replayed);
  try {
    // Not whenSynced: a master that is away matters only if writes are waiting for it.
    for (let movedAt = now(); pending.writes > 0 && now() - movedAt < timeout * 1000; ) {
      if (!options.json) progress.update(counters.replayed);
      await sleep(POLL_INTERVAL);
      const before = { ...counters, ...pending };
      ({ pending, counters } = client.stats());
      // The count of a large journal also falls while it is being read.
      if (counters.replayed > before.replayed || pending.writes < before.writes) movedAt = now();
    }
  } finally {
    progress.clear();
    await client.close();
  }
  const { replayed, conflicts, discarded } = client.stats().counters;
  const remaining = Math.max(pending.writes - (replayed - counters.replayed), 0);
  if (remaining > 0 && outage) notes.add(outage);
  return { replayed, conflicts, discarded, remaining, notes: [...notes] };
}
