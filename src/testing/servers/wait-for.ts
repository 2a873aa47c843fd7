import { isError } from '../../errors.js';
import { clearTimeout, setTimeout, sleep } from '../../time/timers.js';

export interface WaitOptions {
  /** In ms. */
  timeout?: number;
  /** What is being waited for, for the error. */
  message?: string;
  /** The pause between attempts, in ms. */
  interval?: number;
}

type Falsy = false | 0 | '' | null | undefined;

/**
 * Polls until `condition` gives a truthy value, and resolves with it. A condition that throws counts as not met yet,
 * and its last error is reported on timeout. One that never settles still times out.
 */
export async function waitFor<T>(
  condition: () => T | Falsy | Promise<T | Falsy>,
  { timeout = 15_000, message = condition.toString(), interval = 10 }: WaitOptions = {},
): Promise<T> {
  let timer: NodeJS.Timeout | undefined;
  let expired = false;
  const expiry = new Promise<undefined>((resolve) => {
    timer = setTimeout(() => {
      expired = true;
      resolve(undefined);
    }, timeout);
  });
  let cause: unknown;
  while (!expired) {
    try {
      const value = await Promise.race([condition(), expiry]);
      if (value) {
        clearTimeout(timer);
        return value;
      }
      if (!expired) cause = undefined;
    } catch (error) {
      cause = error;
    }
    await sleep(interval);
  }
  const detail = isError(cause) ? ` (${cause.message})` : '';
  throw new Error(`Timed out after ${timeout} ms waiting for: ${message}${detail}`, { cause });
}
