import type { Bytes } from '../../../commands/bytes.js';
import { has } from '../../../commands/server.js';
import { type End, ListValue } from '../../values/list.js';
import { find, readExists, readWhole } from '../shared/access.js';
import {
  argument,
  arityError,
  keyword,
  parseCount,
  parseIndex,
  parseSignedCount,
  spanOf,
  syntaxError,
} from '../shared/arguments.js';
import type { Context, Definition, Definitions, Run } from '../shared/definition.js';
import { type Effect, perform, performInChunks, redoing, toGrow, toShrink } from '../shared/effects.js';
import {
  itemsOf,
  learnAbsent,
  learnWhole,
  rangeIsWhole,
  repeating,
  verifying,
  verifyingExtent,
} from '../shared/learn.js';

const WHOLE = 'Needs the whole list.';

function pushAll(list: ListValue, end: End, elements: Bytes[], first: number): ListValue {
  for (let index = first; index < elements.length; index++) list.push(end, argument(elements, index));
  return list;
}

const trim: Effect<void> = (entry, args) => {
  const first = parseIndex(argument(args, 0));
  const last = parseIndex(argument(args, 1));
  const list = toShrink(entry, ListValue);
  list.keep(spanOf(first, last, list.count));
};

const remove: Effect<number> = (entry, args) => {
  const count = parseIndex(argument(args, 0));
  return toShrink(entry, ListValue).remove(count < 0 ? 'tail' : 'head', argument(args, 1), Math.abs(count) || Infinity);
};

function pushing(end: End): Effect<number> {
  return (entry, elements) => pushAll(toGrow(entry, ListValue), end, elements, 0).count;
}

/** The count that makes LREM remove one element, looking from that end. */
const ONE_FROM = { head: '1', tail: '-1' };

function push(name: string, end: End): Definition {
  const step = pushing(end);
  return {
    arity: -3,
    behaviour: 'Blind. On an unknown key the list is an estimate.',
    replay: name.toUpperCase(),
    run: (args, context) => Math.max(...performInChunks(context, find(context, args), name, args.slice(1), step)),
    redo: redoing(step),
    learn(entry, args, reply, sentAt) {
      const pushed = args.length - 1;
      const held = entry.value;
      if (reply === pushed) learnWhole(entry, pushAll(new ListValue(true), end, args, 1), Infinity, sentAt);
      else if (held instanceof ListValue && reply === held.count + pushed) pushAll(held, end, args, 1);
      else entry.reset();
    },
  };
}

function pushIfPresent(name: string, end: End): Definition {
  const always = pushing(end);
  const step: Effect<number> = (entry, elements) => (entry.value === null ? 0 : always(entry, elements));
  const { learn } = push(name, end);
  return {
    arity: -3,
    behaviour: 'Needs to know whether the key exists.',
    replay: `${name.toUpperCase()}, if it pushed`,
    run(args, context) {
      const entry = find(context, args);
      return readExists(context, entry) ? Math.max(...performInChunks(context, entry, name, args.slice(1), step)) : 0;
    },
    redo: redoing(step),
    learn(entry, args, reply, sentAt, wallOffset) {
      if (reply === 0) learnAbsent(entry, sentAt);
      else learn?.(entry, args, reply, sentAt, wallOffset);
    },
  };
}

function parseEnd(text: Bytes): End {
  const word = keyword(text);
  if (word !== 'LEFT' && word !== 'RIGHT') throw syntaxError();
  return word === 'LEFT' ? 'head' : 'tail';
}

function move(context: Context, args: Bytes[], from: End, to: End): Bytes | null {
  const [source, destination] = [find(context, args), find(context, args, 1)];
  const list = readWhole(context, source, ListValue);
  if (list === undefined) return null;
  const element = list.at(from === 'head' ? 0 : list.count - 1);
  // The push comes first, so that a list of one that is rotated does not lose its deadline.
  perform(context, destination, to === 'head' ? 'lpush' : 'rpush', [element], pushing(to));
  perform(context, source, 'lrem', [ONE_FROM[from], element], remove);
  return element;
}

const MOVE = {
  behaviour: 'Exclusive. Needs the whole source.',
  replay: 'LPUSH or RPUSH, and LREM, of the element that it returned',
};

function pop(name: string, end: End): Definition {
  const run: Run = (args, context) => {
    if (args.length > 2) throw arityError(name);
    const count = args[1] === undefined ? undefined : parseCount(args[1]);
    const entry = find(context, args);
    const list = readWhole(context, entry, ListValue);
    if (list === undefined) return null;
    const popped: Bytes[] = [];
    while (popped.length < (count ?? 1) && list.count > 0) {
      const element = list.at(end === 'head' ? 0 : list.count - 1);
      perform(context, entry, 'lrem', [ONE_FROM[end], element], remove);
      popped.push(element);
    }
    return count === undefined ? argument(popped, 0) : popped;
  };
  const repeat = repeating(run);
  return {
    arity: -2,
    behaviour: `Exclusive. ${WHOLE}`,
    replay: `LREM of each element that it returned, from the ${end}`,
    run,
    learn(entry, args, reply, sentAt, wallOffset) {
      if (reply === null) learnAbsent(entry, sentAt);
      else repeat(entry, args, reply, sentAt, wallOffset);
    },
  };
}

const ltrim: Run = (args, context) => {
  perform(context, find(context, args), 'ltrim', args.slice(1), trim);
  return 'OK';
};

const lrem: Run = (args, context) => {
  if (has(context.server, 'lremNegatesCount')) parseSignedCount(argument(args, 1));
  return perform(context, find(context, args), 'lrem', args.slice(1), remove);
};

const llen: Run = (args, context) => readWhole(context, find(context, args), ListValue)?.count ?? 0;

const lindex: Run = (args, context) => {
  const list = readWhole(context, find(context, args), ListValue);
  if (list === undefined) return null;
  const index = parseIndex(argument(args, 1));
  return index < -list.count || index >= list.count ? null : list.at(index < 0 ? index + list.count : index);
};

const lrange: Run = (args, context) => {
  const first = parseIndex(argument(args, 1));
  const last = parseIndex(argument(args, 2));
  const list = readWhole(context, find(context, args), ListValue);
  return list?.slice(spanOf(first, last, list.count)) ?? [];
};
const verifyRange = verifying(lrange);

export const listCommands: Definitions = {
  lpush: push('lpush', 'head'),
  rpush: push('rpush', 'tail'),
  lpushx: pushIfPresent('lpushx', 'head'),
  rpushx: pushIfPresent('rpushx', 'tail'),
  lmove: {
    ...MOVE,
    arity: 5,
    since: 'redis62',
    run: (args, context) => move(context, args, parseEnd(argument(args, 2)), parseEnd(argument(args, 3))),
  },
  rpoplpush: { ...MOVE, arity: 3, run: (args, context) => move(context, args, 'tail', 'head') },
  lpop: pop('lpop', 'head'),
  rpop: pop('rpop', 'tail'),
  ltrim: { arity: 4, behaviour: 'Blind.', replay: 'LTRIM', run: ltrim, redo: redoing(trim), learn: repeating(ltrim) },
  lrem: { arity: 4, behaviour: 'Blind.', replay: 'LREM', run: lrem, redo: redoing(remove), learn: repeating(lrem) },
  llen: { arity: 2, behaviour: WHOLE, run: llen, learn: verifyingExtent(llen) },
  lindex: { arity: 3, behaviour: WHOLE, run: lindex, learn: verifying(lindex) },
  lrange: {
    arity: 4,
    behaviour: WHOLE,
    run: lrange,
    learn(entry, args, reply, sentAt, wallOffset) {
      const elements = itemsOf(reply);
      if (!rangeIsWhole(args, elements.length)) return verifyRange(entry, args, reply, sentAt, wallOffset);
      if (elements.length === 0) return learnAbsent(entry, sentAt);
      const held = entry.value;
      const unchanged =
        held instanceof ListValue &&
        held.count === elements.length &&
        elements.every((element, index) => element === held.at(index));
      if (unchanged) learnWhole(entry, held, entry.deadline, sentAt);
      else learnWhole(entry, pushAll(new ListValue(true), 'tail', elements.map(String), 0), Number.NaN, sentAt);
    },
  },
};
