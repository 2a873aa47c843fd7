import type { Bytes } from '../../commands/bytes.js';
import type { Reply } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import { type CommandSpec, specOf } from '../../commands/table.js';
import type { Session } from '../../connection/session.js';
import { FallbackError, toError } from '../../errors.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { SUBSCRIPTION_COMMANDS } from '../../routing/pubsub/subscriptions.js';
import { leastOverMasters, onEveryMaster, runScriptCommand, sumOverMasters } from '../across-slots/every-master.js';
import { listKeys, scanKeys } from '../across-slots/key-listing.js';
import { type Holder, inTurn, inTurnOnRedis } from '../across-slots/turns.js';
import { authenticate } from '../credentials.js';
import type { Lifecycle } from '../lifecycle.js';
import type { Watches } from './watches.js';

/** The client, view or bound handle through which a command came. */
export interface Caller extends Holder {
  readonly lifecycle: Lifecycle;
  readonly dedicated: Session | undefined;
  readonly watches: Watches;
}

/** Runs a command that is not simply sent to one node. `undefined` means that this time it is. */
export type Special = (dispatcher: Dispatcher, request: Request, handle: Caller) => Promise<Reply> | undefined;

/**
 * These would change what a shared connection is under every other caller's feet, or do not get one reply, so that
 * later callers would get each other's. Where only some forms of a command do, this gives their first argument.
 */
const UNSHAREABLE = new Map<string, RegExp | true>([
  ...'monitor reset sync psync asking himport replconf post host:'.split(' ').map((name) => [name, true] as const),
  ['client', /^(reply|tracking|caching)$/i],
  ['hello', /^/],
  ['script', /^debug$/i],
  ['debug', /^protocol$/i],
]);

export function isUnshareable({ spec, args: [first] }: Request): boolean {
  const rule = UNSHAREABLE.get(spec.name);
  return rule === true || (rule !== undefined && first !== undefined && rule.test(first));
}

const refuseUnshareable: Special = (_dispatcher, request) => {
  if (!isUnshareable(request)) return undefined;
  const message = `${request.title} would change a connection that all calls share. Use a connection from eachNode() for it.`;
  return Promise.reject(new FallbackError('INVALID_VALUE', message));
};

function forSubcommands(names: string[], special: Special): Special {
  return (dispatcher, request, handle) =>
    names.includes(request.args[0]?.toLowerCase() ?? '') ? special(dispatcher, request, handle) : undefined;
}

/** On a dedicated handle, WAIT is about that connection's own writes. */
const wait: Special = (dispatcher, request, handle) =>
  handle.dedicated ? undefined : inTurnOnRedis(leastOverMasters, dispatcher, request);

const broadcast: Special = (dispatcher, request, handle) => inTurnOnRedis(onEveryMaster, dispatcher, request, handle);

const ACROSS_DATABASES = new Set(['flushall', 'swapdb', 'move', 'copy']);

/**
 * Each database of a standalone server has a memory tier and a backlog of its own. Before a command that changes
 * the others, this clears the first, or gives the error for the second.
 */
export function prepareOtherDatabases(
  dispatcher: Dispatcher,
  request: Request,
  { dispatchers }: Lifecycle,
): Error | undefined {
  const crosses = request.commands.some(
    ({ spec, args }) =>
      ACROSS_DATABASES.has(spec.name) && (spec.name !== 'copy' || args.slice(2).some((arg) => /^db$/i.test(arg))),
  );
  const others = crosses ? dispatchers.filter((other) => other !== dispatcher) : [];
  const behind = others.find(({ fallback }) => fallback?.states.allHealthy === false);
  const advice = `${request.title} also changes another database, which is not in sync yet.`;
  if (behind) return behind.fallback?.localTier.slotError('SLOT_UNAVAILABLE', 0, advice);
  for (const other of others) other.memory.clear();
  return undefined;
}

function acrossDatabases(special?: Special): Special {
  return (dispatcher, request, handle) => {
    const refusal = prepareOtherDatabases(dispatcher, request, handle.lifecycle);
    return refusal ? Promise.reject(refusal) : special?.(dispatcher, request, handle);
  };
}

const SPECIALS: Record<string, Special> = {
  keys: (dispatcher, request) => inTurn(listKeys, dispatcher, request),
  scan: (dispatcher, request) => inTurn(scanKeys, dispatcher, request),
  dbsize: (dispatcher, request) => inTurnOnRedis(sumOverMasters, dispatcher, request),
  flushall: acrossDatabases(broadcast),
  flushdb: broadcast,
  swapdb: acrossDatabases(),
  move: acrossDatabases(),
  copy: acrossDatabases(),
  function: forSubcommands(['load', 'delete', 'flush', 'restore'], broadcast),
  script: (dispatcher, request, { lifecycle }) => runScriptCommand(dispatcher, request, lifecycle.scripts),
  wait,
  waitaof: wait,
  auth: (dispatcher, request, { lifecycle }) => authenticate(dispatcher, request, lifecycle),
  unwatch: async (dispatcher, _request, { watches }) => {
    watches.unwatch(dispatcher);
    return 'OK';
  },
  // Where reads go is the readFrom option's business, and it sends these when they are needed.
  readonly: async () => 'OK',
  readwrite: async () => 'OK',
};

for (const [name, { kind, add }] of SUBSCRIPTION_COMMANDS) {
  SPECIALS[name] = (dispatcher, { args }, { lifecycle }) =>
    lifecycle.subscriptionsOf(dispatcher).change(kind, add, args as Bytes[]);
}

const byId = new Array<Special | undefined>(1024).fill(undefined);
for (const [name, special] of Object.entries(SPECIALS)) byId[specOf(name).id] = special;
byId[0] = undefined;
const SPECIAL_IDS = new Set(byId.flatMap((special, id) => (special ? id : [])));
for (const id of new Set([...UNSHAREABLE.keys()].map((name) => specOf(name).id))) {
  const otherwise = byId[id];
  byId[id] = (...call) => refuseUnshareable(...call) ?? otherwise?.(...call);
}

export function isSpecial(spec: CommandSpec): boolean {
  return SPECIAL_IDS.has(spec.id);
}

/** Returns whether the request has been taken care of. */
export function runSpecial(dispatcher: Dispatcher, request: Request, handle: Caller): boolean {
  const work = byId[request.spec.id]?.(dispatcher, request, handle);
  work?.then(
    (reply) => request.succeed(reply),
    (error) => request.fail(toError(error)),
  );
  return work !== undefined;
}
