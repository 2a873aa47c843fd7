import type { Bytes } from '../../commands/bytes.js';
import { isReplyError, type Reply, replyError } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import type { ReplyFormat } from '../../connection/resp/reply-parser.js';
import { arityError, parseInteger } from '../../local/commands/shared/arguments.js';
import type { Context } from '../../local/commands/table.js';
import { interpret } from '../../local/scripts/interpreter.js';
import { ScriptRefused } from '../../local/scripts/machine.js';
import { ScriptCommands } from './commands.js';
import { markWindows, mergeCounters } from './counters.js';
import { toReply } from './replies.js';

export { ScriptRefused };

const RESP2: ReplyFormat = { resp3: false, stringNumbers: false };
const FLAGS = new Set(['no-writes', 'allow-oom', 'allow-stale', 'no-cluster', 'allow-cross-slot-keys']);

/** The flags in a script's first line, as in `#!lua flags=no-writes`. */
function flagsOf(source: Bytes): string[] {
  if (!source.startsWith('#!')) return [];
  const end = source.indexOf('\n');
  if (end < 0) throw replyError('ERR Invalid script shebang');
  const [engine, ...options] = source.slice(0, end).trim().split(/\s+/);
  if (engine !== '#!lua') throw replyError(`ERR Unexpected engine in script shebang: ${engine}`);
  return options.flatMap((option) => {
    if (!option.startsWith('flags=')) throw replyError(`ERR Unknown lua shebang option: ${option}`);
    const flags = option === 'flags=' ? [] : option.slice('flags='.length).split(',');
    const unknown = flags.find((flag) => !FLAGS.has(flag));
    if (unknown !== undefined) throw replyError(`ERR Unexpected flag in script shebang: ${unknown}`);
    return flags;
  });
}

function run({ spec, args, script }: Request, context: Context, format: ReplyFormat): Reply {
  const [body, count, ...words] = args;
  if (body === undefined || count === undefined) throw arityError(spec.name);
  const keyCount = Number(parseInteger(count));
  if (keyCount > words.length) throw replyError("ERR Number of keys can't be greater than number of args");
  if (keyCount < 0) throw replyError("ERR Number of keys can't be negative");
  const source = spec.name.includes('sha') ? script?.source : body;
  // Libraries answer this by sending the source.
  if (source === undefined) throw replyError('NOSCRIPT No matching script. Please use EVAL.');
  const noWrites = flagsOf(source).includes('no-writes');
  const readOnly = spec.name.endsWith('_ro');
  if (readOnly && source.startsWith('#!') && !noWrites) {
    throw replyError('ERR Can not execute a script with write flag using *_ro command.');
  }

  const keys = words.slice(0, keyCount);
  const first = context.operations.length;
  const commands = new ScriptCommands(context, keys, readOnly || noWrites || script?.readOnly === true);
  const result = interpret(source, words, keyCount, commands);
  mergeCounters(context, first, commands.guesses, (trial) => {
    try {
      interpret(source, words, keyCount, new ScriptCommands(trial, keys, false));
    } catch (thrown) {
      if (!(thrown instanceof ScriptRefused)) throw thrown;
      trial.operations.length = 0;
    }
  });
  markWindows(context, first, source);
  return toReply(result, format, context.server);
}

/**
 * Runs an EVAL or one of its kin on the context's entries, and adds its effects to the context's operations.
 *
 * A script's error is returned, since what it wrote before stays, as on Redis. After `ScriptRefused` or `UnknownKey`,
 * which are thrown, the caller must undo its effects.
 */
export function runScript(request: Request, context: Context, format = RESP2): Reply {
  try {
    return run(request, context, format);
  } catch (error) {
    if (isReplyError(error)) return error;
    throw error;
  }
}
