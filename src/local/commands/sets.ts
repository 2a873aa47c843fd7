import type { Bytes } from '../../commands/bytes.js';
import { SetValue } from '../values/members.js';
import { find, readMember, readMembers, readWhole } from './access.js';
import { argument } from './arguments.js';
import type { Context, Definitions, Run } from './definition.js';
import {
  changingMembers,
  EVERY_ARGUMENT,
  itemsOf,
  learnAbsent,
  learnWhole,
  readingMembers,
  verifyingExtent,
} from './learn.js';
import { performInChunks, redoing, removeMembers, type Step, sum, toGrow, toShrink } from './steps.js';

const WHOLE = 'Needs the whole set.';

function putMembers(set: SetValue, members: Bytes[], first: number): number {
  let added = 0;
  for (let index = first; index < members.length; index++) if (set.put(argument(members, index), true)) added++;
  return added;
}

const add: Step<number> = (entry, members) => putMembers(toGrow(entry, SetValue), members, 0);
const remove: Step<number> = (entry, members) => removeMembers(toShrink(entry, SetValue), members);

function isMember(context: Context, args: Bytes[], member: Bytes): number {
  return readMember(context, find(context, args), SetValue, member)?.items.has(member) ? 1 : 0;
}

const scard: Run = (args, context) => readWhole(context, find(context, args), SetValue)?.count ?? 0;
const learnMembership = readingMembers<true>(SetValue, (reply) => reply === 1 || undefined);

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
    learn: changingMembers(SetValue, EVERY_ARGUMENT, removeMembers),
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
    run: (args, context) => [...(readWhole(context, find(context, args), SetValue)?.items.keys() ?? [])],
    learn(entry, _args, reply, sentAt) {
      const members = itemsOf(reply);
      if (members.length === 0) return learnAbsent(entry, sentAt);
      const held = entry.value;
      const unchanged =
        held instanceof SetValue &&
        held.count === members.length &&
        members.every((member) => held.items.has(String(member)));
      if (unchanged && held.whole) return learnWhole(entry, held, entry.deadline, sentAt);
      const set = new SetValue(true);
      putMembers(set, members.map(String), 0);
      learnWhole(entry, set, unchanged ? entry.deadline : Number.NaN, sentAt);
    },
  },
};
