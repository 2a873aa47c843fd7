import type { Bytes } from '../../../commands/bytes.js';
import type { Operation } from '../../../commands/operation.js';
import { replyError } from '../../../commands/reply.js';
import type { Entry } from '../../entry.js';
import { type Integer, MAX_INTEGER, MIN_INTEGER, parseInteger } from './arguments.js';
import type { Context } from './definition.js';
import { performDelete } from './effects.js';

/** How a time is given, named after SET's options. */
export type TimeForm = 'EX' | 'PX' | 'EXAT' | 'PXAT';

export function isTimeForm(word: string): word is TimeForm {
  return word === 'EX' || word === 'PX' || word === 'EXAT' || word === 'PXAT';
}

export function unitOf(form: TimeForm): number {
  return form === 'EX' || form === 'EXAT' ? 1000 : 1;
}

export function isAbsolute(form: TimeForm): boolean {
  return form === 'EXAT' || form === 'PXAT';
}

export function invalidTimeError(command: string): Error {
  return replyError(`ERR invalid expire time in '${command}' command`);
}

export function toDeadline(command: string, form: TimeForm, time: Integer, now: number, wallOffset: number): number {
  const milliseconds = Number(time) * unitOf(form);
  if (!Number.isSafeInteger(milliseconds)) {
    const exact = BigInt(time) * BigInt(unitOf(form));
    const base = isAbsolute(form) ? 0n : BigInt(Math.floor(now + wallOffset));
    if (exact < MIN_INTEGER || exact + base > MAX_INTEGER) throw invalidTimeError(command);
  }
  return Math.max(0, milliseconds + (isAbsolute(form) ? -Math.round(wallOffset) : Math.floor(now)));
}

/** SET and its relatives take only a positive time, where EXPIRE takes any. */
export function parseDeadline(command: string, form: TimeForm, text: Bytes, now: number, wallOffset: number): number {
  const time = parseInteger(text);
  if (time <= 0) throw invalidTimeError(command);
  return toDeadline(command, form, time, now, wallOffset);
}

/** Whether EXPIRE's flags let it replace the old deadline. One that is unknown is taken to be none. */
export function flagsAllow(flags: Bytes[], old: number, deadline: number): boolean {
  const current = Number.isNaN(old) ? Infinity : old;
  return flags.every((flag) => {
    if (flag === 'NX') return current === Infinity;
    if (flag === 'XX') return current !== Infinity;
    return flag === 'GT' ? deadline > current : deadline < current;
  });
}

/** The step of `pexpire` and of `persist`. */
export function moveDeadline(entry: Entry, { args: flags, deadline = Infinity }: Operation): void {
  if (entry.value === null || !flagsAllow(flags, entry.deadline, deadline)) return;
  entry.deadlineEstimated = flags.length > 0 && !entry.deadlineKnown;
  entry.deadline = deadline;
  entry.deadlinePending = true;
}

/** Gives the key a deadline, or none if it is Infinity. */
export function performExpiry(context: Context, entry: Entry, deadline: number, flags: Bytes[] = []): void {
  // While the outcome of the flags is in doubt, Redis has to judge them: a plain delete could remove a live key.
  if (
    deadline <= context.now &&
    (flags.length === 0 || (entry.deadlineKnown && flagsAllow(flags, entry.deadline, deadline)))
  ) {
    performDelete(context, entry);
    return;
  }
  const { key, deadline: before } = entry;
  const operation: Operation =
    deadline === Infinity ? { name: 'persist', key, args: [] } : { name: 'pexpire', key, args: flags, deadline };
  moveDeadline(entry, operation);
  if (Number.isFinite(before) && entry.deadline !== before) operation.from = before;
  context.operations.push(operation);
}
