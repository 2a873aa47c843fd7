import type { Reply } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { sleep } from '../../timers.js';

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

/**
 * A command for every master passes the lanes by, so it waits here until they have sent the calls made before it.
 * The later calls of `holder` wait with it.
 */
export async function inTurn(run: Run, dispatcher: Dispatcher, request: Request, holder?: Holder): Promise<Reply> {
  if (!holdsEarlierCall(dispatcher, request)) return run(dispatcher, request);
  holder?.hold();
  try {
    while (!request.settled && holdsEarlierCall(dispatcher, request)) await sleep(1);
    // It may have timed out meanwhile, and a rejected write must never be applied.
    return request.settled ? null : run(dispatcher, request);
  } finally {
    holder?.resume(dispatcher);
  }
}
