import type { Bytes } from '../../../commands/bytes.js';
import { type Reply, replyError } from '../../../commands/reply.js';
import type { Entry } from '../../entry.js';
import { HashValue } from '../../values/hash.js';
import { collectionOf, find, readMember, readMembers } from '../shared/access.js';
import { argument, keyword, parseCount, parseIndex } from '../shared/arguments.js';
import type { Context, Definition, Definitions, Redo } from '../shared/definition.js';
import { type Effect, perform, redoing } from '../shared/effects.js';
import { flagsAllow, invalidTimeError, isAbsolute, type TimeForm, toDeadline, unitOf } from '../shared/expiry.js';
import { itemsOf } from '../shared/learn.js';

const NO_FIELD = -2;
const NO_DEADLINE = -1;
const NOT_ALLOWED = 0;
const CHANGED = 1;
const DELETED = 2;

const FLAGS = new Set(['NX', 'XX', 'GT', 'LT']);
const LATEST_DEADLINE = 2 ** 46 - 1;

function parseFields(args: Bytes[], at: number, message = 'ERR Number of fields must be a positive integer'): Bytes[] {
  if (keyword(argument(args, at)) !== 'FIELDS') {
    throw replyError('ERR Mandatory argument FIELDS is missing or not at the right position');
  }
  const count = parseCount(argument(args, at + 1), message);
  if (count === 0) throw replyError(message);
  const fields = args.slice(at + 2);
  if (count !== fields.length) throw replyError('ERR The `numfields` parameter must match the number of arguments');
  return fields;
}

interface Change {
  /** Infinity removes the deadline. */
  deadline: number;
  flags: Bytes[];
  fields: Bytes[];
}

function parseChange(name: string, form: TimeForm, args: Bytes[], now: number, wallOffset: number): Change {
  const time = parseIndex(argument(args, 1));
  if (time < 0) throw replyError('ERR invalid expire time, must be >= 0');
  if (time * unitOf(form) + (isAbsolute(form) ? 0 : now + wallOffset) > LATEST_DEADLINE) throw invalidTimeError(name);
  const flags = [keyword(argument(args, 2))].filter((word) => FLAGS.has(word));
  const fields = parseFields(args, 2 + flags.length, 'ERR Parameter `numFields` should be greater than 0');
  return { deadline: toDeadline(name, form, time, now, wallOffset), flags, fields };
}

function outcomeOf(hash: HashValue | undefined, field: Bytes, flags: Bytes[], deadline: number, now: number): number {
  if (!hash?.items.has(field)) return NO_FIELD;
  if (deadline === Infinity) return hash.deadlineOf(field) === Infinity ? NO_DEADLINE : CHANGED;
  if (!flagsAllow(flags, hash.deadlineOf(field), deadline)) return NOT_ALLOWED;
  return deadline <= now ? DELETED : CHANGED;
}

/** The step of `hpexpire` and of `hpersist`, which take one field each. */
function moving(deadline: number, now: number): Effect<number> {
  return (entry, args) => {
    const hash = collectionOf(entry, HashValue);
    const [flags, field] = [args.slice(0, -3), argument(args, args.length - 1)];
    const outcome = outcomeOf(hash, field, flags, deadline, now);
    if (outcome >= CHANGED) hash?.setDeadline(field, deadline, flags.length === 0 || hash.knows(field));
    if (outcome === DELETED) hash?.expire(now);
    return outcome;
  };
}

const redo: Redo = (entry, operation, entryOf, at) =>
  redoing(moving(operation.fieldDeadline ?? Infinity, at))(entry, operation, entryOf, at);

function performChange(context: Context, entry: Entry, { deadline, flags, fields }: Change): number[] {
  if (flags.length > 0) for (const field of fields) readMember(context, entry, HashValue, field);
  const name = deadline === Infinity ? 'hpersist' : 'hpexpire';
  return fields.map((field) => {
    const hash = collectionOf(entry, HashValue);
    const outcome = outcomeOf(hash, field, flags, deadline, context.now);
    const known = entry.value === null || hash?.knows(field);
    if (known && (outcome === NO_FIELD || outcome === NOT_ALLOWED)) return outcome;
    return perform(context, entry, name, [...flags, 'FIELDS', '1', field], moving(deadline, context.now), deadline);
  });
}

/** Redis gave a number for each field. `deadlineOf` gives NaN if that contradicts what is held. */
function learnEach(
  entry: Entry,
  fields: Bytes[],
  reply: Reply,
  deadlineOf: (answer: number, old: number) => number,
): void {
  const answers = itemsOf(reply).map(Number);
  const hash = entry.value;
  if (!(hash instanceof HashValue)) {
    if (entry.visible || answers.some((answer) => answer !== NO_FIELD)) entry.reset();
    return;
  }
  for (const [index, field] of fields.entries()) {
    const answer = answers[index] ?? NO_FIELD;
    if (!hash.knows(field)) continue;
    const held = hash.items.has(field);
    const deadline = answer < 0 || !held ? Infinity : deadlineOf(answer, hash.deadlineOf(field));
    if (held === (answer === NO_FIELD) || Number.isNaN(deadline)) {
      entry.reset();
      return;
    }
    hash.setDeadline(field, deadline);
  }
}

/** A command on a key of another type fails before its arguments are looked at. */
function findHash(context: Context, args: Bytes[]): Entry {
  const entry = find(context, args);
  collectionOf(entry, HashValue);
  return entry;
}

function expiring(name: string, form: TimeForm): Definition {
  return {
    arity: -6,
    since: 'fieldDeadlines',
    behaviour: 'Blind, and kept even for an unknown field. With NX, XX, GT or LT it needs each field.',
    replay: 'HPEXPIRE with the time remaining and the same flag',
    run: (args, context) =>
      performChange(context, findHash(context, args), parseChange(name, form, args, context.now, context.wallOffset)),
    learn(entry, args, reply, sentAt, wallOffset) {
      const { deadline, flags, fields } = parseChange(name, form, args, sentAt, wallOffset);
      learnEach(entry, fields, reply, (answer, old) => {
        if (answer === CHANGED) return deadline;
        return answer === NOT_ALLOWED && !flagsAllow(flags, old, deadline) ? old : Number.NaN;
      });
    },
  };
}

function timeToLive(form: TimeForm): Definition {
  const unit = unitOf(form);
  return {
    arity: -5,
    since: 'fieldDeadlines',
    behaviour: 'Needs each field.',
    run(args, context) {
      const entry = findHash(context, args);
      const fields = parseFields(args, 1);
      const hash = readMembers(context, entry, HashValue, fields);
      const offset = isAbsolute(form) ? Math.round(context.wallOffset) : -Math.floor(context.now);
      return fields.map((field) => {
        if (!hash?.items.has(field)) return NO_FIELD;
        const deadline = hash.deadlineOf(field);
        return deadline === Infinity ? NO_DEADLINE : Math.ceil(Math.floor(deadline + offset) / unit);
      });
    },
    learn(entry, args, reply, sentAt, wallOffset) {
      learnEach(entry, parseFields(args, 1), reply, (time, old) => {
        // Seconds are rounded up, and a field must not outlive its deadline here.
        const latest = time * unit + (isAbsolute(form) ? -wallOffset : sentAt);
        return Math.abs(latest - old) < unit ? Math.min(old, latest) : latest - unit + 1;
      });
    },
  };
}

export const fieldDeadlineCommands: Definitions = {
  hexpire: expiring('hexpire', 'EX'),
  hpexpire: { ...expiring('hpexpire', 'PX'), redo },
  hexpireat: expiring('hexpireat', 'EXAT'),
  hpexpireat: expiring('hpexpireat', 'PXAT'),
  hpersist: {
    arity: -5,
    since: 'fieldDeadlines',
    behaviour: 'Blind, and kept even for an unknown field.',
    replay: 'HPERSIST',
    run: (args, context) =>
      performChange(context, findHash(context, args), { deadline: Infinity, flags: [], fields: parseFields(args, 1) }),
    redo,
    learn: (entry, args, reply) => learnEach(entry, parseFields(args, 1), reply, () => Infinity),
  },
  httl: timeToLive('EX'),
  hpttl: timeToLive('PX'),
  hexpiretime: timeToLive('EXAT'),
  hpexpiretime: timeToLive('PXAT'),
};
