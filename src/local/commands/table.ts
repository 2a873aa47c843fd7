import type { Bytes } from '../../commands/bytes.js';
import type { Operation } from '../../commands/operation.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import { has, type Server } from '../../commands/server.js';
import type { Entry } from '../entry.js';
import { markEstimated } from '../scripts/guesses.js';
import { fieldDeadlineCommands } from './hashes/field-deadlines.js';
import { hashCommands } from './hashes/hashes.js';
import { hyperLogLogCommands } from './hyperloglogs.js';
import { keyCommands } from './keys/keys.js';
import { keyMoveCommands } from './keys/moves.js';
import { listCommands } from './lists/lists.js';
import { listPositionCommands } from './lists/positions.js';
import { setCommands } from './sets.js';
import { arityError, unknownCommandError } from './shared/arguments.js';
import { always, type Context, type Definition, type Learn, never, UnknownKey } from './shared/definition.js';
import { inWordsOf } from './shared/dialect.js';
import { sortedSetCommands } from './sorted-sets/sorted-sets.js';
import { streamCommands } from './streams/streams.js';
import { stringPartCommands } from './strings/parts.js';
import { stringCommands } from './strings/strings.js';

export { type Context, UnknownKey };

export interface LocalCommand extends Readonly<Definition> {
  /** In lower case. */
  readonly name: string;
  /** The heading under which the manual lists it. */
  readonly group: string;
  readonly write: boolean;
  /** False only when neither the reply nor the result depends on the old value. */
  readonly needsBase: (args: Bytes[]) => boolean;
  /** True when `learn` leaves the deadline known whatever the reply, so that nobody need ask Redis for it. */
  readonly fixesDeadline: (args: Bytes[]) => boolean;
  /** Updates one key's entry from Redis's successful reply. */
  readonly learn?: Learn;
}

const GROUPS = {
  Strings: { ...stringCommands, ...stringPartCommands },
  Keys: { ...keyCommands, ...keyMoveCommands },
  Hashes: { ...hashCommands, ...fieldDeadlineCommands },
  Lists: { ...listCommands, ...listPositionCommands },
  Sets: setCommands,
  'Sorted sets': sortedSetCommands,
  Streams: streamCommands,
  HyperLogLogs: hyperLogLogCommands,
};

function guarded(learn: Learn): Learn {
  return (entry, args, reply, sentAt, wallOffset) => {
    // Someone may have extended a deadline that seems to have passed, so it proves nothing while Redis can be asked.
    if (entry.firstDeadline <= sentAt || entry.hasEstimates) entry.reset();
    entry.deadlinePending = false;
    entry.ifEvicted = undefined;
    try {
      learn(entry, args, reply, sentAt, wallOffset);
    } catch (error) {
      // Redis accepted what the entry would have refused, or an option that is newer than this table.
      entry.reset();
      if (!(error instanceof UnknownKey) && !isReplyError(error)) throw error;
    }
  };
}

const COMMANDS = new Map<string, LocalCommand>();
for (const [group, definitions] of Object.entries(GROUPS)) {
  for (const [name, definition] of Object.entries(definitions)) {
    // Spelt out so that every command has one shape, which keeps property reads on the hot path fast.
    COMMANDS.set(name, {
      name,
      group,
      arity: definition.arity,
      since: definition.since,
      olderArity: definition.olderArity,
      write: definition.replay !== undefined,
      behaviour: definition.behaviour,
      replay: definition.replay,
      run: definition.run,
      redo: definition.redo,
      learn: definition.learn && guarded(definition.learn),
      needsBase: definition.needsBase ?? always,
      fixesDeadline: definition.fixesDeadline ?? never,
    });
  }
}

/** Looks a command up by its name in lower case. */
export function localCommand(name: string): LocalCommand | undefined {
  return COMMANDS.get(name);
}

export function localCommands(): LocalCommand[] {
  return [...COMMANDS.values()];
}

/** The error that Redis would give while queueing the command in MULTI. */
export function checkArity(command: LocalCommand, args: readonly Bytes[], server?: Server): Error | undefined {
  const { name, since, olderArity } = command;
  if (since !== undefined && !has(server, since)) return unknownCommandError(name, args, server);
  const arity = olderArity === undefined || has(server, olderArity[0]) ? command.arity : olderArity[1];
  const count = args.length + 1;
  return (arity < 0 ? count >= -arity : count === arity) ? undefined : arityError(name);
}

/**
 * Runs a command on the context's entries and adds what must be journaled to its operations.
 *
 * Throws Redis's own error or `UnknownKey`, and then has changed nothing but to free values that had expired.
 */
export function execute(command: LocalCommand, args: Bytes[], context: Context): Reply {
  const error = checkArity(command, args, context.server);
  if (error !== undefined) throw error;
  try {
    return command.run(args, context);
  } catch (thrown) {
    throw inWordsOf(context.server, command.name, thrown);
  }
}

/** Redoes a journaled operation as of the time `at`. One that does not fit the entry is skipped, as Redis refuses it. */
export function applyOperation(operation: Operation, at: number, entry: (key: Bytes) => Entry): void {
  const entryOf = (key: Bytes): Entry => {
    const found = entry(key);
    found.expire(at);
    return found;
  };
  try {
    COMMANDS.get(operation.name)?.redo?.(entryOf(operation.key), operation, entryOf, at);
    if (operation.assumes) markEstimated(entry(operation.key), operation);
  } catch (error) {
    if (!isReplyError(error)) throw error;
  }
}
