import { performance } from 'node:perf_hooks';

const origin = Date.now() - performance.now();

/** Milliseconds since the epoch, on a clock that only runs forward: setting the system's time does not move it. */
export function now(): number {
  return origin + performance.now();
}

/** How far the system's time has been moved since this process started, to the second. */
export function wallClockShift(time = now()): number {
  return Math.round((Date.now() - time) / 1000) * 1000 || 0;
}
