import { now } from '../clock.js';
import type { Request } from '../commands/request.js';
import { FallbackError } from '../errors.js';
import { Queue } from '../queue.js';
import { clearTimeout, setTimeout } from '../timers.js';

interface Line {
  readonly requests: Queue<Request>;
  readonly deadlines: Queue<number>;
  timer: NodeJS.Timeout;
}

/** Enforces `commandTimeout` with one timer per length of timeout: equal timeouts run out in call order. */
export class Deadlines {
  readonly #lines = new Map<number, Line>();

  watch(request: Request, timeout: number): void {
    let line = this.#lines.get(timeout);
    if (!line) {
      line = { requests: new Queue(), deadlines: new Queue(), timer: setTimeout(() => this.#expire(timeout), timeout) };
      this.#lines.set(timeout, line);
    }
    while (line.requests.peek()?.settled) {
      line.requests.shift();
      line.deadlines.shift();
    }
    line.requests.push(request);
    line.deadlines.push(now() + timeout);
  }

  #expire(timeout: number): void {
    const line = this.#lines.get(timeout) as Line;
    for (let request = line.requests.peek(); request; request = line.requests.peek()) {
      const left = (line.deadlines.peek() as number) - now();
      if (!request.settled && left > 0) {
        line.timer = setTimeout(() => this.#expire(timeout), Math.ceil(left));
        return;
      }
      line.requests.shift();
      line.deadlines.shift();
      const slot = request.slot < 0 ? undefined : request.slot;
      // ioredis's wording, which its users match on.
      if (!request.settled) request.fail(new FallbackError('TIMEOUT', 'Command timed out', { slot }));
    }
    this.#lines.delete(timeout);
  }

  close(): void {
    for (const { timer } of this.#lines.values()) clearTimeout(timer);
    this.#lines.clear();
  }
}
