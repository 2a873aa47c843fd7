import { rawArgument } from '../../commands/long-arguments.js';
import type { Request } from '../../commands/request.js';
import { FallbackError } from '../../errors.js';
import { heapLimit } from '../../heap.js';
import { Queue } from '../../queue.js';

/** A request, its promise and the caller's continuation. */
const CALL_OVERHEAD = 600;
/** What a command that was split across slots keeps for each part, beside the part's own request. */
const PART_OVERHEAD = 650;
/** A string's header and its place in the list of arguments, with room for what running the call makes of it. */
const ARGUMENT_OVERHEAD = 56;
/** Node and the code of a small app take about this much before the first call. */
const HEAP_IN_USE = 12 * 1024 * 1024;
const MAX_BYTES = Math.max(heapLimit() - HEAP_IN_USE, HEAP_IN_USE) / 4;

/** Of all the process's calls that wait for their turn, for Redis or for the disk. */
let totalBytes = 0;
/** By code. The calls of a flood share one, as an error each would take more heap than the calls did. */
const refusals = new Map<string, FallbackError>();

/** Requests that wait their turn, and the heap that they take. An app that awaits nothing can outrun the journal. */
export class CallLine {
  readonly #requests = new Queue<Request>();
  readonly #weights = new Queue<number>();
  readonly #overhead: number;

  /** `overhead` is the heap that its owner takes. It is counted with the request that finds the line empty. */
  constructor(overhead: number) {
    this.#overhead = overhead;
  }

  get length(): number {
    return this.#requests.length;
  }

  peek(): Request | undefined {
    return this.#requests.peek();
  }

  push(request: Request): void {
    this.#weights.push(this.#weigh(request));
    this.#requests.push(request);
  }

  unshift(request: Request): void {
    this.#weights.unshift(this.#weigh(request));
    this.#requests.unshift(request);
  }

  #weigh(request: Request): number {
    return weigh(request, this.length === 0 ? this.#overhead : 0);
  }

  shift(): Request | undefined {
    unweigh(this.#weights.shift() ?? 0);
    return this.#requests.shift();
  }

  drain(): Request[] {
    return Array.from({ length: this.length }, () => this.shift() as Request);
  }
}

/** Counts the request in the total, with what is kept beside it, until `unweigh` gets the result. */
export function weigh(request: Request, overhead: number): number {
  // Only a caller's own request has a shaper.
  let bytes = overhead + (request.shaper ? 0 : PART_OVERHEAD);
  for (const { args } of request.commands) {
    bytes += CALL_OVERHEAD;
    for (let index = 0; index < args.length; index++) bytes += ARGUMENT_OVERHEAD + rawArgument(args, index).length;
  }
  totalBytes += bytes;
  return bytes;
}

export function unweigh(bytes: number): void {
  totalBytes -= bytes;
  if (totalBytes === 0 && refusals.size > 0) refusals.clear();
}

/** The error for a new call, if those that wait have taken a quarter of the heap. */
export function lackOfHeap({ write }: Request): FallbackError | undefined {
  if (totalBytes <= MAX_BYTES) return undefined;
  const code = write ? 'JOURNAL_FULL' : 'SLOT_UNAVAILABLE';
  const message =
    'Calls that wait on slots that are not healthy have taken a quarter of the heap, so this one is refused. ' +
    'Await calls, or raise --max-old-space-size.';
  if (!refusals.has(code)) refusals.set(code, new FallbackError(code, message));
  return refusals.get(code);
}
