import type { Bytes } from '../commands/bytes.js';
import type { Reply } from '../commands/reply.js';
import { type CommandSpec, specOf } from '../commands/table.js';
import { FallbackError, toError } from '../errors.js';
import type { Engine } from '../fallback/engine.js';
import type { Request } from '../routing/request.js';
import { SUBSCRIPTION_COMMANDS } from '../routing/subscriptions.js';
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

/** For commands that change other databases of a standalone server, each of which has a memory tier of its own. */
function acrossDatabases(special?: Special): Special {
  return (engine, request, handle) => {
    const staysHere = request.spec.name === 'copy' && !request.args.slice(2).some((arg) => /^db$/i.test(arg));
    for (const other of staysHere ? [] : handle.core.engines) {
      if (other !== engine && other.fallback?.states.allHealthy !== false) other.memory.clear();
    }
    return special?.(engine, request, handle);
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
