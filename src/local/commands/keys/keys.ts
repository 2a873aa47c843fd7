import { type Bytes, toText } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { find, readExists, requireKnown } from '../shared/access.js';
import { argument, beforeZeroByte, keyword, MAX_INTEGER, narrow, parseInteger } from '../shared/arguments.js';
import { always, type Definition, type Definitions } from '../shared/definition.js';
import { performDelete } from '../shared/effects.js';
import {
  flagsAllow,
  isAbsolute,
  moveDeadline,
  performExpiry,
  type TimeForm,
  toDeadline,
  unitOf,
} from '../shared/expiry.js';
import { learnAbsent, learnExists } from '../shared/learn.js';

/** A reply in seconds is rounded, and it was computed some time after the command was sent. */
const TTL_TOLERANCE = 1500;

function parseExpireFlags(args: Bytes[]): Bytes[] {
  const flags = new Set<string>();
  for (const option of args.slice(2)) {
    const flag = keyword(option);
    if (flag !== 'NX' && flag !== 'XX' && flag !== 'GT' && flag !== 'LT') {
      const shown = toText(beforeZeroByte(option)).replace(/(?<![\r\n])[\r\n]+$/, '');
      throw replyError(`ERR Unsupported option ${shown.replace(/[\r\n]/g, ' ')}`);
    }
    flags.add(flag);
  }
  if (flags.has('NX') && flags.size > 1) {
    throw replyError('ERR NX and XX, GT or LT options at the same time are not compatible');
  }
  if (flags.has('GT') && flags.has('LT')) throw replyError('ERR GT and LT options at the same time are not compatible');
  return [...flags];
}

function expire(name: string, form: TimeForm): Definition {
  return {
    arity: -3,
    olderArity: ['redis70', 3],
    behaviour: 'Blind, and kept even for an unknown key. With NX, XX, GT or LT it needs the deadline.',
    replay: 'PEXPIRE with the time remaining and the same flags; DEL for a time in the past',
    fixesDeadline: (args) => args.length === 2,
    run(args, context) {
      const flags = parseExpireFlags(args);
      const deadline = toDeadline(name, form, parseInteger(argument(args, 1)), context.now, context.wallOffset);
      const entry = find(context, args);
      if (entry.value === null) return 0;
      if (flags.length > 0) requireKnown(context, entry, entry.exists === true && entry.deadlineKnown);
      const visible = entry.visible;
      const allowed = flagsAllow(flags, entry.deadline, deadline);
      if (allowed || !visible || Number.isNaN(entry.deadline)) performExpiry(context, entry, deadline, flags);
      return visible && allowed ? 1 : 0;
    },
    learn(entry, args, reply, sentAt, wallOffset) {
      const deadline = toDeadline(name, form, parseInteger(argument(args, 1)), sentAt, wallOffset);
      if (reply === 1 ? deadline <= sentAt : args.length === 2) {
        learnAbsent(entry, sentAt);
      } else if (reply === 1) {
        learnExists(entry);
        entry.deadline = deadline;
      } else if (entry.visible && entry.deadlineKnown && flagsAllow(parseExpireFlags(args), entry.deadline, deadline)) {
        entry.reset();
      }
    },
  };
}

function timeToLive(form: TimeForm): Definition {
  const unit = unitOf(form);
  return {
    arity: 2,
    since: isAbsolute(form) ? 'redis70' : undefined,
    behaviour: 'Needs the deadline.',
    run(args, context) {
      const entry = find(context, args);
      if (!readExists(context, entry)) return -2;
      requireKnown(context, entry, entry.deadlineKnown);
      if (!Number.isFinite(entry.deadline)) return -1;
      const offset = isAbsolute(form) ? Math.round(context.wallOffset) : -Math.floor(context.now);
      const time = BigInt(Math.round(Math.floor(entry.deadline + offset) / unit));
      return narrow(time > MAX_INTEGER ? MAX_INTEGER : time);
    },
    learn(entry, _args, reply, sentAt, wallOffset) {
      if (reply === -2) return learnAbsent(entry, sentAt);
      learnExists(entry);
      const deadline = reply === -1 ? Infinity : Number(reply) * unit + (isAbsolute(form) ? -wallOffset : sentAt);
      if (reply === -1 || unit === 1) entry.deadline = deadline;
      else if (Math.abs(deadline - entry.deadline) > TTL_TOLERANCE) entry.deadline = Number.NaN;
    },
  };
}

const remove: Definition = {
  arity: -2,
  behaviour: 'Blind.',
  replay: 'DEL of each key',
  fixesDeadline: always,
  run(args, context) {
    let removed = 0;
    for (const entry of args.map((_, index) => find(context, args, index))) {
      if (entry.visible) removed++;
      performDelete(context, entry);
    }
    return removed;
  },
  learn: (entry, _args, _reply, sentAt) => learnAbsent(entry, sentAt),
};

const exists: Definition = {
  arity: -2,
  behaviour: 'Needs to know whether each key exists.',
  run: (args, context) => args.filter((_, index) => readExists(context, find(context, args, index))).length,
  learn(entry, args, reply, sentAt) {
    if (reply === 0) learnAbsent(entry, sentAt);
    else if (reply === args.length) learnExists(entry);
  },
};

export const keyCommands: Definitions = {
  del: { ...remove, redo: (entry) => entry.markAbsent() },
  unlink: remove,
  exists,
  touch: exists,
  type: {
    arity: 2,
    behaviour: 'Needs to know whether the key exists.',
    run(args, context) {
      const entry = find(context, args);
      return readExists(context, entry) ? entry.type : 'none';
    },
    learn(entry, _args, reply, sentAt) {
      if (reply === 'none') learnAbsent(entry, sentAt);
      else if (reply !== entry.type) entry.reset();
    },
  },
  expire: expire('expire', 'EX'),
  pexpire: { ...expire('pexpire', 'PX'), redo: moveDeadline },
  expireat: expire('expireat', 'EXAT'),
  pexpireat: expire('pexpireat', 'PXAT'),
  persist: {
    arity: 2,
    behaviour: 'Blind, and kept even for an unknown key.',
    replay: 'PERSIST',
    fixesDeadline: always,
    run(args, context) {
      const entry = find(context, args);
      if (entry.value === null) return 0;
      const removes = entry.visible && Number.isFinite(entry.deadline);
      performExpiry(context, entry, Infinity);
      return removes ? 1 : 0;
    },
    redo: moveDeadline,
    learn(entry, _args, reply) {
      if (reply === 1) learnExists(entry);
      // There was a deadline to remove, so the key may be gone.
      else if (Number.isFinite(entry.deadline)) entry.reset();
      entry.deadline = Infinity;
    },
  },
  ttl: timeToLive('EX'),
  pttl: timeToLive('PX'),
  expiretime: timeToLive('EXAT'),
  pexpiretime: timeToLive('PXAT'),
};
