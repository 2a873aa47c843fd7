import { constants } from 'node:buffer';
import type { Bytes } from '../../../commands/bytes.js';
import { MAX_OPERATION_ARGS } from '../../../commands/operation.js';
import { replyError } from '../../../commands/reply.js';
import { has } from '../../../commands/server.js';
import { FallbackError } from '../../../errors.js';
import type { Entry } from '../../entry.js';
import { addLongDoubles, parseLongDouble } from '../../numbers/long-double.js';
import { find, readExists, readString, stringOf } from '../shared/access.js';
import {
  addIntegers,
  argument,
  arityError,
  type Integer,
  keyword,
  MIN_INTEGER,
  parseInteger,
  syntaxError,
  tooLongError,
} from '../shared/arguments.js';
import { always, type Context, type Definition, type Definitions, never, type Run } from '../shared/definition.js';
import { type Effect, perform, performDelete, redoing } from '../shared/effects.js';
import { isTimeForm, parseDeadline, performExpiry, type TimeForm } from '../shared/expiry.js';
import { learnAbsent, learnAssigned, learnString, learnWhole, verifying } from '../shared/learn.js';
import {
  assign,
  learnSet,
  NO_OPTIONS,
  parseStringOptions,
  performSet,
  replaceString,
  type StringOptions,
  updateString,
} from './assignment.js';

const READ = 'Needs the string.';
const COUNTER = 'Needs the string. From an unknown one it counts from 0, and the result is an estimate.';

function deadlineOf(command: string, { expiry, time = '' }: StringOptions, now: number, wallOffset: number): number {
  return expiry !== undefined && isTimeForm(expiry) ? parseDeadline(command, expiry, time, now, wallOffset) : Infinity;
}

/** True when SET has an option that looks at the key. It need not be exact for options that Redis refuses. */
function hasOption(args: Bytes[], options: string[]): boolean {
  for (let index = 2; index < args.length; index++) if (options.includes(keyword(argument(args, index)))) return true;
  return false;
}

const DEADLINE_OPTIONS = ['NX', 'XX', 'KEEPTTL'];
const BASE_OPTIONS = [...DEADLINE_OPTIONS, 'GET'];

function setWithTime(name: string, form: TimeForm): Definition {
  return {
    arity: 4,
    behaviour: 'Blind.',
    replay: 'SET with the time remaining; DEL if none is left',
    needsBase: never,
    fixesDeadline: always,
    run(args, context) {
      const deadline = parseDeadline(name, form, argument(args, 1), context.now, context.wallOffset);
      return performSet(context, find(context, args), argument(args, 2), deadline, NO_OPTIONS);
    },
    learn(entry, args, _reply, sentAt, wallOffset) {
      learnAssigned(entry, args, 2, parseDeadline(name, form, argument(args, 1), sentAt, wallOffset), sentAt);
    },
  };
}

function entriesOfPairs(name: string, args: Bytes[], context: Context): Entry[] {
  if (args.length % 2 === 1) throw arityError(name);
  return Array.from({ length: args.length / 2 }, (_, pair) => find(context, args, pair * 2));
}

function assignAllIfAbsent(entries: Entry[], pairs: Bytes[]): void {
  if (entries.some((entry) => entry.visible)) return;
  const estimated = entries.some((entry) => entry.value !== null);
  for (const [pair, entry] of entries.entries())
    replaceString(entry, argument(pairs, pair * 2 + 1), Infinity, estimated);
}

const increment: Effect<Integer> = (entry, args) => {
  const total = addIntegers(parseInteger(stringOf(entry) ?? '0'), parseInteger(argument(args, 0)));
  updateString(entry, String(total), !entry.whole);
  return total;
};

const incrementFloat: Effect<Bytes> = (entry, args) => {
  const total = addLongDoubles(parseLongDouble(stringOf(entry) ?? '0'), parseLongDouble(argument(args, 0)));
  updateString(entry, total, !entry.whole);
  return total;
};

const append: Effect<number> = (entry, args) => {
  const old = stringOf(entry) ?? '';
  const suffix = argument(args, 0);
  if (old.length + suffix.length > constants.MAX_STRING_LENGTH) throw tooLongError();
  updateString(entry, old + suffix, !entry.whole);
  return old.length + suffix.length;
};

function counter(arity: number, sign: 1 | -1): Definition {
  return {
    arity,
    behaviour: COUNTER,
    replay: 'INCRBY',
    run(args, context) {
      const amount = parseInteger(args[1] ?? '1');
      // Redis 6.2 negates the lowest integer into itself.
      const wraps = amount === MIN_INTEGER;
      if (sign === -1 && wraps && has(context.server, 'redis70')) throw replyError('ERR decrement would overflow');
      const entry = find(context, args);
      readString(context, entry);
      return perform(context, entry, 'incrby', [String(sign === 1 || wraps ? amount : -amount)], increment);
    },
    learn(entry, args, reply, sentAt) {
      const follows =
        typeof entry.value === 'string' && Number(entry.value) + sign * Number(args[1] ?? 1) === Number(reply);
      learnWhole(entry, String(reply), follows ? entry.deadline : Number.NaN, sentAt);
    },
  };
}

const strlen: Run = (args, context) => readString(context, find(context, args))?.length ?? 0;

const getrange: Run = (args, context) => {
  const first = parseInteger(argument(args, 1));
  const last = parseInteger(argument(args, 2));
  const value = readString(context, find(context, args)) ?? '';
  if (first < 0 && last < 0 && first > last) return '';
  // Unlike in a list, an end that lies before the string is moved to its first byte.
  const position = (index: Integer): number => Math.max(0, Number(index) + (index < 0 ? value.length : 0));
  return value.slice(position(first), position(last) + 1);
};

export const stringCommands: Definitions = {
  get: {
    arity: 2,
    behaviour: READ,
    run: (args, context) => readString(context, find(context, args)),
    learn: (entry, _args, reply, sentAt) => learnString(entry, reply, sentAt),
  },
  mget: {
    arity: -2,
    behaviour: 'Needs each string.',
    run: (args, context) =>
      args.map((_, index) => {
        const entry = find(context, args, index);
        return readExists(context, entry) && entry.type === 'string' ? readString(context, entry) : null;
      }),
    // It takes one key's part of the reply. A null there does not prove absence: the key may hold another type.
    learn(entry, _args, reply, sentAt) {
      const element = Array.isArray(reply) ? reply[0] : reply;
      if (typeof element === 'string') learnString(entry, element, sentAt);
      else if (typeof entry.value === 'string') entry.reset();
    },
  },
  strlen: { arity: 2, behaviour: READ, run: strlen, learn: verifying(strlen) },
  getrange: { arity: 4, behaviour: READ, run: getrange, learn: verifying(getrange) },
  set: {
    arity: -3,
    behaviour:
      'Blind. With NX or XX it needs to know whether the key exists, and with GET the string. NX is exclusive.',
    replay: 'SET with the time remaining, and NX, XX or KEEPTTL as given; DEL if no time is left',
    needsBase: (args) => hasOption(args, BASE_OPTIONS),
    fixesDeadline: (args) => !hasOption(args, DEADLINE_OPTIONS),
    run(args, context) {
      const options = parseStringOptions('set', args);
      if (options.get && options.condition === 'NX' && !has(context.server, 'redis70')) throw syntaxError();
      const deadline = deadlineOf('set', options, context.now, context.wallOffset);
      return performSet(context, find(context, args), argument(args, 1), deadline, options);
    },
    redo: assign,
    learn(entry, args, reply, sentAt, wallOffset) {
      const options = parseStringOptions('set', args);
      learnSet(entry, args, deadlineOf('set', options, sentAt, wallOffset), options, reply, sentAt);
    },
  },
  setex: setWithTime('setex', 'EX'),
  psetex: setWithTime('psetex', 'PX'),
  setnx: {
    arity: 3,
    behaviour: 'Exclusive. Needs to know whether the key exists.',
    replay: 'SET with NX',
    run: (args, context) =>
      performSet(context, find(context, args), argument(args, 1), Infinity, { condition: 'NX' }) === null ? 0 : 1,
    learn(entry, args, reply, sentAt) {
      learnSet(entry, args, Infinity, { condition: 'NX' }, reply === 1 ? 'OK' : null, sentAt);
    },
  },
  mset: {
    arity: -3,
    behaviour: 'Blind.',
    replay: 'SET of each key',
    needsBase: never,
    fixesDeadline: always,
    run(args, context) {
      for (const [pair, entry] of entriesOfPairs('mset', args, context).entries()) {
        performSet(context, entry, argument(args, pair * 2 + 1), Infinity, NO_OPTIONS);
      }
      return 'OK';
    },
  },
  msetnx: {
    arity: -3,
    behaviour: `Exclusive. Needs to know whether each key exists. Takes up to ${MAX_OPERATION_ARGS / 2} keys.`,
    replay: 'MSETNX',
    run(args, context) {
      const entries = entriesOfPairs('msetnx', args, context);
      if (args.length > MAX_OPERATION_ARGS) {
        throw new FallbackError(
          'INVALID_VALUE',
          `MSETNX takes up to ${MAX_OPERATION_ARGS / 2} keys on a degraded slot, and was given ${entries.length}.`,
        );
      }
      if (entries.some((entry) => entry.exists) || entries.some((entry) => readExists(context, entry))) return 0;
      assignAllIfAbsent(entries, args);
      context.operations.push({ name: 'msetnx', key: argument(args, 0), args: args.slice(1) });
      return 1;
    },
    redo(_entry, { key, args }, entryOf) {
      const pairs = [key, ...args];
      assignAllIfAbsent(pairs.filter((_, index) => index % 2 === 0).map(entryOf), pairs);
    },
  },
  getset: {
    arity: 3,
    behaviour: READ,
    replay: 'SET',
    fixesDeadline: always,
    run: (args, context) => performSet(context, find(context, args), argument(args, 1), Infinity, { get: true }),
    learn: (entry, args, _reply, sentAt) => learnAssigned(entry, args, 1, Infinity, sentAt),
  },
  getdel: {
    arity: 2,
    since: 'redis62',
    behaviour: 'Exclusive. Needs the string.',
    replay: 'DEL, if it returned a value',
    fixesDeadline: always,
    run(args, context) {
      const entry = find(context, args);
      const value = readString(context, entry);
      if (value !== null) performDelete(context, entry);
      return value;
    },
    learn: (entry, _args, _reply, sentAt) => learnAbsent(entry, sentAt),
  },
  getex: {
    arity: -2,
    since: 'redis62',
    behaviour: READ,
    replay: 'PEXPIRE, PERSIST or DEL, if it returned a value',
    fixesDeadline: (args) => args.length > 1,
    run(args, context) {
      const options = parseStringOptions('getex', args);
      const entry = find(context, args);
      const value = readString(context, entry);
      if (value === null || options.expiry === undefined) return value;
      performExpiry(context, entry, deadlineOf('getex', options, context.now, context.wallOffset));
      return value;
    },
    learn(entry, args, reply, sentAt, wallOffset) {
      learnString(entry, reply, sentAt);
      if (reply === null || args.length === 1) return;
      entry.deadline = deadlineOf('getex', parseStringOptions('getex', args), sentAt, wallOffset);
    },
  },
  incr: counter(2, 1),
  decr: counter(2, -1),
  incrby: { ...counter(3, 1), redo: redoing(increment) },
  decrby: counter(3, -1),
  incrbyfloat: {
    arity: 3,
    behaviour: COUNTER,
    replay: 'INCRBYFLOAT',
    run(args, context) {
      const entry = find(context, args);
      readString(context, entry);
      return perform(context, entry, 'incrbyfloat', args.slice(1), incrementFloat);
    },
    redo: redoing(incrementFloat),
    learn(entry, args, reply, sentAt) {
      const old = entry.value;
      const follows =
        typeof old === 'string' && addLongDoubles(parseLongDouble(old), parseLongDouble(argument(args, 1))) === reply;
      learnWhole(entry, String(reply), follows ? entry.deadline : Number.NaN, sentAt);
    },
  },
  append: {
    arity: 3,
    behaviour: 'Blind. On an unknown key the result is an estimate.',
    replay: 'APPEND',
    run: (args, context) => perform(context, find(context, args), 'append', args.slice(1), append),
    redo: redoing(append),
    learn(entry, args, reply, sentAt) {
      const suffix = argument(args, 1);
      if (reply === suffix.length) learnWhole(entry, suffix, Number.NaN, sentAt);
      else if (typeof entry.value === 'string' && reply === entry.value.length + suffix.length) entry.value += suffix;
      else entry.reset();
    },
  },
};
