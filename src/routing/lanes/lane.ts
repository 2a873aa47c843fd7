import type { Request } from '../../commands/request.js';
import { Queue } from '../../queue.js';
import { clearTimeout } from '../../time/timers.js';

/** Bounds the search for conflicts. Past it, requests wait as if they conflicted. */
const MAX_LEADERS = 256;

/**
 * Keeps one slot's requests in call order while that takes care: around a redirect, a retry, a change of tier or
 * connection, or a request with several keys. A slot has a lane only for as long as it needs one.
 */
export class Lane {
  /** Not sent yet, in call order. */
  readonly held = new Queue<Request>();
  /** Where the requests in flight went. A request bound elsewhere waits for them. */
  via: unknown;
  /** Something has bounced, so nothing leaves until every request in flight is answered or has bounced too. */
  draining = false;
  /** The pause that follows the draining. */
  delay = 0;
  timer: NodeJS.Timeout | undefined;
  pumping = false;
  /** How many answers from elsewhere it waits for before anything leaves. */
  waits = 0;
  /** When the present run of TRYAGAIN replies began, or 0. */
  stuckSince = 0;
  /** A MOVED named the owner, but it has not served the slot yet and may still bounce one request and run the next. */
  ownerInDoubt = false;

  #bounced: Request[] = [];
  #bouncedWrites: Map<string, Request[]> | undefined;
  /** Requests in flight that may bounce while a later one runs. */
  readonly #leaders = new Set<Request>();

  /** By key: the calls of one script that are in flight. They bounce if Redis has dropped its scripts. */
  readonly #scripts = new Map<string, { sha: string; flushes: number; count: number }>();

  get hasLeaders(): boolean {
    return this.#leaders.size > 0 || this.#scripts.size > 0;
  }

  bounce(request: Request, delay: number): void {
    this.#bounced.push(request);
    for (const key of request.write ? request.keys : []) {
      this.#bouncedWrites ??= new Map();
      if (!this.#bouncedWrites.get(key)?.push(request)) this.#bouncedWrites.set(key, [request]);
    }
    this.draining = true;
    this.delay = Math.max(this.delay, delay);
  }

  /** The earlier writes to its keys that had bounced when Redis ran this one. */
  overtakenBy({ keys, order }: Request): Request[] {
    const bounced = this.#bouncedWrites;
    return bounced ? keys.flatMap((key) => bounced.get(key) ?? []).filter((earlier) => earlier.order < order) : [];
  }

  /** Ends the draining by putting what bounced back in its place. */
  reopen(): void {
    const requests = this.#bounced.sort((a, b) => b.order - a.order);
    const newest = requests[0]?.order ?? -1;
    while ((this.held.peek()?.order ?? Number.POSITIVE_INFINITY) < newest) requests.push(this.held.shift() as Request);
    for (const request of requests.sort((a, b) => b.order - a.order)) this.held.unshift(request);
    this.#bounced = [];
    this.#bouncedWrites = undefined;
    this.draining = false;
  }

  noteSent(request: Request, migratable: boolean, flushes: number): void {
    const { script } = request;
    if (script) {
      for (const key of request.keys) {
        const calls = this.#scripts.get(key);
        if (calls) calls.count++;
        else this.#scripts.set(key, { sha: script.sha, flushes, count: 1 });
      }
    }
    const wide = migratable && (request.severalKeys !== undefined || request.attachment !== undefined);
    if (wide || this.ownerInDoubt || request.spec.name === 'watch') this.#leaders.add(request);
  }

  noteAnswered(request: Request): void {
    this.#leaders.delete(request);
    if (!request.script) return;
    for (const key of request.keys) {
      const calls = this.#scripts.get(key);
      if (calls && --calls.count === 0) this.#scripts.delete(key);
    }
  }

  /** Whether sending the request now could let it take effect before an earlier one that shares a key. */
  wouldOvertake(request: Request, flushes: number): boolean {
    if (this.#scripts.size > 0 && this.#wouldOvertakeScript(request, flushes)) return true;
    if (this.#leaders.size === 0) return false;
    if (this.#leaders.size >= MAX_LEADERS || request.lease?.use === 'guarded') return true;
    const { keys } = request;
    const lookup = keys.length > 8 ? new Set(keys) : undefined;
    const has = (key: string): boolean => lookup?.has(key) ?? keys.includes(key);
    for (const leader of this.#leaders) {
      if (!leader.write && !request.write) continue;
      if (!leader.keys.some(has)) continue;
      // A migrating master bounces a request when any of its keys has gone. A follower that needs all those keys
      // too is bounced with it, and so stays behind.
      const staysBehind = leader.keys.every(has) && (!leader.attachment || request.attachment !== undefined);
      if (!staysBehind || this.ownerInDoubt || leader.asking) return true;
    }
    return false;
  }

  /** A call of the same script is bounced too, and so stays behind, unless a flush has had it loaded again. */
  #wouldOvertakeScript({ keys, script }: Request, flushes: number): boolean {
    return keys.some((key) => {
      const calls = this.#scripts.get(key);
      return calls !== undefined && (calls.sha !== script?.sha || calls.flushes !== flushes);
    });
  }

  /** Empties the lane. */
  drain(): Request[] {
    clearTimeout(this.timer);
    this.reopen();
    return this.held.drain();
  }
}
