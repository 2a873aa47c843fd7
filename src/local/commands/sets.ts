import type { Bytes } from '../../commands/bytes.js';
import { SetValue } from '../values/members.js';
import { collectionOf, find, readMember, readMembers, readWhole } from './shared/access.js';
import { argument, parseCount, syntaxError } from './shared/arguments.js';
import type { Context, Definition, Definitions, Learn, Run } from './shared/definition.js';
import {
  type Effect,
  perform,
  performInChunks,
  redoing,
  removeMembers,
  sum,
  toGrow,
  toShrink,
} from './shared/effects.js';
import {
  changingMembers,
  EVERY_ARGUMENT,
  holdsExactly,
  itemsOf,
  learnAbsent,
  learnWhole,
  readingMembers,
  verifyingExtent,
} from './shared/learn.js';
import { sample, sampling } from './shared/sampling.js';
import { scanning } from './shared/scanning.js';

const WHOLE = 'Needs the whole set.';

function putMembers(set: SetValue, members: Bytes[], first: number): number {
  let added = 0;
  for (let index = first; index < members.length; index++) if (set.put(argument(members, index), true)) added++;
  return added;
}

const add: Effect<number> = (entry, members) => putMembers(toGrow(entry, SetValue), members, 0);
const remove: Effect<number> = (entry, members) => removeMembers(toShrink(entry, SetValue), members);

function isMember(context: Context, args: Bytes[], member: Bytes): number {
  return readMember(context, find(context, args), SetValue, member)?.items.has(member) ? 1 : 0;
}

const scard: Run = (args, context) => readWhole(context, find(context, args), SetValue)?.count ?? 0;
const learnMembership = readingMembers<true>(SetValue, (reply) => reply === 1 || undefined);

const learnRemoval = changingMembers(SetValue, EVERY_ARGUMENT, removeMembers);

const spop: Run = (args, context) => {
  if (args.length > 2) throw syntaxError();
  const count = args[1] === undefined ? undefined : parseCount(args[1]);
  const entry = find(context, args);
  const set = readWhole(context, entry, SetValue);
  const members = set === undefined ? [] : sample(set, count ?? 1);
  performInChunks(context, entry, 'srem', members, remove);
  return count === undefined ? (members[0] ?? null) : members;
};

const learnPop: Learn = (entry, [key = '', count = '1'], reply, sentAt, wallOffset) => {
  const members = (typeof reply === 'string' ? [reply] : itemsOf(reply)).map(String);
  if (members.length < Number(count)) learnAbsent(entry, sentAt);
  else if (!entry.whole || !entry.visible) entry.reset();
  else learnRemoval(entry, [key, ...members], members.length, sentAt, wallOffset);
};

const smove: Run = (args, context) => {
  const [source, destination, member] = [find(context, args), find(context, args, 1), argument(args, 2)];
  const set = readMember(context, source, SetValue, member);
  if (!source.visible) return 0;
  collectionOf(destination, SetValue);
  if (!set?.items.has(member)) return 0;
  if (source === destination) return 1;
  perform(context, destination, 'sadd', [member], add);
  perform(context, source, 'srem', [member], remove);
  return 1;
};

type Sets = (SetValue | undefined)[];

const membersOf = (set: SetValue | undefined): Bytes[] => [...(set?.items.keys() ?? [])];

function combining(combine: (sets: Sets) => Bytes[]): Definition {
  return {
    arity: -2,
    behaviour: 'Needs each set whole.',
    run: (args, context) => combine(args.map((_, index) => readWhole(context, find(context, args, index), SetValue))),
  };
}

export const setCommands: Definitions = {
  sadd: {
    arity: -3,
    behaviour: 'Blind.',
    replay: 'SADD',
    run: (args, context) => sum(performInChunks(context, find(context, args), 'sadd', args.slice(1), add)),
    redo: redoing(add),
    learn: changingMembers(SetValue, EVERY_ARGUMENT, putMembers),
  },
  srem: {
    arity: -3,
    behaviour: 'Blind.',
    replay: 'SREM',
    run: (args, context) => sum(performInChunks(context, find(context, args), 'srem', args.slice(1), remove)),
    redo: redoing(remove),
    learn: learnRemoval,
  },
  sismember: {
    arity: 3,
    behaviour: 'Needs the member.',
    run: (args, context) => isMember(context, args, argument(args, 1)),
    learn: learnMembership,
  },
  smismember: {
    arity: -3,
    behaviour: 'Needs each member.',
    since: 'redis62',
    run(args, context) {
      const members = args.slice(1);
      const set = readMembers(context, find(context, args), SetValue, members);
      return members.map((member) => (set?.items.has(member) ? 1 : 0));
    },
    learn: learnMembership,
  },
  scard: { arity: 2, behaviour: WHOLE, run: scard, learn: verifyingExtent(scard) },
  smembers: {
    arity: 2,
    behaviour: WHOLE,
    run: (args, context) => membersOf(readWhole(context, find(context, args), SetValue)),
    learn(entry, _args, reply, sentAt) {
      const members = itemsOf(reply);
      if (members.length === 0) return learnAbsent(entry, sentAt);
      const held = entry.value;
      const unchanged = held instanceof SetValue && holdsExactly(held, members);
      if (unchanged && held.whole) return learnWhole(entry, held, entry.deadline, sentAt);
      const set = new SetValue(true);
      putMembers(set, members.map(String), 0);
      learnWhole(entry, set, unchanged ? entry.deadline : Number.NaN, sentAt);
    },
  },
  sscan: scanning(SetValue, WHOLE),
  srandmember: sampling(SetValue, WHOLE),
  spop: {
    arity: -2,
    behaviour: `Exclusive. ${WHOLE}`,
    replay: 'SREM of the members that it returned',
    run: spop,
    learn: learnPop,
  },
  smove: {
    arity: 4,
    behaviour: 'Exclusive. Needs the member in the source.',
    replay: 'SADD and SREM, if it moved the member',
    run: smove,
  },
  sinter: combining(([first, ...others]) =>
    membersOf(first).filter((member) => others.every((set) => set?.items.has(member))),
  ),
  sunion: combining((sets) => [...new Set(sets.flatMap(membersOf))]),
  sdiff: combining(([first, ...others]) =>
    membersOf(first).filter((member) => !others.some((set) => set?.items.has(member))),
  ),
};
