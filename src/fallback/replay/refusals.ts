import { classifyReply } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { FallbackError } from '../../errors.js';

/**
 * Why a batch as a whole was not applied. A refusal of one write never comes here: the script makes it a note.
 *
 * - `link`: no answer came.
 * - `passing`: Redis takes no write, or none for this slot, just now.
 * - `set-up`: the user or the server does not allow the replay itself.
 * - `unknown`: anything else, which may be down to one record.
 */
export type Refusal = 'link' | 'passing' | 'set-up' | 'unknown';

// Within a script, Redis 6 puts words of its own before the code.
const PASSING = /\b(OOM|TRYAGAIN|BUSY|READONLY|MISCONF|NOREPLICAS|CLUSTERDOWN|MASTERDOWN)\b|non local key/;
const SET_UP = /^NOPERM|ACL failure|can't (run|access)|unknown .*command|unsupported command|not allowed|disabled/i;

export function refusalOf(error: Error): Refusal {
  if (error instanceof FallbackError && error.code === 'INVALID_VALUE') return 'unknown';
  if (!isReplyError(error)) return 'link';
  if (classifyReply(error).kind !== 'final' || PASSING.test(error.message)) return 'passing';
  return SET_UP.test(error.message) ? 'set-up' : 'unknown';
}

/** Redis has refused a script for one of its declared keys. */
export function isKeyDenial(error: unknown): boolean {
  return isReplyError(error) && /^NOPERM.*\bkeys?\b/.test(error.message);
}

export function isOutOfMemory(error: Error | undefined): boolean {
  return error !== undefined && /\bOOM\b/.test(error.message);
}

/** Redis quotes the arguments of a command that it does not know, and values must stay out of logs. */
export function withoutArguments(message: string): string {
  return message.replace(/,? with args beginning with.*/s, '');
}
