// The commands raise the errors of the latest server. This turns them into those of the one that they stand in for.
import { isReplyError, replyError } from '../../../commands/reply.js';
import { type Feature, has, type Server } from '../../../commands/server.js';
import { FallbackError } from '../../../errors.js';

/** A server without the feature words the error in the other way. */
const OLDER_WORDS: [Feature, RegExp, string][] = [
  ['redis70', /^(ERR invalid expire time in) '(\w+)' command$/, '$1 $2'],
  ['redis70', /^(ERR RANK can't be zero.* the second) .*/, '$1, ...'],
];

const PAIRED = new Set(['mset', 'msetnx', 'xadd']);

/** What an option that the local tier has not heard of looks like. */
const NOT_UNDERSTOOD = /^ERR (syntax error$|Unsupported option|Invalid stream ID|Mandatory argument FIELDS)/;

/** For a form of a command that Redis would run and the local tier cannot. */
export function needsRedis(what: string): Error {
  return new FallbackError('SLOT_UNAVAILABLE', `${what} needs Redis: no option makes the local tier run it.`);
}

export function inWordsOf(server: Server | undefined, name: string, error: unknown): unknown {
  if (server === undefined || !isReplyError(error)) return error;
  const { message } = error;
  if (has(server, 'laterOptions') && NOT_UNDERSTOOD.test(message)) {
    return needsRedis(`${name.toUpperCase()} with these arguments, which this server may know,`);
  }
  // These count their pairs themselves, and once had their own words for it.
  if (!has(server, 'redis70') && PAIRED.has(name) && message.startsWith('ERR wrong number')) {
    return replyError(`ERR wrong number of arguments for ${name.replace('nx', '').toUpperCase()}`);
  }
  const older = OLDER_WORDS.find(([feature, pattern]) => !has(server, feature) && pattern.test(message));
  return older === undefined ? error : replyError(message.replace(older[1], older[2]));
}
