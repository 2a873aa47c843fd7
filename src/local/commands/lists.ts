import type { Bytes } from '../../commands/bytes.js';
import { type End, ListValue } from '../values/list.js';
import { find, readWhole } from './access.js';
import { argument, arityError, parseIndex, parsePopCount, spanOf } from './arguments.js';
import type { Definition, Definitions, Run } from './definition.js';
import { itemsOf, learnAbsent, learnWhole, rangeIsWhole, repeating, verifying, verifyingExtent } from './learn.js';
import { perform, performInChunks, redoing, type Step, toGrow, toShrink } from './steps.js';

const WHOLE = 'Needs the whole list.';

function pushAll(list: ListValue, end: End, elements: Bytes[], first: number): ListValue {
  for (let index = first; index < elements.length; index++) list.push(end, argument(elements, index));
  return list;
}

const trim: Step<void> = (entry, args) => {
  const first = parseIndex(argument(args, 0));
  const last = parseIndex(argument(args, 1));
  const list = toShrink(entry, ListValue);
  list.keep(spanOf(first, last, list.count));
};

const remove: Step<number> = (entry, args) => {
  const count = parseIndex(argument(args, 0));
  return toShrink(entry, ListValue).remove(count < 0 ? 'tail' : 'head', argument(args, 1), Math.abs(count) || Infinity);
};

function push(name: string, end: End): Definition {
  const step: Step<number> = (entry, elements) => pushAll(toGrow(entry, ListValue), end, elements, 0).count;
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

function pop(name: string, end: End): Definition {
  const direction = end === 'head' ? '1' : '-1';
  const run: Run = (args, context) => {
    if (args.length > 2) throw arityError(name);
    const count = args[1] === undefined ? undefined : parsePopCount(args[1]);
    const entry = find(context, args);
    const list = readWhole(context, entry, ListValue);
    if (list === undefined) return null;
    const popped: Bytes[] = [];
    while (popped.length < (count ?? 1) && list.count > 0) {
      const element = list.at(end === 'head' ? 0 : list.count - 1);
      perform(context, entry, 'lrem', [direction, element], remove);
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

const lrem: Run = (args, context) => perform(context, find(context, args), 'lrem', args.slice(1), remove);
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
