import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { has, type Server } from '../../../commands/server.js';
import { matchesGlob } from '../../glob.js';
import { find, type Keyed, type Kind, readWhole } from './access.js';
import { argument, beforeZeroByte, keyword, parseInteger, parseUnsigned, syntaxError } from './arguments.js';
import type { Definition } from './definition.js';
import { withItems } from './sampling.js';

/** The options that leave out values or scores, each with the type that takes it. */
const BARE = [
  { word: 'NOVALUES', feature: 'hscanWithoutValues', type: 'hash', command: 'HSCAN' },
  { word: 'NOSCORES', feature: 'zscanWithoutScores', type: 'zset', command: 'ZSCAN' },
] as const;

function checkCursor(text: Bytes, server: Server | undefined): void {
  // Older servers leave it to C's `strtoul`, which takes a minus, and an empty text for zero.
  const lax = !has(server, 'unsignedCursor') && /^(-\d{1,19})?$/.test(beforeZeroByte(text));
  if (!lax && parseUnsigned(text) === undefined) throw replyError('ERR invalid cursor');
}

function parseOptions(
  args: Bytes[],
  type: Keyed['type'],
  server: Server | undefined,
): { pattern: Bytes; bare: boolean } {
  const options = { pattern: '*', bare: type === 'set' };
  for (let index = 2; index < args.length; index++) {
    const word = keyword(argument(args, index));
    const bare = BARE.find((option) => option.word === word && has(server, option.feature));
    if (bare !== undefined) {
      if (bare.type !== type) throw replyError(`ERR ${word} option can only be used in ${bare.command}`);
      options.bare = true;
      continue;
    }
    const value = args[++index];
    if (word === 'MATCH' && value !== undefined) options.pattern = value;
    else if (word !== 'COUNT' || value === undefined || parseInteger(value) < 1) throw syntaxError();
  }
  return options;
}

/** Redis lists a small sorted set by score. */
function inOrder(value: Keyed): Bytes[] {
  return value.type === 'zset'
    ? value.slice({ start: 0, end: value.count }).map(({ member }) => member)
    : [...value.items.keys()];
}

/** HSCAN, SSCAN or ZSCAN. All comes in one page, so a scan that began in Redis misses nothing by ending here. */
export function scanning(kind: Kind<Keyed>, behaviour: string): Definition {
  return {
    arity: -3,
    behaviour: `${behaviour} Gives it in one page, whatever the cursor and COUNT.`,
    run(args, context) {
      checkCursor(argument(args, 1), context.server);
      const value = readWhole(context, find(context, args), kind);
      if (value === undefined) return ['0', []];
      const { pattern, bare } = parseOptions(args, value.type, context.server);
      const members = inOrder(value).filter((member) => matchesGlob(pattern, member));
      return ['0', bare ? members : withItems(value, members, context.server)];
    },
  };
}
