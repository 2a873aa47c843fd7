import type { Request } from '../../commands/request.js';
import { sizeOf } from '../../connection/resp/frame.js';
import { heapLimit } from '../../heap.js';
import { Queue } from '../../queue.js';

/** A request, its arguments' headers, its promise and the caller's continuation. */
const CALL_OVERHEAD = 600;
const MAX_BYTES = heapLimit() / 4;

/** Of all the lines in the process. */
let totalBytes = 0;

/** Requests that wait their turn, and the heap that they take. An app that awaits nothing can outrun the journal. */
export class CallLine {
  readonly #requests = new Queue<Request>();
  readonly #weights = new Queue<number>();

  /** The process's lines have taken a quarter of its heap. */
  static get full(): boolean {
    return totalBytes > MAX_BYTES;
  }

  get length(): number {
    return this.#requests.length;
  }

  peek(): Request | undefined {
    return this.#requests.peek();
  }

  push(request: Request): void {
    this.#requests.push(request);
    this.#weights.push(weigh(request));
  }

  unshift(request: Request): void {
    this.#requests.unshift(request);
    this.#weights.unshift(weigh(request));
  }

  shift(): Request | undefined {
    totalBytes -= this.#weights.shift() ?? 0;
    return this.#requests.shift();
  }

  drain(): Request[] {
    return Array.from({ length: this.length }, () => this.shift() as Request);
  }
}

/** Counts the request in the total. */
function weigh(request: Request): number {
  const bytes = CALL_OVERHEAD * (request.parts?.length ?? 1) + sizeOf(request);
  totalBytes += bytes;
  return bytes;
}
