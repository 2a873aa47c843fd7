import os from 'node:os';
import { performance } from 'node:perf_hooks';
import { host } from './timers.js';

// Every fake Date extends the real one, and a clone is of the real class.
const SystemDate = host.structuredClone(new host.Date(0)).constructor as DateConstructor;
// Sinon shadows the method on the instance, which in Bun is its only place.
const elapsed: () => number = (Object.getPrototypeOf(performance).now ?? performance.now).bind(performance);

/** The system's time, in ms since the epoch: `Date.now()` as it is without fake timers. */
export function wallClock(): number {
  return SystemDate.now();
}

let origin = wallClock() - elapsed();
/** The system's time and its uptime, less `now()`, when they were last compared. */
let wallLead = 0;
let uptimeLead = readUptime() - wallClock();

function readUptime(): number {
  try {
    return os.uptime() * 1000;
  } catch {
    // A sandbox may deny it.
    return 0;
  }
}

/** Milliseconds since the epoch, on a clock that only runs forward: setting the system's time does not move it. */
export function now(): number {
  const time = origin + elapsed();
  return Math.abs(wallClock() - time - wallLead) < 50 ? time : catchUp(time);
}

/** The system's time has jumped. If its uptime has too, the machine was suspended, and that time has really passed. */
function catchUp(time: number): number {
  const gap = Math.min(readUptime() - time - uptimeLead, wallClock() - time - wallLead);
  const slept = gap > 25 ? gap : 0;
  origin += slept;
  wallLead = wallClock() - time - slept;
  uptimeLead = readUptime() - time - slept;
  return time + slept;
}

/** How far the system's time has been moved since this process started, to the second. */
export function wallClockShift(time = now()): number {
  return Math.round((wallClock() - time) / 1000) * 1000 || 0;
}
