import { performance } from 'node:perf_hooks';
import { host } from './timers.js';

// Every fake Date extends the real one, and a clone is of the real class.
const SystemDate = host.structuredClone(new host.Date(0)).constructor as DateConstructor;
// Sinon shadows the method on the instance.
const elapsed: () => number = Object.getPrototypeOf(performance).now.bind(performance);

/** The system's time, in ms since the epoch: `Date.now()` as it is without fake timers. */
export function wallClock(): number {
  return SystemDate.now();
}

const origin = wallClock() - elapsed();

/** Milliseconds since the epoch, on a clock that only runs forward: setting the system's time does not move it. */
export function now(): number {
  return origin + elapsed();
}

/** How far the system's time has been moved since this process started, to the second. */
export function wallClockShift(time = now()): number {
  return Math.round((wallClock() - time) / 1000) * 1000 || 0;
}
