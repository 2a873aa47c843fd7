import type { Bytes } from '../../../commands/bytes.js';
import { type Reply, replyError } from '../../../commands/reply.js';
import { formatScore, parseScore } from '../../numbers/scores.js';
import { SortedSetValue } from '../../values/sorted-set.js';
import { collectionOf, find, readMember } from '../shared/access.js';
import { argument, keyword, syntaxError } from '../shared/arguments.js';
import type { Context } from '../shared/definition.js';
import { type Effect, perform, performInChunks, sum, toGrow } from '../shared/effects.js';

const FLAGS = new Set(['NX', 'XX', 'GT', 'LT', 'CH', 'INCR']);

/** The arguments of ZADD or ZINCRBY. */
interface Addition {
  flags: Set<string>;
  /** Scores and members, alternating. */
  pairs: Bytes[];
  items: { member: Bytes; score: number }[];
  /** Its effect on a member depends on that member's old score. */
  conditional: boolean;
}

export function isAdditionFlag(text: Bytes): boolean {
  // Every flag starts with a letter, and a score hardly ever does.
  return text >= 'A' && FLAGS.has(keyword(text));
}

function parseAddition(args: Bytes[], increments: boolean): Addition {
  const flags = new Set(increments ? ['INCR'] : []);
  let first = 0;
  while (isAdditionFlag(argument(args, first))) flags.add(keyword(argument(args, first++)));
  const pairs = args.slice(first);
  if (pairs.length === 0 || pairs.length % 2 === 1) throw syntaxError();
  if (flags.has('NX') && flags.has('XX')) throw replyError('ERR XX and NX options at the same time are not compatible');
  if (['NX', 'GT', 'LT'].filter((flag) => flags.has(flag)).length > 1) {
    throw replyError('ERR GT, LT, and/or NX options at the same time are not compatible');
  }
  if (flags.has('INCR') && pairs.length > 2)
    throw replyError('ERR INCR option supports a single increment-element pair');
  const items: Addition['items'] = [];
  for (let index = 0; index < pairs.length; index += 2) {
    items.push({ member: argument(pairs, index + 1), score: parseScore(argument(pairs, index)) });
  }
  return { flags, pairs, items, conditional: flags.size > (flags.has('CH') ? 1 : 0) };
}

/** The member's new score, or `undefined` when the flags rule the change out. */
function outcome(flags: Set<string>, old: number | undefined, given: number): number | undefined {
  if (old === undefined) return flags.has('XX') ? undefined : given;
  if (flags.has('NX')) return undefined;
  const score = flags.has('INCR') ? old + given : given;
  if (Number.isNaN(score)) throw replyError('ERR resulting score is not a number (NaN)');
  return (flags.has('GT') && score <= old) || (flags.has('LT') && score >= old) ? undefined : score;
}

function adding(increments: boolean): Effect<number> {
  return (entry, args) => {
    const { flags, items, conditional } = parseAddition(args, increments);
    let counted = 0;
    for (const { member, score: given } of items) {
      // Only an increment can fail here, and an increment has one item.
      const old = collectionOf(entry, SortedSetValue)?.items.get(member);
      const score = outcome(flags, old, given);
      if (score === undefined) continue;
      const set = toGrow(entry, SortedSetValue);
      set.put(member, score, conditional && !set.knows(member));
      if (old === undefined || (flags.has('CH') && score !== old)) counted++;
    }
    return counted;
  };
}

export const addScores = adding(false);
export const incrementScore = adding(true);

export function performAddition(context: Context, name: 'zadd' | 'zincrby', args: Bytes[]): Reply {
  const { flags, pairs, items, conditional } = parseAddition(args.slice(1), name === 'zincrby');
  const entry = find(context, args);
  if (conditional) {
    const changes = items.map(({ member, score }) => {
      const old = readMember(context, entry, SortedSetValue, member)?.items.get(member);
      return { old, score: outcome(flags, old, score) };
    });
    if (flags.has('INCR')) {
      const score = changes[0]?.score;
      if (score === undefined) return null;
      if (name === 'zincrby') perform(context, entry, name, pairs, incrementScore);
      else perform(context, entry, name, [...flags, ...pairs], addScores);
      return formatScore(score, context.server);
    }
    // Without NX or CH a reply of 0 does not tell the caller that nothing was done, so the write has to be kept.
    const replyTells = flags.has('NX') || flags.has('CH');
    if (replyTells && changes.every(({ old, score }) => score === undefined || score === old)) return 0;
  }
  return sum(performInChunks(context, entry, name, pairs, addScores, [...flags]));
}
