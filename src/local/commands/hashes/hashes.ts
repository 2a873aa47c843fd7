import type { Bytes } from '../../../commands/bytes.js';
import { type Reply, replyError } from '../../../commands/reply.js';
import { addLongDoubles, parseLongDouble } from '../../numbers/long-double.js';
import { HashValue } from '../../values/hash.js';
import { collectionOf, find, readMember, readMembers, readWhole } from '../shared/access.js';
import { addIntegers, argument, arityError, parseInteger } from '../shared/arguments.js';
import type { Context, Definition, Definitions, Learn, Run } from '../shared/definition.js';
import {
  type Effect,
  perform,
  performInChunks,
  redoing,
  removeMembers,
  sum,
  toGrow,
  toShrink,
} from '../shared/effects.js';
import {
  type Canonical,
  changingMembers,
  EVERY_ARGUMENT,
  holdsExactly,
  itemsOf,
  learnAbsent,
  learnIncrement,
  learnWhole,
  readingMembers,
  verifying,
  verifyingExtent,
} from '../shared/learn.js';
import { sampling } from '../shared/sampling.js';
import { scanning } from '../shared/scanning.js';

const FIELD = 'Needs the field.';
const WHOLE = 'Needs the whole hash.';

function putFields(hash: HashValue, pairs: Bytes[], first: number): number {
  let added = 0;
  for (let index = first; index < pairs.length; index += 2) {
    const field = argument(pairs, index);
    if (hash.put(field, argument(pairs, index + 1))) added++;
    hash.setDeadline(field, Infinity);
  }
  return added;
}

const setFields: Effect<number> = (entry, pairs) => putFields(toGrow(entry, HashValue), pairs, 0);
const deleteFields: Effect<number> = (entry, fields) => removeMembers(toShrink(entry, HashValue), fields);

const setFieldIfAbsent: Effect<void> = (entry, [field = '', value = '']) => {
  const hash = toGrow(entry, HashValue);
  if (!hash.items.has(field)) hash.put(field, value, !hash.knows(field));
};

function readField(context: Context, args: Bytes[]): Bytes | null {
  const field = argument(args, 1);
  return readMember(context, find(context, args), HashValue, field)?.items.get(field) ?? null;
}

function readFields(context: Context, args: Bytes[]): Map<Bytes, Bytes> {
  return readWhole(context, find(context, args), HashValue)?.items ?? new Map();
}

const learnSetFields = changingMembers(HashValue, { first: 1, stride: 2 }, putFields);
const learnFields = readingMembers<Bytes>(HashValue, (reply) => (typeof reply === 'string' ? reply : undefined));

function setting(name: string, toReply: (added: number) => Reply): Definition {
  return {
    arity: -4,
    behaviour: 'Blind.',
    replay: name.toUpperCase(),
    run(args, context) {
      if (args.length % 2 === 0) throw arityError(name);
      return toReply(sum(performInChunks(context, find(context, args), name, args.slice(1), setFields)));
    },
    redo: redoing(setFields),
    learn: learnSetFields,
  };
}

interface Arithmetic {
  check(amount: Bytes): void;
  add(value: Bytes, amount: Bytes): Bytes;
  toReply(total: Bytes): Reply;
}

function counter(name: string, { check, add, toReply }: Arithmetic): Definition {
  const step: Effect<Bytes> = (entry, [field = '', amount = '']) => {
    const total = add(collectionOf(entry, HashValue)?.items.get(field) ?? '0', amount);
    const hash = toGrow(entry, HashValue);
    hash.put(field, total, !hash.knows(field));
    return total;
  };
  return {
    arity: 4,
    behaviour: 'Needs the field. From an unknown one it counts from 0, and the result is an estimate.',
    replay: name.toUpperCase(),
    run(args, context) {
      check(argument(args, 2));
      const [entry, field] = [find(context, args), argument(args, 1)];
      const deadline = readMember(context, entry, HashValue, field)?.deadlineOf(field);
      return toReply(perform(context, entry, name, args.slice(1), step, deadline));
    },
    redo: redoing(step),
    learn(entry, [, field = '', amount = ''], reply, sentAt) {
      learnIncrement<Bytes>(entry, HashValue, field, String(reply), (old) => add(old ?? '0', amount), sentAt);
    },
  };
}

const hexists: Run = (args, context) => (readField(context, args) === null ? 0 : 1);
const hstrlen: Run = (args, context) => readField(context, args)?.length ?? 0;
const hlen: Run = (args, context) => readFields(context, args).size;
const hkeys: Run = (args, context) => [...readFields(context, args).keys()];
const hvals: Run = (args, context) => [...readFields(context, args).values()];
const sorted: Canonical = (reply) => itemsOf(reply).toSorted();

const verifyHexists = verifying(hexists);
const learnHexists: Learn = (entry, args, reply, sentAt, wallOffset) => {
  if (reply === 0) learnFields(entry, args, null, sentAt, wallOffset);
  else if (entry.value instanceof HashValue && entry.value.absent?.has(argument(args, 1))) entry.reset();
  else verifyHexists(entry, args, reply, sentAt, wallOffset);
};

export const hashCommands: Definitions = {
  hset: setting('hset', (added) => added),
  hmset: setting('hmset', () => 'OK'),
  hsetnx: {
    arity: 4,
    behaviour: 'Exclusive. Needs the field.',
    replay: 'HSETNX',
    run(args, context) {
      if (readField(context, args) !== null) return 0;
      perform(context, find(context, args), 'hsetnx', args.slice(1), setFieldIfAbsent);
      return 1;
    },
    redo: redoing(setFieldIfAbsent),
    learn: (entry, args, reply, sentAt, wallOffset) =>
      (reply === 1 ? learnSetFields : learnHexists)(entry, args, 1, sentAt, wallOffset),
  },
  hdel: {
    arity: -3,
    behaviour: 'Blind.',
    replay: 'HDEL',
    run: (args, context) => sum(performInChunks(context, find(context, args), 'hdel', args.slice(1), deleteFields)),
    redo: redoing(deleteFields),
    learn: changingMembers(HashValue, EVERY_ARGUMENT, removeMembers),
  },
  hincrby: counter('hincrby', {
    check: parseInteger,
    add: (value, amount) =>
      String(addIntegers(parseInteger(value, 'ERR hash value is not an integer'), parseInteger(amount))),
    toReply: parseInteger,
  }),
  hincrbyfloat: counter('hincrbyfloat', {
    check(amount) {
      if (parseLongDouble(amount) === 'infinite') throw replyError('ERR value is NaN or Infinity');
    },
    add: (value, amount) =>
      addLongDoubles(parseLongDouble(value, 'ERR hash value is not a float'), parseLongDouble(amount)),
    toReply: (total) => total,
  }),
  hget: { arity: 3, behaviour: FIELD, run: (args, context) => readField(context, args), learn: learnFields },
  hmget: {
    arity: -3,
    behaviour: 'Needs each field.',
    run(args, context) {
      const fields = args.slice(1);
      const hash = readMembers(context, find(context, args), HashValue, fields);
      return fields.map((field) => hash?.items.get(field) ?? null);
    },
    learn: learnFields,
  },
  hexists: { arity: 3, behaviour: FIELD, run: hexists, learn: learnHexists },
  hstrlen: {
    arity: 3,
    behaviour: FIELD,
    run: hstrlen,
    learn(entry, [, field = ''], reply) {
      const hash = collectionOf(entry, HashValue);
      const known = hash === undefined ? entry.value === null : hash.knows(field);
      if (known && reply !== (hash?.items.get(field)?.length ?? 0)) entry.reset();
    },
  },
  hlen: { arity: 2, behaviour: WHOLE, run: hlen, learn: verifyingExtent(hlen) },
  hkeys: { arity: 2, behaviour: WHOLE, run: hkeys, learn: verifyingExtent(hkeys, sorted) },
  hvals: { arity: 2, behaviour: WHOLE, run: hvals, learn: verifyingExtent(hvals, sorted) },
  hgetall: {
    arity: 2,
    behaviour: WHOLE,
    run(args, context) {
      const pairs: Bytes[] = [];
      for (const [field, value] of readFields(context, args)) pairs.push(field, value);
      return pairs;
    },
    learn(entry, _args, reply, sentAt) {
      const pairs = itemsOf(reply);
      if (pairs.length === 0) return learnAbsent(entry, sentAt);
      const held = entry.value;
      const unchanged = held instanceof HashValue && holdsExactly(held, pairs, (value) => value as Bytes);
      if (unchanged && held.whole) return learnWhole(entry, held, entry.deadline, sentAt);
      const hash = new HashValue(true);
      putFields(hash, pairs.map(String), 0);
      for (const [field, deadline] of (unchanged && held.deadlines) || []) hash.setDeadline(field, deadline);
      learnWhole(entry, hash, unchanged ? entry.deadline : Number.NaN, sentAt);
    },
  },
  hscan: scanning(HashValue, WHOLE),
  hrandfield: sampling(HashValue, WHOLE, 'WITHVALUES'),
};
