import type { Request } from '../commands/request.js';
import { FallbackError } from '../errors.js';
import { Queue } from '../queue.js';
import { now } from '../time/clock.js';
import { clearTimeout, setTimeout } from '../time/timers.js';

interface Pending {
  readonly requests: Queue<Request>;
  readonly deadlines: Queue<number>;
  timer: NodeJS.Timeout;
}

/** Enforces `commandTimeout` with one timer per length of timeout: equal timeouts run out in call order. */
export class CommandTimeouts {
  readonly #byTimeout = new Map<number, Pending>();

  watch(request: Request, timeout: number): void {
    let pending = this.#byTimeout.get(timeout);
    if (!pending) {
      pending = {
        requests: new Queue(),
        deadlines: new Queue(),
        timer: setTimeout(() => this.#expire(timeout), timeout),
      };
      this.#byTimeout.set(timeout, pending);
    }
    while (pending.requests.peek()?.settled) {
      pending.requests.shift();
      pending.deadlines.shift();
    }
    pending.requests.push(request);
    pending.deadlines.push(now() + timeout);
  }

  #expire(timeout: number): void {
    const pending = this.#byTimeout.get(timeout) as Pending;
    for (let request = pending.requests.peek(); request; request = pending.requests.peek()) {
      const left = (pending.deadlines.peek() as number) - now();
      if (!request.settled && left > 0) {
        pending.timer = setTimeout(() => this.#expire(timeout), Math.ceil(left));
        return;
      }
      pending.requests.shift();
      pending.deadlines.shift();
      const slot = request.slot < 0 ? undefined : request.slot;
      // ioredis's wording, which its users match on.
      if (!request.settled) request.fail(new FallbackError('TIMEOUT', 'Command timed out', { slot }));
    }
    this.#byTimeout.delete(timeout);
  }

  close(): void {
    for (const { timer } of this.#byTimeout.values()) clearTimeout(timer);
    this.#byTimeout.clear();
  }
}
