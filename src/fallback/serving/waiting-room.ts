import type { Bytes } from '../../commands/bytes.js';
import { closedError, type Request } from '../../commands/request.js';
import { sessionOf } from '../../connection/session.js';
import { now } from '../../time/clock.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import { CallLine } from './call-line.js';

const MAX_TIMER = 2 ** 31 - 1;
/** With its timer, and the slot's queue that it keeps alive. */
const ROOM_BYTES = 1600;

/** Where a blocking command has its timeout, and how many ms its unit is. */
function timeoutOf({ spec: { name }, args }: Request): { index: number; unit: number } {
  if (!name.startsWith('xread')) return { index: name.endsWith('mpop') ? 0 : args.length - 1, unit: 1000 };
  const first = name === 'xreadgroup' ? 3 : 0;
  return { index: args.findIndex((arg, index) => index >= first && arg.toLowerCase() === 'block') + 1, unit: 1 };
}

/** How long a request may block, in ms, or `undefined` if it does not. */
export function patienceOf(request: Request): number | undefined {
  if (request.lease?.use !== 'blocking' || !request.spec.mayBlock) return undefined;
  const { index, unit } = timeoutOf(request);
  const patience = Number(request.args[index] || Number.NaN) * unit;
  return patience >= 0 ? patience || Number.POSITIVE_INFINITY : undefined;
}

/** The requests of one slot that wait for Redis, and those that must not overtake them. */
export class WaitingRoom {
  readonly #held = new CallLine(ROOM_BYTES);
  /** By key, in call order. */
  readonly #writers = new Map<Bytes, Request[]>();
  readonly #readers = new Map<Bytes, Request[]>();
  #timer: NodeJS.Timeout | undefined;
  /** Blocking commands hold up nothing, as in Redis. */
  readonly #blocked = new Map<Request, { timer: NodeJS.Timeout | undefined; until: number }>();

  get size(): number {
    return this.#held.length + this.#blocked.size;
  }

  get holdsAny(): boolean {
    return this.#held.length > 0;
  }

  /** Whether the request has a key in common with one that waits, and either of them writes. */
  holdsUp({ keys, write }: Request): boolean {
    if (this.#held.length === 0) return false;
    return keys.some((key) => stillWaits(this.#writers.get(key)) || (write && stillWaits(this.#readers.get(key))));
  }

  hold(request: Request): void {
    this.#held.push(request);
    // What is read after a WATCH must be read from Redis after it.
    const byKey = request.write || request.spec.name === 'watch' ? this.#writers : this.#readers;
    for (const key of request.keys) if (!byKey.get(key)?.push(request)) byKey.set(key, [request]);
  }

  /** All that are held wait for the same moment, so the first of them sets the timer. */
  wakeAfter(delay: number, wake: () => void): void {
    this.#timer ??= setTimeout(wake, Math.ceil(delay));
  }

  /** Gives up what is held, in call order. */
  takeHeld(): Request[] {
    const held = this.#held.drain();
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#writers.clear();
    this.#readers.clear();
    return held;
  }

  block(request: Request, patience: number, createError: () => Error): void {
    const end = (error: Error): void => {
      this.#unblock(request);
      request.fail(error);
    };
    const timer = patience > MAX_TIMER ? undefined : setTimeout(() => end(createError()), patience);
    this.#blocked.set(request, { timer, until: now() + patience });
    // The session also ends when `commandTimeout` settles the request.
    const session = sessionOf(request);
    if (session) session.onEnd = () => end(closedError());
  }

  #unblock(request: Request): void {
    clearTimeout(this.#blocked.get(request)?.timer);
    this.#blocked.delete(request);
    const session = sessionOf(request);
    if (session) session.onEnd = undefined;
  }

  /** Gives up everything. Blocking commands keep only the time that they have left. */
  takeAll(): Request[] {
    const requests = this.takeHeld();
    for (const [request, { until }] of this.#blocked) {
      const { index, unit } = timeoutOf(request);
      if (Number.isFinite(until)) request.args[index] = `${Math.max(Math.ceil(until - now()), 2) / unit}`;
      this.#unblock(request);
      requests.push(request);
    }
    return requests;
  }
}

/** One that has timed out holds up nothing. */
function stillWaits(requests: Request[] | undefined): boolean {
  while (requests?.at(-1)?.settled) requests.pop();
  return requests !== undefined && requests.length > 0;
}
