import type { Reply } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { sleep } from '../../time/timers.js';

type Run = (dispatcher: Dispatcher, request: Request) => Promise<Reply>;

/** Keeps its later calls back, in order, from `hold` until `resume`. */
export interface Holder {
  hold(): void;
  resume(dispatcher: Dispatcher): void;
}

function holdsEarlierCall({ router, topology }: Dispatcher, { order }: Request): boolean {
  for (let slot = 0; slot < topology.slotCount; slot++) {
    const lane = router.lanes.get(slot);
    if (lane && (lane.draining || (lane.held.peek()?.order ?? order) < order)) return true;
  }
  return false;
}

async function runWhenFree(
  waits: () => boolean,
  run: Run,
  dispatcher: Dispatcher,
  request: Request,
  holder?: Holder,
): Promise<Reply> {
  if (!waits()) return run(dispatcher, request);
  holder?.hold();
  try {
    for (let pause = 1; !request.settled && waits(); pause = Math.min(pause + 1, 10)) await sleep(pause);
    // It may have timed out meanwhile, and a rejected write must never be applied.
    return request.settled ? null : run(dispatcher, request);
  } finally {
    holder?.resume(dispatcher);
  }
}

/** A command for every master passes the lanes by, so it waits here until they have sent the calls made before it. */
export function inTurn(run: Run, dispatcher: Dispatcher, request: Request): Promise<Reply> {
  return runWhenFree(() => holdsEarlierCall(dispatcher, request), run, dispatcher, request);
}

/** For one that has no local answer: it also waits out a short break. The later calls of `holder` wait with it. */
export function inTurnOnRedis(run: Run, dispatcher: Dispatcher, request: Request, holder?: Holder): Promise<Reply> {
  const waits = (): boolean =>
    holdsEarlierCall(dispatcher, request) || (request.scope.fallback && dispatcher.inShortBreak);
  return runWhenFree(waits, run, dispatcher, request, holder);
}
