import type { Bytes } from '../../../commands/bytes.js';
import type { Reply } from '../../../commands/reply.js';
import { has } from '../../../commands/server.js';
import type { Entry } from '../../entry.js';
import { formatScore, parseScore } from '../../numbers/scores.js';
import type { Scored } from '../../values/rank-tree.js';
import { SortedSetValue } from '../../values/sorted-set.js';
import { find, readMember, readMembers, readWhole } from '../shared/access.js';
import { argument, arityError, keyword, parseCount, parseIndex, syntaxError } from '../shared/arguments.js';
import type { Context, Definition, Definitions, Run } from '../shared/definition.js';
import { type Effect, performInChunks, redoing, removeMembers, sum, toShrink } from '../shared/effects.js';
import {
  type Canonical,
  changingMembers,
  EVERY_ARGUMENT,
  holdsExactly,
  itemsOf,
  learnAbsent,
  learnIncrement,
  learnWhole,
  rangeIsWhole,
  readingMembers,
  repeating,
  verifying,
  verifyingExtent,
} from '../shared/learn.js';
import { sampling } from '../shared/sampling.js';
import { scanning } from '../shared/scanning.js';
import { addScores, incrementScore, isAdditionFlag, performAddition } from './addition.js';
import { type Measure, parseRange, parseRangeQuery, type RangeForm } from './ranges.js';
import { removingRange } from './removal.js';

const WHOLE = 'Needs the whole sorted set.';

/** A score is a number in RESP3, and its text differs between versions of Redis. */
function scoreOf(reply: Reply | undefined): number {
  return typeof reply === 'number' ? reply : parseScore(String(reply));
}

const canonicalPairs: Canonical = (reply) =>
  itemsOf(reply).map((item, index) => (index % 2 === 0 ? item : scoreOf(item) || 0));

const canonicalPairsOrRank: Canonical = (reply, args) => (Array.isArray(reply) ? canonicalPairs(reply, args) : reply);

function withScores(items: Scored[], print: (score: number) => Reply): Reply[] {
  const pairs: Reply[] = [];
  for (const { member, score } of items) pairs.push(member, print(score));
  return pairs;
}

function scoreIn(set: SortedSetValue | undefined, member: Bytes, { server }: Context): Bytes | null {
  const score = set?.items.get(member);
  return score === undefined ? null : formatScore(score, server);
}

function readScore(context: Context, args: Bytes[], member: Bytes): Bytes | null {
  return scoreIn(readMember(context, find(context, args), SortedSetValue, member), member, context);
}

function putScores(set: SortedSetValue, pairs: Bytes[], first: number): number {
  let added = 0;
  for (let index = first; index < pairs.length; index += 2) {
    if (set.put(argument(pairs, index + 1), parseScore(argument(pairs, index)))) added++;
  }
  return added;
}

const remove: Effect<number> = (entry, members) => removeMembers(toShrink(entry, SortedSetValue), members);

function pop(highest: boolean): Definition {
  const run: Run = (args, context) => {
    if (args.length > 2) throw syntaxError();
    const lax = !has(context.server, 'redis70');
    const count = (lax ? parseIndex : parseCount)(args[1] ?? '1');
    if (lax && count <= 0) return [];
    const entry = find(context, args);
    const set = readWhole(context, entry, SortedSetValue);
    if (set === undefined) return [];
    const items = highest
      ? set.slice({ start: set.count - count, end: set.count }).reverse()
      : set.slice({ start: 0, end: count });
    const members = items.map((item) => item.member);
    performInChunks(context, entry, 'zrem', members, remove);
    return withScores(items, (score) => formatScore(score, context.server));
  };
  const repeat = repeating(run, canonicalPairs);
  return {
    arity: -2,
    behaviour: `Exclusive. ${WHOLE}`,
    replay: 'ZREM of the members that it returned',
    run,
    learn(entry, args, reply, sentAt, wallOffset) {
      if (itemsOf(reply).length / 2 < Number(args[1] ?? 1)) learnAbsent(entry, sentAt);
      else repeat(entry, args, reply, sentAt, wallOffset);
    },
  };
}

function rank(name: string, reverse: boolean): Definition {
  const run: Run = (args, context) => {
    if (args.length > 3) throw arityError(name);
    if (args[2] !== undefined && keyword(args[2]) !== 'WITHSCORE') throw syntaxError();
    const member = argument(args, 1);
    if (readScore(context, args, member) === null) return null;
    const set = readWhole(context, find(context, args), SortedSetValue);
    const ascending = set?.rank(member);
    if (set === undefined || ascending === undefined) return null;
    const position = reverse ? set.count - 1 - ascending : ascending;
    return args.length === 2 ? position : [position, scoreIn(set, member, context)];
  };
  const verify = verifying(run, canonicalPairsOrRank);
  return {
    arity: -3,
    olderArity: ['redis72', 3],
    behaviour: 'Needs the whole sorted set, unless the member is known to be absent.',
    run,
    learn(entry, args, reply, sentAt, wallOffset) {
      if (reply === null) learnScores(entry, args.slice(0, 2), null, sentAt, wallOffset);
      else if (entry.value instanceof SortedSetValue && entry.value.absent?.has(argument(args, 1))) entry.reset();
      else verify(entry, args, reply, sentAt, wallOffset);
    },
  };
}

function learnAllScores(entry: Entry, pairs: Reply[], sentAt: number): void {
  const held = entry.value instanceof SortedSetValue ? entry.value : undefined;
  const unchanged = held !== undefined && holdsExactly(held, pairs, scoreOf);
  let set = held;
  if (!unchanged || !set?.whole) {
    set = new SortedSetValue(true);
    for (let index = 0; index < pairs.length; index += 2) set.put(String(pairs[index]), scoreOf(pairs[index + 1]));
  }
  learnWhole(entry, set, unchanged ? entry.deadline : Number.NaN, sentAt);
}

function range(form: RangeForm): Definition {
  const select = (args: Bytes[], context: Context, print: (score: number) => Reply): Reply[] => {
    const query = parseRangeQuery(args, form);
    const set = readWhole(context, find(context, args), SortedSetValue);
    const items = set?.slice(query.select(set)) ?? [];
    if (query.reverse) items.reverse();
    return query.withScores ? withScores(items, print) : items.map((item) => item.member);
  };
  const run: Run = (args, context) => select(args, context, (score) => formatScore(score, context.server));
  const verifyMembers = verifying(run);
  const verifyPairs = verifying((args, context) => select(args, context, Number), canonicalPairs);
  return {
    arity: -4,
    behaviour: WHOLE,
    run,
    learn(entry, args, reply, sentAt, wallOffset) {
      const query = parseRangeQuery(args, form);
      const items = itemsOf(reply);
      const whole = query.by === 'rank' && rangeIsWhole(args, items.length / (query.withScores ? 2 : 1));
      if (whole && items.length === 0) learnAbsent(entry, sentAt);
      else if (whole && query.withScores) learnAllScores(entry, items, sentAt);
      else (query.withScores ? verifyPairs : verifyMembers)(entry, args, reply, sentAt, wallOffset);
    },
  };
}

function learnNewScore(entry: Entry, args: Bytes[], reply: Reply, sentAt: number): void {
  const amount = parseScore(argument(args, args.length - 2));
  const member = argument(args, args.length - 1);
  learnIncrement<number>(entry, SortedSetValue, member, scoreOf(reply), (old) => (old ?? 0) + amount, sentAt);
}

const zadd: Run = (args, context) => performAddition(context, 'zadd', args);
const zcard: Run = (args, context) => readWhole(context, find(context, args), SortedSetValue)?.count ?? 0;

function counting(by: Measure): Definition {
  const run: Run = (args, context) => {
    const select = parseRange(by, argument(args, 1), argument(args, 2));
    const set = readWhole(context, find(context, args), SortedSetValue);
    if (set === undefined) return 0;
    const { start, end } = select(set);
    return end - start;
  };
  return { arity: 4, behaviour: WHOLE, run, learn: verifying(run) };
}

const learnScores = readingMembers<number>(SortedSetValue, (reply) => (reply === null ? undefined : scoreOf(reply)));
const learnPlainAddition = changingMembers(SortedSetValue, { first: 2, stride: 2 }, putScores);
const repeatAddition = repeating(zadd);

export const sortedSetCommands: Definitions = {
  zadd: {
    arity: -4,
    behaviour: 'Blind. With NX, XX, GT, LT or INCR it needs each member, and from an unknown one makes an estimate.',
    replay: 'ZADD with the same flags',
    run: zadd,
    redo: redoing(addScores),
    learn(entry, args, reply, sentAt, wallOffset) {
      if (!isAdditionFlag(argument(args, 1))) return learnPlainAddition(entry, args, reply, sentAt, wallOffset);
      const flags = args.slice(1, -2);
      const increments = flags.every(isAdditionFlag) && flags.some((flag) => keyword(flag) === 'INCR');
      if (increments && reply !== null) learnNewScore(entry, args, reply, sentAt);
      else repeatAddition(entry, args, reply, sentAt, wallOffset);
    },
  },
  zincrby: {
    arity: 4,
    behaviour: 'Needs the member. From an unknown one it counts from 0, and the result is an estimate.',
    replay: 'ZINCRBY',
    run: (args, context) => performAddition(context, 'zincrby', args),
    redo: redoing(incrementScore),
    learn: learnNewScore,
  },
  zrem: {
    arity: -3,
    behaviour: 'Blind.',
    replay: 'ZREM',
    run: (args, context) => sum(performInChunks(context, find(context, args), 'zrem', args.slice(1), remove)),
    redo: redoing(remove),
    learn: changingMembers(SortedSetValue, EVERY_ARGUMENT, removeMembers),
  },
  zremrangebyscore: removingRange('score'),
  zremrangebyrank: removingRange('rank'),
  zremrangebylex: removingRange('lex'),
  zpopmin: pop(false),
  zpopmax: pop(true),
  zscore: {
    arity: 3,
    behaviour: 'Needs the member.',
    run: (args, context) => readScore(context, args, argument(args, 1)),
    learn: learnScores,
  },
  zmscore: {
    arity: -3,
    behaviour: 'Needs each member.',
    since: 'redis62',
    run(args, context) {
      const members = args.slice(1);
      const set = readMembers(context, find(context, args), SortedSetValue, members);
      return members.map((member) => scoreIn(set, member, context));
    },
    learn: learnScores,
  },
  zcard: { arity: 2, behaviour: WHOLE, run: zcard, learn: verifyingExtent(zcard) },
  zcount: counting('score'),
  zlexcount: counting('lex'),
  zrank: rank('zrank', false),
  zrevrank: rank('zrevrank', true),
  zrange: range({}),
  zrevrange: range({ by: 'rank', reverse: true }),
  zrangebyscore: range({ by: 'score', reverse: false }),
  zrevrangebyscore: range({ by: 'score', reverse: true }),
  zrangebylex: range({ by: 'lex', reverse: false }),
  zrevrangebylex: range({ by: 'lex', reverse: true }),
  zscan: scanning(SortedSetValue, WHOLE),
  zrandmember: sampling(SortedSetValue, WHOLE, 'WITHSCORES'),
};
