import { type Failure, isClusterDown, isConfigurationFault, type Redirect } from '../commands/failure.js';
import { isReplyError } from '../commands/reply.js';
import { closedError, type Request, type Source } from '../commands/request.js';
import { notStandaloneError } from '../connection/handshake.js';
import { PROBE_FAILED } from '../connection/resp/frame.js';
import { FallbackError } from '../errors.js';
import { now } from '../time/clock.js';
import { outcomeUnknownError, tooManyRedirects } from './errors.js';
import { type Lanes, retriesOf } from './lanes/lanes.js';
import type { Tiers } from './tiers.js';
import type { Node } from './topology/node.js';
import type { Topology } from './topology/topology.js';
import { unavailableError } from './topology/unavailable.js';

/**
 * How a request travels. An `ordered` one keeps its place in its slot's lane. A `loose` one (a replica read, a
 * blocking or keyless command) holds up nothing. A `pinned` one was meant for one node, and follows only redirects.
 */
export type SendMode = 'ordered' | 'loose' | 'pinned';

/** What the loop needs from the router. */
export interface Resender {
  readonly lanes: Lanes;
  readonly counters: { moved: number; ask: number; tryAgain: number };
  readonly closed: boolean;
  sendPinned(node: Node, request: Request): void;
  sendAnywhere(request: Request): void;
}

/** Decides what becomes of a request that did not get through: after MOVED, ASK, a refusal or a lost connection. */
export class RedirectLoop {
  readonly #topology: Topology;
  readonly #tiers: Tiers;
  readonly #router: Resender;
  readonly #lanes: Lanes;

  constructor(topology: Topology, tiers: Tiers, router: Resender) {
    this.#topology = topology;
    this.#tiers = tiers;
    this.#router = router;
    this.#lanes = router.lanes;
  }

  /** Acts on an error reply. Returns false if it is the caller's to see. */
  onError(request: Request, error: Error, failure: Failure, source: Source, mode: SendMode): boolean {
    const node = this.#topology.find(source.peer.address);
    if (error === PROBE_FAILED) {
      this.#lanes.open(request.slot).probeFailed = true;
      this.#lanes.bounce(request);
      return true;
    }
    if (!node || !isReplyError(error)) return false;
    switch (failure.kind) {
      case 'redirect':
        return this.#redirect(request, error, failure.redirect, node, mode);
      case 'final':
      case 'read-only':
        if (!this.#reconnect(request, error, failure, node)) return false;
        break;
      case 'no-script':
        if (request.body?.kind !== 'script' || !request.body.byHash) return false;
        break;
      case 'try-again':
        this.#router.counters.tryAgain++;
        if (!request.scope.followRedirects || mode === 'pinned') return false;
        this.#backOff(request, error);
        return true;
      case 'cut-off':
        node.refused(error, request.key);
        request.sent = true;
        this.onLost(request, new Error(error.message, { cause: error }), mode);
        return true;
      case 'refusing':
        node.refused(error, request.key);
        break;
      case 'unassigned':
        if (this.#topology.owners[request.slot] === node) this.#topology.assign(request.slot, undefined);
    }
    if (mode === 'pinned') return false;
    this.#retry(request, error);
    return true;
  }

  #redirect(request: Request, error: Error, redirect: Redirect, from: Node, mode: SendMode): boolean {
    const topology = this.#topology;
    if (topology.settings.standalone) {
      request.fail(notStandaloneError(from.address));
      return true;
    }
    const target = topology.named(redirect.host, redirect.port, from);
    const asking = redirect.type === 'ASK' ? target : undefined;
    this.#router.counters[asking ? 'ask' : 'moved']++;
    if (!asking) topology.assign(redirect.slot, target);
    // The address leads to another server than it did when the link was opened.
    if (!asking && target === from) from.recycle();
    if (!request.scope.followRedirects || (mode === 'pinned' && request.slot < 0)) return false;

    // Redis knows the keys of commands that we do not, such as those of modules.
    request.slot = redirect.slot;
    if (mode === 'pinned') {
      request.target = asking ?? 'master';
      if (!target.usable || retriesOf(request).attempts++ > 2) return false;
      this.#router.sendPinned(target, request);
      return true;
    }
    const lane = this.#lanes.open(request.slot);
    if (!asking) Object.assign(lane, { ownerInDoubt: true, stuckSince: 0 });
    this.#retry(request, error, asking ? 0 : topology.settings.retryDelayOnMoved);
    if (asking) request.target = asking;
    return true;
  }

  /** Honours ioredis's `reconnectOnError`, and leaves a demoted primary. Returns whether to send the request again. */
  #reconnect(request: Request, error: Error, { kind }: Failure, node: Node): boolean {
    const { reconnectOnError } = this.#topology.settings.connection;
    const isLast = this.#lanes.inFlight[request.slot] === 0 && !this.#lanes.get(request.slot);
    let verdict: unknown;
    try {
      verdict = reconnectOnError?.(request.shaper?.error(request, error) ?? error);
    } catch (thrown) {
      this.#topology.report('reconnectOnError', thrown as Error);
    }
    // What the listener did about the error comes first, unless other calls wait behind this one.
    if (verdict === 2 && isLast) request.takeTurn();
    // Whoever asks for a refused write to be sent again did not mean to reach a replica.
    if (kind === 'read-only' && verdict === 2) node.expectPrimary();
    if (kind === 'read-only' && node.refused(error)) return true;
    if (verdict) node.recycle();
    return verdict === 2;
  }

  #retry(request: Request, cause: Error, delay = 0): void {
    const retries = retriesOf(request);
    const { maxRedirections } = this.#topology.settings;
    if (request.target !== 'local') request.target = 'master';
    if (++retries.attempts > maxRedirections) {
      request.fail(tooManyRedirects(request, cause, `after ${retries.attempts} attempts`));
    } else if (request.slot < 0) {
      if (!request.settled) this.#router.sendAnywhere(request);
    } else {
      // Nodes that point at each other need a moment to agree.
      this.#lanes.bounce(request, Math.max(delay, Math.min((retries.attempts - 3) * 10, 200)));
    }
  }

  /** TRYAGAIN lasts as long as a migration does, so it is bounded in time rather than in tries. */
  #backOff(request: Request, cause: Error): void {
    const { maxRedirections, retryDelayOnTryAgain } = this.#topology.settings;
    const retries = retriesOf(request);
    const lane = this.#lanes.open(Math.max(request.slot, 0));
    lane.stuckSince ||= now();
    const waited = now() - lane.stuckSince;
    retries.attempts = 0;
    if (request.asking) request.target = 'master';
    request.slot = Math.max(request.slot, 0);
    if (waited < maxRedirections * retryDelayOnTryAgain) {
      this.#lanes.bounce(request, Math.min(2 + waited / 2, retryDelayOnTryAgain));
    } else if (this.#tiers.canTakeOver(request)) {
      // It may be only our own second key that Redis objects to, so the write waits in the journal instead.
      request.target = 'local';
      this.#lanes.bounce(request);
    } else {
      request.fail(tooManyRedirects(request, cause, `as its slot has been migrating for ${Math.round(waited)} ms`));
    }
  }

  /** The connection closed, or could not be opened. */
  onLost(request: Request, cause: Error, mode: SendMode): void {
    if (request.sent && request.write) {
      request.inDoubt = true;
      this.#tiers.onDoubt(request);
      if (this.#tiers.canTakeOver(request)) request.target = 'local';
      else if (!request.repeatable)
        request.fail(
          outcomeUnknownError(
            request,
            cause,
            this.#topology.owners[request.slot]?.address,
            this.#tiers.adviceOn('in doubt', request),
          ),
        );
    }
    request.sent = false;
    if (this.#router.closed) request.fail(closedError());
    else if (mode === 'pinned' || cause instanceof FallbackError || isConfigurationFault(cause)) request.fail(cause);
    else if (!request.settled) this.#retry(request, cause);
  }

  /** The slot is not diverted, and yet the node that the request needs is down. */
  onUnreachable(request: Request, node: Node | undefined): void {
    const topology = this.#topology;
    const { maxRedirections, retryDelayOnFailover } = topology.settings;
    const { slot } = request;
    const retries = retriesOf(request);
    const fault = topology.faultOf(slot);
    const cause = node?.outage ?? (topology.outageOf(slot) as Error);
    retries.heldAt ||= now();
    if (fault) {
      request.fail(fault);
    } else if (request.asking && retryDelayOnFailover === 0 && !isClusterDown(cause)) {
      // The key has migrated to a master that is down.
      request.target = 'local';
      this.#lanes.bounce(request);
    } else if (now() - retries.heldAt < maxRedirections * retryDelayOnFailover) {
      if (request.asking) request.target = 'master';
      this.#lanes.bounce(request, retryDelayOnFailover);
    } else {
      request.fail(unavailableError(topology, slot, cause, this.#tiers.adviceOn('unreachable', request)));
    }
    this.#lanes.pump(slot);
  }
}
