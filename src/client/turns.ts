import { setTimeout as sleep } from 'node:timers/promises';
import type { Reply } from '../commands/reply.js';
import type { Engine } from '../fallback/engine.js';
import type { Request } from '../routing/request.js';
import type { Handle } from './handle.js';

type Run = (engine: Engine, request: Request) => Promise<Reply>;

function holdsEarlierCall({ router, topology }: Engine, { order }: Request): boolean {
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
export async function inTurn(run: Run, engine: Engine, request: Request, holder?: Handle): Promise<Reply> {
  if (!holdsEarlierCall(engine, request)) return run(engine, request);
  holder?.hold();
  try {
    while (!request.settled && holdsEarlierCall(engine, request)) await sleep(1);
    // It may have timed out meanwhile, and a rejected write must never be applied.
    return request.settled ? null : run(engine, request);
  } finally {
    holder?.resume(engine);
  }
}
