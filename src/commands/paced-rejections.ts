import { setImmediate } from '../time/timers.js';

const AT_ONCE_PER_TURN = 64;

let refusedThisTurn = 0;
let postponed: (() => void)[] = [];

/**
 * Rejects a call that never left. That takes no I/O, so a caller that tries again at once would keep the event loop
 * from ever turning, and the cause from ever ending. Past a few in one turn, refusals wait for the next, in order.
 */
export function refuse(reject: (error: Error) => void, error: Error): void {
  if (refusedThisTurn === 0) setImmediate(endTurn);
  if (refusedThisTurn++ < AT_ONCE_PER_TURN) reject(error);
  else postponed.push(() => reject(error));
}

function endTurn(): void {
  const due = postponed;
  postponed = [];
  refusedThisTurn = 0;
  for (const reject of due) reject();
}
