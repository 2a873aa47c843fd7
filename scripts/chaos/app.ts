import { setTimeout as sleep } from 'node:timers/promises';
import { toError } from '../../src/errors.js';
import { Cluster, FallbackError } from '../../src/index.js';
import { describeFamily, listJournalPaths, listNameFolders } from '../../src/journal/format/layout.js';
import { Journal } from '../../src/journal/journal.js';
import { isOwnerAlive } from '../../src/journal/ownership/listener.js';
import type { Endpoint } from '../cluster/index.js';
import { HistoryWriter } from './history.js';
import { HANG_LIMIT } from './violation.js';
import { commandsOf, isContested, type Plan, planOf, tokenOfCommand } from './workload.js';

export interface AppSettings {
  app: number;
  firstIndex: number;
  dedupe: boolean;
  /** Calls a second. */
  rate: number;
  historyFile: string;
  dir: string;
  startupNodes: Endpoint[];
  natMap: Record<string, Endpoint>;
}

/**
 * `watch-replay` asks for a `replaying` notice when part of a backlog has been replayed and part has not. `retire` ends
 * the calls, with a `retired` notice. `close` then closes the client with whatever is pending, and `finish` drains it first.
 */
export type Order = AppSettings | 'watch-replay' | 'retire' | 'close' | 'finish';
export type Notice = 'loaded' | 'serving' | 'replaying' | 'stalled' | 'flowing' | 'retired';

const MAX_IN_FLIGHT = 4096;
const MAX_CALLS_PER_TICK = 256;
/** With a call this old, the app makes no more: on a busy machine a growing queue would pass for a hang. */
const BACK_OFF_AFTER = 2200;
const STALLED_AFTER = 5000;
const WATCH_LIMIT = 1500;
const TICK = 4;
const SYNC_LIMIT = 60_000;

function notify(notice: Notice): void {
  if (process.connected) process.send?.(notice);
}

/** No reply says which tier gave it, and the judge must know: Redis cannot take the blame for a journaled write. */
function watchJournal(): (plan: Plan) => boolean {
  const journaled = new Map<string | undefined, number>();
  const { append } = Journal.prototype;
  Journal.prototype.append = function (draft, ...rest) {
    const names = draft.operations.map(({ name, key, args }) =>
      isContested(key) ? key : tokenOfCommand(name, key, args[0] ?? ''),
    );
    for (const name of new Set(names)) journaled.set(name, (journaled.get(name) ?? 0) + 1);
    return append.call(this, draft, ...rest);
  };
  return ({ kind, key, token }) => {
    const name = kind === 'contested' ? key : token;
    const count = journaled.get(name) ?? 0;
    if (count > 1) journaled.set(name, count - 1);
    else journaled.delete(name);
    return count > 0;
  };
}

/** The processes whose journals lie in the folder of another process that is alive, or of one that is not. */
async function listOwners(dir: string): Promise<{ live: number[]; dead: number[] }> {
  const owners = { live: [] as number[], dead: [] as number[] };
  try {
    for (const parent of await listNameFolders(dir)) {
      for (const path of await listJournalPaths(parent)) {
        const pids = (await describeFamily(path)).map(({ header }) => header?.owner.pid ?? 0);
        if (pids.at(-1) !== process.pid) owners[(await isOwnerAlive(path)) ? 'live' : 'dead'].push(...pids);
      }
    }
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return listOwners(dir);
    throw error;
  }
  return owners;
}

function listen(client: Cluster, twin: boolean, history: HistoryWriter): Promise<void> {
  for (const name of ['degraded', 'resyncing'] as const) {
    client.on(name, ({ node, slots, cause }) =>
      history.write('event', name, { twin, node, slots, cause: cause?.message }),
    );
  }
  client.on('recovered', ({ slots }) => history.write('recovered', twin, slots));
  client.on('backgroundError', ({ source, error }) => history.write('event', source, error.message));
  client.on('discarded', ({ key, command, reason }) =>
    history.write('failure', 'discarded', `${command} ${key}: ${reason}`),
  );
  return client.ready();
}

/** Gives the client and its duplicate. */
async function open(settings: AppSettings, history: HistoryWriter): Promise<[Cluster, Cluster]> {
  const { dir, startupNodes, natMap, dedupe } = settings;
  const before = await listOwners(dir);
  const fallback = { dir, name: 'chaos', inDoubt: dedupe ? 'dedupe' : 'reject' } as const;
  const client = new Cluster(startupNodes, { natMap, fallback, logger: false });
  const twin = client.duplicate();
  await Promise.all([listen(client, false, history), listen(twin, true, history)]);
  // One listing can miss a journal that is being renamed.
  const after = [await listOwners(dir), await listOwners(dir)];
  const elsewhere = [...new Set(after.flatMap(({ live, dead }) => [...live, ...dead]))];
  history.write(
    'opened',
    before.dead.filter((pid) => !elsewhere.includes(pid)),
    elsewhere,
  );
  return [client, twin];
}

async function perform(client: Cluster, plan: Plan): Promise<void> {
  const commands = commandsOf(plan);
  const [first] = commands;
  if (first && commands.length === 1) await client.call(...first);
  else
    for (const [error] of (await client.multi(commands).exec()) ?? [[new Error('EXEC gave null')]])
      if (error) throw error;
}

async function run(settings: AppSettings): Promise<void> {
  const history = new HistoryWriter(settings.historyFile);
  const unhandled = (error: unknown) => history.write('failure', 'unhandled', `${toError(error).stack}`);
  process.on('unhandledRejection', unhandled).on('uncaughtExceptionMonitor', unhandled);
  const orders = new Set<Order>();
  let watch: { replayed: number; until: number } | undefined;
  let clients: Cluster[] = [];
  const countReplayed = () => clients.reduce((sum, client) => sum + client.stats().counters.replayed, 0);
  process.on('message', (order: Order) => {
    orders.add(order);
    if (order !== 'watch-replay') return;
    watch = { replayed: countReplayed(), until: performance.now() + WATCH_LIMIT };
  });
  const wasJournaled = watchJournal();
  const [client, twin] = await open(settings, history);
  clients = [client, twin];
  notify('serving');

  let next = settings.firstIndex;
  /** When each open call was made, oldest first. */
  const inFlight = new Map<number, number>();
  const call = async (index: number, time: number): Promise<void> => {
    const plan = planOf(settings.app, index, time);
    inFlight.set(index, performance.now());
    try {
      const caller = plan.twin ? twin : client;
      const direct = settings.dedupe && plan.kind === 'contested' && caller.slotState(plan.slot) === 'healthy';
      await perform(caller, plan);
      const journaled = wasJournaled(plan);
      if (direct && journaled) history.write('taken over', index);
      history.acknowledge(index, journaled ? 'journal' : 'redis');
    } catch (error) {
      history.write('rejected', index, error instanceof FallbackError ? error.code : 'UNTYPED', toError(error).message);
    }
    inFlight.delete(index);
  };

  let credit = 0;
  let stalled = false;
  for (let last = performance.now(); !orders.has('finish') && !orders.has('retire'); await sleep(TICK)) {
    const time = performance.now();
    credit = Math.min(credit + ((time - last) * settings.rate) / 1000, MAX_CALLS_PER_TICK);
    last = time;
    const [oldest = time] = inFlight.values();
    if (stalled !== time - oldest > STALLED_AFTER) {
      stalled = !stalled;
      notify(stalled ? 'stalled' : 'flowing');
    }
    const count = time - oldest > BACK_OFF_AFTER ? 0 : Math.min(Math.floor(credit), MAX_IN_FLIGHT - inFlight.size);
    // The line comes before the calls, so Redis never holds a write that the history lacks.
    const calledAt = count > 0 ? history.write('calls', next, count) : 0;
    for (const end = next + count; next < end; next++) void call(next, calledAt);
    credit -= count;
    if (!watch || time > watch.until) continue;
    if (countReplayed() === watch.replayed || client.stats().pending.writes === 0) continue;
    watch = undefined;
    notify('replaying');
  }

  for (const end = performance.now() + HANG_LIMIT; inFlight.size > 0 && performance.now() <= end; ) await sleep(TICK);
  notify('retired');
  while (!orders.has('finish') && !orders.has('close')) await sleep(TICK);
  for (const each of orders.has('finish') ? clients : []) {
    await each.whenSynced({ timeout: SYNC_LIMIT }).catch((error: Error) => {
      history.write('failure', 'pending', `${error.message} ${JSON.stringify(each.stats())}`);
    });
  }
  await Promise.all(clients.map((each) => each.close()));
  // With the channel closed, only a handle that the client left behind can keep the process alive.
  process.disconnect();
}

process.once('message', (settings: AppSettings) => {
  run(settings).catch((error) => {
    console.error(error);
    process.exit(1);
  });
});
notify('loaded');
