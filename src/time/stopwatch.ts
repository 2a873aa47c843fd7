import { now } from './clock.js';
import { clearInterval, setInterval } from './timers.js';

/**
 * Calls back with the time that has passed, several times per `period`. A stall of our own event loop counts as two
 * beats at most, so that a node is never blamed for replies that we were too busy to read.
 */
export function startBeat(period: number, onBeat: (elapsed: number) => void): NodeJS.Timeout {
  const beat = Math.min(Math.max(period / 10, 2), 250);
  let last = now();
  return setInterval(() => {
    const time = now();
    const elapsed = Math.min(time - last, 2 * beat);
    last = time;
    onBeat(elapsed);
  }, beat);
}

/** Rejects with `createError()` if the work takes longer than `limit`, measured as `startBeat` measures. */
export function within<T>(limit: number, work: Promise<T>, createError: () => Error): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    let waited = 0;
    const timer = startBeat(limit, (elapsed) => {
      waited += elapsed;
      if (waited < limit) return;
      clearInterval(timer);
      reject(createError());
    });
    work.then(resolve, reject).finally(() => clearInterval(timer));
  });
}

/** Waits for the work, but no longer than `limit` and whatever its outcome. */
export async function atMost(limit: number, work: Promise<unknown>): Promise<void> {
  await within(limit, work, () => new Error('Out of time')).catch(() => {});
}

/** Spreads a period by a quarter each way, so that many processes do not act in step. */
export function jitter(period: number): number {
  return period * (0.75 + Math.random() / 2);
}
