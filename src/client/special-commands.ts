import type { Bytes } from '../commands/bytes.js';
import type { Reply } from '../commands/reply.js';
import { type CommandSpec, specOf } from '../commands/table.js';
import { FallbackError, toError } from '../errors.js';
import type { Engine } from '../fallback/engine.js';
import type { Request } from '../routing/request.js';
import { SUBSCRIPTION_COMMANDS } from '../routing/subscriptions.js';
import type { Core } from './core.js';
import { authenticate } from './credentials.js';
import { leastOverMasters, onEveryMaster, runScriptCommand, sumOverMasters } from './every-master.js';
import type { Handle } from './handle.js';
import { listKeys, scanKeys } from './key-listing.js';
import { inTurn } from './turns.js';

/** Runs a command that is not simply sent to one node. `undefined` means that this time it is. */
export type Special = (engine: Engine, request: Request, handle: Handle) => Promise<Reply> | undefined;

/** These would change what a shared connection is, under every other caller's feet. */
const refuse: Special = (_engine, { title }) => {
  const message = `${title} would change a connection that all calls share. Use a connection from eachNode() for it.`;
  return Promise.reject(new FallbackError('INVALID_VALUE', message));
};

function forSubcommands(names: string[], special: Special): Special {
  return (engine, request, handle) =>
    names.includes(request.args[0]?.toLowerCase() ?? '') ? special(engine, request, handle) : undefined;
}

/** On a dedicated handle, WAIT is about that connection's own writes. */
const wait: Special = (engine, request, handle) =>
  handle.dedicated ? undefined : inTurn(leastOverMasters, engine, request);

const flush: Special = (engine, request, handle) => inTurn(onEveryMaster, engine, request, handle);

const ACROSS_DATABASES = new Set(['flushall', 'swapdb', 'move', 'copy']);

/**
 * Each database of a standalone server has a memory tier and a backlog of its own. Before a command that changes
 * the others, this clears the first, or gives the error for the second.
 */
export function prepareOtherDatabases(engine: Engine, request: Request, { engines }: Core): Error | undefined {
  const crosses = request.commands.some(
    ({ spec, args }) =>
      ACROSS_DATABASES.has(spec.name) && (spec.name !== 'copy' || args.slice(2).some((arg) => /^db$/i.test(arg))),
  );
  const others = crosses ? engines.filter((other) => other !== engine) : [];
  const behind = others.find(({ fallback }) => fallback?.states.allHealthy === false);
  const advice = `${request.title} also changes another database, which is not in sync yet.`;
  if (behind) return behind.fallback?.localTier.slotError('SLOT_UNAVAILABLE', 0, advice);
  for (const other of others) other.memory.clear();
  return undefined;
}

function acrossDatabases(special?: Special): Special {
  return (engine, request, handle) => {
    const refusal = prepareOtherDatabases(engine, request, handle.core);
    return refusal ? Promise.reject(refusal) : special?.(engine, request, handle);
  };
}

const SPECIALS: Record<string, Special> = {
  keys: (engine, request) => inTurn(listKeys, engine, request),
  scan: (engine, request) => inTurn(scanKeys, engine, request),
  dbsize: (engine, request) => inTurn(sumOverMasters, engine, request),
  flushall: acrossDatabases(flush),
  flushdb: flush,
  swapdb: acrossDatabases(),
  move: acrossDatabases(),
  copy: acrossDatabases(),
  function: forSubcommands(['load', 'delete', 'flush', 'restore'], onEveryMaster),
  script: (engine, request, { core }) => runScriptCommand(engine, request, core.scripts),
  wait,
  waitaof: wait,
  auth: (engine, request, { core }) => authenticate(engine, request, core),
  unwatch: async (engine, _request, { watches }) => {
    watches.unwatch(engine);
    return 'OK';
  },
  client: forSubcommands(['reply', 'tracking', 'caching'], refuse),
  hello: (engine, request, handle) => (request.args.length > 0 ? refuse(engine, request, handle) : undefined),
  ...Object.fromEntries(['monitor', 'reset', 'sync', 'psync', 'asking', 'himport'].map((name) => [name, refuse])),
  // Where reads go is the readFrom option's business, and it sends these when they are needed.
  readonly: async () => 'OK',
  readwrite: async () => 'OK',
};

for (const [name, { kind, add }] of SUBSCRIPTION_COMMANDS) {
  SPECIALS[name] = (engine, { args }, { core }) => core.subscriptionsOf(engine).change(kind, add, args as Bytes[]);
}

const byId = new Array<Special | undefined>(1024).fill(undefined);
for (const [name, special] of Object.entries(SPECIALS)) byId[specOf(name).id] = special;
byId[0] = undefined;

export function isSpecial(spec: CommandSpec): boolean {
  return byId[spec.id] !== undefined;
}

/** Returns whether the request has been taken care of. */
export function runSpecial(engine: Engine, request: Request, handle: Handle): boolean {
  const work = byId[request.spec.id]?.(engine, request, handle);
  work?.then(
    (reply) => request.succeed(reply),
    (error) => request.fail(toError(error)),
  );
  return work !== undefined;
}
