import { replyError } from '../../../commands/reply.js';
import { has } from '../../../commands/server.js';
import { ListValue } from '../../values/list.js';
import { collectionOf, find, readWhole } from '../shared/access.js';
import {
  argument,
  keyword,
  noSuchKeyError,
  parseCount,
  parseIndex,
  parseSignedCount,
  syntaxError,
} from '../shared/arguments.js';
import type { Definitions, Run } from '../shared/definition.js';
import { type Effect, perform, redoing } from '../shared/effects.js';
import { repeating, verifying } from '../shared/learn.js';

const WHOLE = 'Needs the whole list.';

const replace: Effect<void> = (entry, [position = '', element = '']) => {
  const list = collectionOf(entry, ListValue);
  if (list === undefined) throw noSuchKeyError();
  const index = parseIndex(position);
  if (index < -list.count || index >= list.count) throw replyError('ERR index out of range');
  list.set(index < 0 ? index + list.count : index, element);
};

const insert: Effect<number> = (entry, [side, pivot = '', element = '']) => {
  const list = collectionOf(entry, ListValue);
  const index = list?.indexOf(pivot) ?? -1;
  if (index !== -1) list?.insert(side === 'AFTER' ? index + 1 : index, element);
  return list?.count ?? 0;
};

const lset: Run = (args, context) => {
  const entry = find(context, args);
  readWhole(context, entry, ListValue);
  perform(context, entry, 'lset', args.slice(1), replace);
  return 'OK';
};

const linsert: Run = (args, context) => {
  const side = keyword(argument(args, 1));
  if (side !== 'BEFORE' && side !== 'AFTER') throw syntaxError();
  const entry = find(context, args);
  const list = readWhole(context, entry, ListValue);
  if (list === undefined) return 0;
  if (list.indexOf(argument(args, 2)) === -1) return -1;
  return perform(context, entry, 'linsert', [side, ...args.slice(2)], insert);
};

const lpos: Run = (args, context) => {
  let rank = 1;
  let count: number | undefined;
  let reach = 0;
  for (let index = 2; index < args.length; index += 2) {
    const [word, value] = [keyword(argument(args, index)), args[index + 1]];
    if (value === undefined) throw syntaxError();
    if (word === 'RANK') rank = has(context.server, 'redis72') ? parseSignedCount(value) : parseIndex(value);
    else if (word === 'COUNT') count = parseCount(value, "ERR COUNT can't be negative");
    else if (word === 'MAXLEN') reach = parseCount(value, "ERR MAXLEN can't be negative");
    else throw syntaxError();
    if (rank === 0) {
      throw replyError(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... " +
          'or use negative to start from the end of the list',
      );
    }
  }
  const list = readWhole(context, find(context, args), ListValue) ?? new ListValue(true);
  const wanted = count === 0 ? Infinity : (count ?? 1);
  const positions: number[] = [];
  let matches = 0;
  for (let step = 0; step < Math.min(list.count, reach || Infinity) && positions.length < wanted; step++) {
    const position = rank < 0 ? list.count - 1 - step : step;
    if (list.at(position) === args[1] && ++matches >= Math.abs(rank)) positions.push(position);
  }
  return count === undefined ? (positions[0] ?? null) : positions;
};

/** The commands that find or change an element in the middle of a list. */
export const listPositionCommands: Definitions = {
  lpos: { arity: -3, behaviour: WHOLE, run: lpos, learn: verifying(lpos) },
  lset: {
    arity: 4,
    behaviour: WHOLE,
    replay: 'LSET, at that index of the list that Redis then holds',
    run: lset,
    redo: redoing(replace),
    learn: repeating(lset),
  },
  linsert: {
    arity: 5,
    behaviour: WHOLE,
    replay: 'LINSERT, if it found the pivot',
    run: linsert,
    redo: redoing(insert),
    learn: repeating(linsert),
  },
};
