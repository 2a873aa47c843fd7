import { isOutOfConnections, networkError } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { closedError, INTERNAL_SCOPE, type Request } from '../../commands/request.js';
import { probeKey } from '../../commands/slot.js';
import { now } from '../../time/clock.js';
import { startBeat } from '../../time/stopwatch.js';
import { clearInterval } from '../../time/timers.js';
import type { Link } from '../link.js';
import type { LinkOpener } from '../link-opener.js';
import { sizeOf } from '../resp/frame.js';

/** What is known of a request that has had no answer for a while. Times are in ms. */
interface Suspicion {
  readonly request: Request;
  readonly bytes: number;
  /** Since the node last answered on another connection. */
  unanswered: number;
  /** The most bytes of the request that the server has said it holds. Undefined if it does not say. */
  received?: number;
}

/** Bytes per ms. A server that answers nobody may be busy with a large request. */
const SERVER_SPEED = 10_000;
/** Bytes per ms that a link is taken to carry when nothing shows how far a request has come. */
const LINK_SPEED = 100;
/** A smaller request is not late because of its size. */
const LARGE_BYTES = 4096;
/** For how many ms after its last failure a link is still taken to be that slow. */
const PATIENCE_KEPT = 300_000;

/** How long Redis may rightly say nothing. */
function allowanceOf({ lease, spec: { name }, args }: Request): number {
  if (name === 'wait' || name === 'waitaof') return Number(args.at(-1)) || Number.POSITIVE_INFINITY;
  if (lease?.use !== 'blocking') return 0;
  const time = name.startsWith('xread')
    ? Number(args.find((arg, index) => /^\d+$/.test(arg) && args[index - 1]?.toLowerCase() === 'block'))
    : 1000 * Number(name.endsWith('mpop') ? args[0] : args.at(-1));
  // Redis looks for blocked commands that have timed out as seldom as once a second.
  return time > 0 ? time + 1000 : Number.POSITIVE_INFINITY;
}

/**
 * Decides that a node is silent. A link on which nothing moves proves little: the kernel hides megabytes that are
 * still under way, and a load balancer may have dropped that link alone. So a third of the way into the timeout the
 * node is asked on a fresh connection. If it does not answer there either, it is silent. If it does, the link gets
 * as long as its request keeps arriving, and is then replaced.
 */
export class SilenceWatch {
  readonly #opener: LinkOpener;
  readonly #timeout: number;
  readonly #shared: () => Link | undefined;
  readonly #onSilent: (cause: Error) => void;
  readonly #suspicions = new Map<Link, Suspicion>();
  #timer: NodeJS.Timeout | undefined;
  #fresh: Link | undefined;
  #asking = false;
  /** The time that went on steps of opening the fresh connection which did succeed. It is not held against the node. */
  #dialing = 0;
  /** Multiplies the time that a large request is given. It grows with each one that was cut short. */
  #patience = 1;
  #cutShortAt = 0;
  /** Asking again would only fill the server's ACL log. */
  #listDenied = false;
  /** The links that were open when one was last replaced, and when that was. */
  #lastReplaced = { at: 0, links: new WeakSet<Link>() };

  constructor(opener: LinkOpener, timeout: number, shared: () => Link | undefined, onSilent: (cause: Error) => void) {
    this.#shared = shared;
    this.#opener = opener;
    this.#timeout = timeout;
    this.#onSilent = onSilent;
  }

  /** Call it when a link begins to wait. The timer stops by itself, so an idle node costs nothing. */
  wake(): void {
    this.#timer ??= startBeat(this.#timeout, (elapsed) => this.#beat(elapsed));
  }

  #beat(elapsed: number): void {
    let waiting = false;
    for (const [link, { request }] of this.#suspicions) if (link.oldest !== request) this.#suspicions.delete(link);
    for (const link of [...this.#opener.links]) {
      const request = link.oldest;
      if (!request) continue;
      const allowance = allowanceOf(request);
      // What was sent behind a blocked command is watched from the moment that it is unblocked.
      waiting ||= allowance !== Number.POSITIVE_INFINITY || link.inFlight > 1;
      const silence = link.silence.measure(elapsed) - allowance;
      if (silence >= this.#timeout / 3) this.#judge(link, request, silence, elapsed);
    }
    if (this.#suspicions.size === 0) this.#fresh?.close(closedError());
    if (!waiting) this.stop();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #judge(link: Link, request: Request, silence: number, elapsed: number): void {
    // A beat and a half early, so that callers have their answer within the timeout.
    const timeout = 0.85 * this.#timeout;
    const cause = (): Error => networkError('ETIMEDOUT', `No reply for ${this.#timeout} ms`);
    if (!link.greeting) {
      // It is a fresh connection itself, and whoever opens it draws the conclusion.
      if (silence >= timeout) link.close(cause());
      return;
    }
    const suspicion = this.#suspicions.get(link) ?? this.#suspect(link, request, silence - elapsed);
    suspicion.unanswered = Math.min(suspicion.unanswered + elapsed, silence);
    const { bytes, unanswered, received } = suspicion;
    const isLarge = bytes > LARGE_BYTES;
    const unseen = Math.min(bytes / LINK_SPEED, received === undefined ? Number.POSITIVE_INFINITY : 2 * timeout);
    const travel = isLarge ? unseen * this.#patience : unseen;
    // No caller waits for a replay, and the link that it fills may be too slow to answer a question in time.
    const isReplay = isLarge && request.scope === INTERNAL_SCOPE && link !== this.#shared();
    const grace = isReplay ? Math.min(travel, 2 * timeout * this.#patience) : 0;
    const isSilent = unanswered >= timeout + this.#dialing + grace + Math.floor(bytes / SERVER_SPEED);
    if (!isSilent && (unanswered === silence || silence < timeout + travel)) {
      if (!this.#asking) void this.#ask();
      return;
    }
    // However slow the link is, some attempt will be given long enough.
    if (isSilent ? isReplay : isLarge) {
      this.#patience *= 4;
      this.#cutShortAt = now();
    }
    if (isSilent) this.#onSilent(cause());
    else this.#replace(link, silence, cause());
  }

  #suspect(link: Link, request: Request, unanswered: number): Suspicion {
    if (now() - this.#cutShortAt > PATIENCE_KEPT) this.#patience = 1;
    const suspicion = { request, unanswered, bytes: sizeOf(request) };
    this.#suspicions.set(link, suspicion);
    return suspicion;
  }

  /** If the replacement is silent from the start too, the node answers our questions but not the callers'. */
  #replace(link: Link, silence: number, cause: Error): void {
    const { at, links } = this.#lastReplaced;
    const again = !links.has(link) && now() - silence - at < this.#timeout;
    this.#lastReplaced = { at: now(), links: new WeakSet(this.#opener.links) };
    if (again) this.#onSilent(cause);
    else link.close(cause);
  }

  async #ask(): Promise<void> {
    this.#asking = true;
    try {
      if (!this.#fresh || this.#fresh.closed) this.#fresh = await this.#dial();
      const fresh = this.#fresh;
      await Promise.all([...this.#suspicions].map(([link, suspicion]) => this.#askAbout(link, suspicion, fresh)));
    } catch (error) {
      // A server that turns us away is at work.
      if (isOutOfConnections(error)) for (const suspicion of this.#suspicions.values()) suspicion.unanswered = 0;
    }
    this.#asking = false;
    if (this.#suspicions.size === 0) this.#fresh?.close(closedError());
  }

  async #dial(): Promise<Link> {
    const began = now();
    const onProgress = (): void => {
      this.#dialing = Math.min(now() - began, this.#timeout);
    };
    this.#dialing = 0;
    const link = await this.#opener.dial(undefined, onProgress);
    onProgress();
    return link;
  }

  async #askAbout(link: Link, suspicion: Suspicion, fresh: Link): Promise<void> {
    const { request } = suspicion;
    const client = this.#listDenied ? undefined : link.greeting?.client;
    const [, list] = await Promise.all([
      // A key, because a proxy answers PING for a server that is dead.
      fresh.call('exists', request.key ?? probeKey(0)).catch((error) => {
        if (!isReplyError(error) || isOutOfConnections(error)) throw error;
      }),
      client &&
        fresh.call('client', 'list', 'id', client.id).catch((error) => {
          this.#listDenied = isReplyError(error) && error.message.startsWith('NOPERM');
        }),
    ]);
    const field = (name: string): string => new RegExp(` ${name}=(\\S*)`).exec(String(list))?.[1] ?? '';
    // CLIENT PAUSE holds the command, as a failover does, and another link would fare no better. A module may block.
    const held = field('flags').includes('b');
    if (held && request.spec.id !== 0) return;
    suspicion.unanswered = 0;
    if (typeof list !== 'string') return;
    const received = Number(field('qbuf')) + Number(field('argv-mem'));
    if (held || received > (suspicion.received ?? 0)) link.silence.restart();
    suspicion.received = Math.max(received, suspicion.received ?? 0);
  }
}
