import type { RedisOptions } from 'ioredis';
import type { Request } from '../../commands/request.js';
import { blockingTimeOf } from '../../connection/dialing/ioredis-internals.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import { MAX_DELAY } from '../options/checks.js';
import { onSettled } from './watches.js';

/** Honours ioredis's `blockingTimeout`: a blocking command that outstays its time answers `null`, as Redis would. */
export function limitBlocking(
  request: Request,
  { blockingTimeout = 0, blockingTimeoutGrace = 100 }: RedisOptions,
): void {
  const asked = blockingTimeout > 0 ? blockingTimeOf(request.spec.name, request.args) : undefined;
  if (asked === undefined) return;
  const limit = Math.min(asked ? asked + blockingTimeoutGrace : blockingTimeout, MAX_DELAY);
  const timers = [
    setTimeout(() => request.succeed(null), limit),
    // Its own time runs only once Redis has it.
    setTimeout(() => request.sent || request.succeed(null), Math.min(blockingTimeout, MAX_DELAY)),
  ];
  onSettled(request, () => timers.forEach(clearTimeout));
}
