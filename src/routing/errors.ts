import { describeOutage } from '../commands/failure.js';
import type { Request } from '../commands/request.js';
import { FallbackError } from '../errors.js';

export function queueFullError(place: string, limit: number): FallbackError {
  const message = `${limit} commands are already queued for ${place}. Slow down, or raise limits.queuedCommands.`;
  return new FallbackError('SLOT_UNAVAILABLE', message);
}

export function overtakenError({ title, slot }: Request, node: string): FallbackError {
  const message =
    `${node} refused ${title} for slot ${slot} and then ran a later write to the same key. ` +
    'It is not sent again, as it would land out of order.';
  return new FallbackError('SLOT_UNAVAILABLE', message, { slot, node });
}

export function outcomeUnknownError(
  { title, slot }: Request,
  cause: Error,
  node: string | undefined,
  advice: string,
): Error {
  if (cause instanceof FallbackError) return cause;
  const message =
    `${title} was sent${slot < 0 ? '' : ` for slot ${slot}`}, but ${node ?? 'the node'} ` +
    `${describeOutage(cause)}. It may or may not have run, and is not sent again. ${advice}`;
  return new FallbackError('OUTCOME_UNKNOWN', message, { cause, slot: slot < 0 ? undefined : slot, node });
}

export function tooManyRedirects({ title, slot }: Request, cause: Error, when: string): FallbackError {
  const message =
    `Too many Cluster redirections: ${title} for slot ${slot} was given up ${when}. ` +
    `Raise maxRedirections to keep trying. Last error: ${cause.message}`;
  return new FallbackError('TOO_MANY_REDIRECTS', message, { cause, slot });
}
