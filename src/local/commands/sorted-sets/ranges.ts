import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { parseScoreBound } from '../../numbers/scores.js';
import type { Scored } from '../../values/rank-tree.js';
import type { SortedSetValue } from '../../values/sorted-set.js';
import { argument, beforeZeroByte, keyword, parseIndex, type Span, spanOf, syntaxError } from '../shared/arguments.js';

export type Measure = 'rank' | 'score' | 'lex';
/** Finds the ranks, in ascending order, that a range covers. */
type Selector = (set: SortedSetValue) => Span;
/** Holds for the items that lie before one end of a range. */
type Cut = (item: Scored) => boolean;

/** What a command's name has already decided. ZRANGE leaves both to its options. */
export interface RangeForm {
  by?: Measure;
  reverse?: boolean;
}

export interface RangeQuery {
  by: Measure;
  reverse: boolean;
  withScores: boolean;
  select: Selector;
}

function scoreCut(text: Bytes, isMax: boolean): Cut {
  const { score, exclusive } = parseScoreBound(text);
  return exclusive === isMax ? (item) => item.score < score : (item) => item.score <= score;
}

function lexCut(text: Bytes, isMax: boolean): Cut {
  const extreme = beforeZeroByte(text);
  if (extreme === '+' || extreme === '-') return () => extreme === '+';
  if (text[0] !== '(' && text[0] !== '[') throw replyError('ERR min or max not valid string range item');
  const member = text.slice(1);
  return (text[0] === '(') === isMax ? (item) => item.member < member : (item) => item.member <= member;
}

function between(min: Cut, max: Cut): Selector {
  return (set) => {
    const start = set.countLeading(min);
    return { start, end: Math.max(start, set.countLeading(max)) };
  };
}

export function parseRange(by: Measure, min: Bytes, max: Bytes): Selector {
  if (by === 'rank') return byRank(parseIndex(min), parseIndex(max), false);
  const cut = by === 'score' ? scoreCut : lexCut;
  return between(cut(min, false), cut(max, true));
}

function byRank(first: number, last: number, reverse: boolean): Selector {
  return ({ count }) => {
    const span = spanOf(first, last, count);
    return reverse ? { start: count - span.end, end: count - span.start } : span;
  };
}

function limited(select: Selector, offset: number, limit: number, reverse: boolean): Selector {
  return (set) => {
    const { start, end } = select(set);
    if (offset < 0 || offset >= end - start) return { start: 0, end: 0 };
    const length = Math.min(end - start - offset, limit < 0 ? Infinity : limit);
    const first = reverse ? end - offset - length : start + offset;
    return { start: first, end: first + length };
  };
}

/** Parses the arguments of ZRANGE or of one of its older forms. */
export function parseRangeQuery(args: Bytes[], form: RangeForm): RangeQuery {
  let { by, reverse } = form;
  let withScores = false;
  let offset = 0;
  let limit = -1;
  for (let index = 3; index < args.length; index++) {
    const word = keyword(argument(args, index));
    if (word === 'WITHSCORES') {
      withScores = true;
    } else if (word === 'LIMIT' && index + 2 < args.length) {
      offset = parseIndex(argument(args, ++index));
      limit = parseIndex(argument(args, ++index));
    } else if (word === 'REV' && reverse === undefined) {
      reverse = true;
    } else if ((word === 'BYSCORE' || word === 'BYLEX') && by === undefined) {
      by = word === 'BYSCORE' ? 'score' : 'lex';
    } else {
      throw syntaxError();
    }
  }
  by ??= 'rank';
  reverse ??= false;
  if (by === 'rank' && limit !== -1) {
    throw replyError('ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX');
  }
  if (by === 'lex' && withScores) {
    throw replyError('ERR syntax error, WITHSCORES not supported in combination with BYLEX');
  }
  const [, first = '', last = ''] = args;
  if (by === 'rank') return { by, reverse, withScores, select: byRank(parseIndex(first), parseIndex(last), reverse) };
  const range = reverse ? parseRange(by, last, first) : parseRange(by, first, last);
  return { by, reverse, withScores, select: limited(range, offset, limit, reverse) };
}
