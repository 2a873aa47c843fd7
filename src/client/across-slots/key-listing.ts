import { crc32 } from 'node:zlib';
import type { Bytes } from '../../commands/bytes.js';
import { isFinalReply } from '../../commands/failure.js';
import { type Reply, replyError } from '../../commands/reply.js';
import { Request, type Scope } from '../../commands/request.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { MARK_PREFIX } from '../../fallback/replay/marks.js';
import { matchesGlob } from '../../local/glob.js';
import type { Node } from '../../routing/topology/node.js';
import { unavailableError } from '../../routing/topology/unavailable.js';

/** A master, or `undefined` for the slots that have none. */
type Holder = Node | undefined;

interface Filter {
  pattern: Bytes | undefined;
  type: string | undefined;
}

const ID_DIGITS = 10;
const MAX_ATTEMPTS = 3;

function holdersOf({ topology }: Dispatcher): Holder[] {
  return [...new Set(topology.owners)];
}

/** What the local tier knows of a holder's keys beyond what the holder can list. */
async function localKeys(dispatcher: Dispatcher, holder: Holder, { pattern, type }: Filter): Promise<Bytes[]> {
  const { fallback, topology, diverted } = dispatcher;
  if (!fallback || fallback.states.allHealthy) return [];
  const known = await fallback.knownKeys((slot) => topology.owners[slot] === holder && diverted[slot] !== 0);
  const wanted = [...known].filter(([key, kind]) => (type ?? kind) === kind && matchesGlob(pattern ?? '*', key));
  return wanted.map(([key]) => key);
}

/** Asks a holder. Gives `undefined` if it is away and the caller accepts a partial list. */
async function ask(dispatcher: Dispatcher, holder: Holder, scope: Scope, name: string, args: Bytes[]) {
  const { topology, router, fallback } = dispatcher;
  let cause: Error | undefined;
  for (let attempt = 0; holder && !holder.outage && attempt < MAX_ATTEMPTS; attempt++) {
    try {
      return await router.ask(holder, Request.internal(name, args));
    } catch (error) {
      cause = error as Error;
      if (holder.fault || isFinalReply(error)) throw error;
    }
  }
  const slot = Math.max(topology.owners.indexOf(holder), 0);
  const title = name.toUpperCase();
  if (!fallback || !scope.fallback || dispatcher.diverted[slot] === 0) {
    cause = topology.outageOf(slot) ?? cause ?? new Error('the slot map has changed');
    throw topology.faultOf(slot) ?? unavailableError(topology, slot, cause, `${title} needs every master.`);
  }
  if (scope.unknownKeys === 'miss') return undefined;
  const advice = `${title} could list only the keys known locally; set fallback.unknownKeys to "miss" to accept that.`;
  throw fallback.localTier.slotError('KEY_UNKNOWN', slot, advice);
}

async function visibleKeys({ fallback }: Dispatcher, listed: Bytes[], local: Bytes[]): Promise<Bytes[]> {
  const keys = listed.filter((key) => !key.startsWith(MARK_PREFIX));
  if (!fallback || fallback.states.allHealthy) return local.length > 0 ? [...new Set([...keys, ...local])] : keys;
  const kept = new Set(local);
  for (const key of keys) if (!(await fallback.isRemoved(key))) kept.add(key);
  return [...kept];
}

/** One reply of a holder, merged with the local tier. The local keys are read first, as they may move to Redis. */
async function readPage(
  dispatcher: Dispatcher,
  holder: Holder,
  request: Request,
  args: Bytes[],
  filter: Filter,
  first: boolean,
) {
  const { name } = request.spec;
  const waits = first && dispatcher.fallback?.states.allHealthy === false;
  const pending = waits ? await localKeys(dispatcher, holder, filter) : [];
  const reply = await ask(dispatcher, holder, request.scope, name, args);
  if (reply === undefined) return { cursor: '0', keys: waits ? pending : await localKeys(dispatcher, holder, filter) };
  const [cursor, listed] = (name === 'scan' ? reply : ['0', reply]) as [Bytes, Bytes[]];
  return { cursor, keys: await visibleKeys(dispatcher, listed, pending) };
}

export async function listKeys(dispatcher: Dispatcher, request: Request): Promise<Reply> {
  const { args } = request;
  if (args.length !== 1) throw replyError("ERR wrong number of arguments for 'keys' command");
  const filter = { pattern: args[0], type: undefined };
  const pages = await Promise.all(
    holdersOf(dispatcher).map((holder) => readPage(dispatcher, holder, request, args, filter, true)),
  );
  // A key that is migrating may be seen on both sides.
  return [...new Set(pages.flatMap(({ keys }) => keys))];
}

function idOf(holder: Holder): string {
  return String(crc32(holder?.address ?? '')).padStart(ID_DIGITS, '0');
}

function filterOf(options: Bytes[]): Filter {
  const filter: Filter = { pattern: undefined, type: undefined };
  for (let index = 0; index < options.length; index += 2) {
    const name = options[index]?.toLowerCase();
    if (name === 'match') filter.pattern = options[index + 1];
    else if (name === 'type') filter.type = options[index + 1]?.toLowerCase();
  }
  return filter;
}

/**
 * A cluster's cursor is `ids-cursor`: the masters visited so far, the last being the one under way, and its own
 * cursor. Naming them all lets a scan survive a failover, at the price of seeing some keys twice.
 */
export async function scanKeys(dispatcher: Dispatcher, request: Request): Promise<Reply> {
  const [given, ...options] = request.args;
  if (given === undefined) throw replyError("ERR wrong number of arguments for 'scan' command");
  const filter = filterOf(options);
  const holders = holdersOf(dispatcher);
  if (dispatcher.topology.settings.standalone) {
    const { cursor, keys } = await readPage(dispatcher, holders[0], request, request.args, filter, given === '0');
    return [cursor, keys];
  }

  const [, ids, position] = /^((?:\d{10})+)-(\d+)$/.exec(given) ?? (given === '0' ? ['', '', '0'] : []);
  if (ids === undefined || position === undefined) throw replyError('ERR invalid cursor');
  const visited: string[] = ids.match(/\d{10}/g) ?? [];
  const unvisited = (): number => holders.findIndex((holder) => !visited.includes(idOf(holder)));
  const resumed = position === '0' ? -1 : holders.findIndex((holder) => idOf(holder) === visited.at(-1));
  const index = resumed >= 0 ? resumed : unvisited();
  if (index < 0) return ['0', []];
  if (resumed < 0) visited.push(idOf(holders[index]));
  const args = [resumed >= 0 ? position : '0', ...options];
  const { cursor, keys } = await readPage(dispatcher, holders[index], request, args, filter, resumed < 0);
  return [cursor === '0' && unvisited() < 0 ? '0' : `${visited.join('')}-${cursor}`, keys];
}
