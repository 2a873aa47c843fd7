import type { Request } from '../../commands/request.js';
import type { LinkScripts } from '../../connection/link-scripts.js';
import { Queue } from '../../queue.js';
import { clearTimeout } from '../../time/timers.js';
import { ScriptCalls } from './script-calls.js';

/** Bounds the search for conflicts. Past it, all requests are taken to conflict. */
const MAX_LEADERS = 256;

/** What a lane needs to know of a link. */
export interface LinkFacts {
  readonly scripts: LinkScripts;
  readonly takesProbes: boolean;
}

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
  /** Redis has refused a probe, so the slot may be migrating. */
  probeFailed = false;
  /** It is empty, and closes in the next turn unless a call comes first. */
  lingering = false;
  scripts: ScriptCalls | undefined;

  #bounced: Request[] = [];
  #bouncedWrites: Map<string, Request[]> | undefined;
  /** Requests in flight that may bounce while a later one runs. */
  #leaders: Set<Request> | undefined;

  get hasLeaders(): boolean {
    return (this.#leaders?.size ?? 0) > 0 || this.scripts?.inFlight === true;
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

  noteSent(request: Request, migratable: boolean): void {
    this.scripts?.noteSent(request);
    const wide = request.severalKeys !== undefined || request.attachment !== undefined || request.withProbe;
    if (!((wide && migratable) || this.ownerInDoubt || request.spec.name === 'watch')) return;
    this.#leaders ??= new Set();
    this.#leaders.add(request);
  }

  noteAnswered(request: Request): void {
    this.#leaders?.delete(request);
    this.scripts?.noteAnswered(request);
  }

  /**
   * Whether the request can leave now, and not take effect before an earlier one that shares a key. If so, chooses how
   * it travels. `link` is the one that it would take, if that is open.
   */
  admit(request: Request, link: LinkFacts | undefined): boolean {
    if (request.script) this.scripts ??= new ScriptCalls();
    if (this.scripts?.admit(request, link?.scripts) === false) return false;
    request.withProbe = this.#wouldOvertake(request);
    return !request.withProbe || (link?.takesProbes === true && this.#mayProbe(request));
  }

  /** A probe needs a transaction, in which a module's command may behave otherwise. */
  #mayProbe({ lease, asking, spec }: Request): boolean {
    return !this.probeFailed && !this.ownerInDoubt && lease === undefined && !asking && spec.id !== 0;
  }

  #wouldOvertake(request: Request): boolean {
    const leaders = this.#leaders;
    if (leaders === undefined || leaders.size === 0) return false;
    if (leaders.size >= MAX_LEADERS || request.lease?.use === 'guarded') return true;
    const { keys } = request;
    const lookup = keys.length > 16 ? new Set(keys) : undefined;
    const has = (key: string): boolean => lookup?.has(key) ?? keys.includes(key);
    for (const leader of leaders) {
      if (!leader.write && !request.write) continue;
      if (!leader.keys.some(has)) continue;
      if (leader.withProbe || leader.asking || this.ownerInDoubt) return true;
      // A migrating master bounces a request when any of its keys has gone. A follower that needs all those keys
      // too is bounced with it, and so stays behind.
      if (!leader.keys.every(has) || (leader.attachment && !request.attachment)) return true;
    }
    return false;
  }

  /** Empties the lane. */
  drain(): Request[] {
    clearTimeout(this.timer);
    this.reopen();
    return this.held.drain();
  }
}
