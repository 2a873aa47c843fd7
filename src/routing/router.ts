import { now } from '../clock.js';
import {
  classifyReply,
  type Failure,
  isClusterDown,
  isConfigurationFault,
  type Redirect,
} from '../commands/failure.js';
import { isReplyError, type Reply } from '../commands/reply.js';
import { type Carrier, closedError, type Request, type Source } from '../commands/request.js';
import { notStandaloneError } from '../connection/handshake.js';
import { sessionOf } from '../connection/session.js';
import { formatAddress } from '../connection/settings.js';
import { FallbackError, isError } from '../errors.js';
import { CommandInfo } from './command-info.js';
import { outcomeUnknownError, overtakenError, tooManyRedirects } from './errors.js';
import type { Lane } from './lanes/lane.js';
import { Lanes, retriesOf, type Sender } from './lanes/lanes.js';
import { isServersOwn, mayBeScripts } from './script-errors.js';
import { type Node, queueFullError } from './topology/node.js';
import type { Topology } from './topology/topology.js';
import { unavailableError } from './topology/unavailable.js';

/** What the router needs from the tiers above it. */
export interface Tiers {
  /** By slot: not zero while its requests belong to the local tier. */
  readonly diverted: Uint8Array;
  divert(request: Request): void;
  /** `shared` is the node on whose shared link it will travel: a `call` on it now goes just ahead. */
  beforeSend(request: Request, shared?: Node): void;
  /** It has been handed to the node's shared link. */
  afterSend?(request: Request, node: Node): void;
  /** A write with an attachment is no longer in flight, whatever became of it. */
  onLanded(request: Request): void;
  /** Redis's last word on a request, just before the caller gets it. */
  onReply(request: Request, reply: Reply, source: Source): void;
  /** Whether the local tier can take over a write, whether or not Redis ran it. */
  canTakeOver(request: Request): boolean;
  /** A write left and got no reply. */
  onDoubt(request: Request): void;
}

/** Picks the node for a read that need not go to the master. The master comes first in `nodes`. */
export type ReadPicker = (nodes: Node[], request: Request) => Node | undefined;

/**
 * How a request travels. An `ordered` one keeps its place in its slot's lane. A `loose` one (a replica read, a
 * blocking or keyless command) holds up nothing. A `pinned` one was meant for one node, and follows only redirects.
 */
type Manner = 'ordered' | 'loose' | 'pinned';

const LOCAL = Symbol('local');

/** The one redirect loop: takes each request to the node that serves it, or to the local tier. */
export class Router implements Sender {
  readonly lanes: Lanes;
  readonly counters = { redisCalls: 0, moved: 0, ask: 0, tryAgain: 0 };
  readonly #topology: Topology;
  readonly #tiers: Tiers;
  readonly #commandInfo: CommandInfo;
  readonly #pickReader: ReadPicker | undefined;
  readonly #ordered = this.#carrier('ordered');
  readonly #loose = this.#carrier('loose');
  readonly #pinned = this.#carrier('pinned');
  #turn = 0;
  #closed = false;

  constructor(topology: Topology, tiers: Tiers, pickReader?: ReadPicker) {
    this.#topology = topology;
    this.#tiers = tiers;
    this.#commandInfo = new CommandInfo(topology);
    this.#pickReader = pickReader;
    this.lanes = new Lanes(topology.slotCount, this);
    topology.on('owners', (slots) => {
      for (const slot of slots) this.lanes.fence(slot);
    });
  }

  route(request: Request): void {
    const described = request.spec.id === 0 ? this.#commandInfo.describe(request) : undefined;
    const { slot } = request;
    if (described && slot >= 0) {
      this.lanes.enterWhen(described, request);
      return;
    }
    if (slot < 0) {
      this.#sendAnywhere(request);
      return;
    }
    const lane = this.lanes.get(slot);
    const { queuedCommands } = this.#topology.settings;
    const clear = this.#tiers.diverted[slot] === 0 || this.lanes.inFlight[slot] === 0;
    if (lane === undefined && request.plain && clear) this.dispatch(request);
    else if (lane && lane.held.length >= queuedCommands) request.fail(queueFullError(`slot ${slot}`, queuedCommands));
    else this.lanes.enter(request);
  }

  /** Takes back requests of one slot that the local tier held while the slot returned to Redis. */
  resume(slot: number, requests: Request[]): void {
    for (const request of requests) this.lanes.bounce(request);
    this.lanes.pump(slot);
  }

  /** Sends to one node, past lanes and tiers. */
  ask(node: Node, request: Request): Promise<Reply> {
    const promise = request.promise();
    this.#send(node, request, this.#pinned);
    return promise;
  }

  via(request: Request): unknown {
    const { slot, target, lease } = request;
    if (this.#tiers.diverted[slot] !== 0 || target === 'local') return LOCAL;
    if (lease?.use === 'blocking') return lease;
    // An ASK makes a way of its own, even within a session.
    return request.asking ? target : sessionOf(request);
  }

  dispatch(request: Request): void {
    const { slot, target } = request;
    if (this.#tiers.diverted[slot] !== 0 || target === 'local') {
      if (request.asking) request.target = 'master';
      this.#tiers.divert(request);
      return;
    }
    const asked = typeof target === 'object' ? this.#topology.find(formatAddress(target)) : undefined;
    const node = asked ?? this.#topology.owners[slot];
    const reader = request.scope.readFrom === 'master' ? undefined : this.#chooseReader(request, node);
    if (reader !== undefined && reader !== node) {
      this.#send(reader, request, this.#loose);
    } else if (node === undefined || node.outage !== undefined) {
      this.#onUnreachable(request, node);
    } else if (request.lease?.use === 'blocking') {
      this.#send(node, request, this.#loose);
    } else {
      this.lanes.takeOff(request);
      this.lanes.get(slot)?.takeOff(request, !this.#topology.settings.standalone, this.lanes.scriptFlushes);
      this.#send(node, request, this.#ordered);
    }
  }

  #send(node: Node, request: Request, carrier: Carrier): void {
    const session = request.lease && sessionOf(request);
    request.carrier = carrier;
    this.#tiers.beforeSend(request, session ? undefined : node);
    if (session) {
      session.send(node.pool, request);
    } else {
      node.send(request);
      this.#tiers.afterSend?.(request, node);
    }
  }

  #chooseReader(request: Request, master: Node | undefined): Node | undefined {
    const { script, spec, scope } = request;
    if (!master || !(spec.servedByReplicas || script?.readOnly)) return undefined;
    if (request.target !== 'any' || request.lease) return undefined;
    const fit = this.#topology.replicasOf(master).filter((replica) => replica.usable);
    if (scope.readFrom === 'any' && this.#pickReader) return this.#pickReader([master, ...fit], request);
    return fit[this.#turn++ % (fit.length + (scope.readFrom === 'any' ? 1 : 0))];
  }

  /** The first master that is up, so that keyless commands such as PUBLISH keep their order. */
  #sendAnywhere(request: Request): void {
    const { masters } = this.#topology;
    const node = masters.find(({ usable }) => usable) ?? masters.find(({ fault }) => fault);
    if (node) {
      this.#send(node, request, this.#loose);
      return;
    }
    const cause = this.#topology.outageOf(0) as Error;
    const advice = `${request.title} needs Redis, and no master is reachable.`;
    request.fail(this.#topology.faultOf(0) ?? unavailableError(this.#topology, 0, cause, advice));
  }

  #carrier(manner: Manner): Carrier {
    return {
      onReply: (request, reply, ascii, source) => {
        if (isError(reply)) {
          this.#onError(request, reply, source, manner);
          return;
        }
        if (manner === 'ordered') this.#land(request);
        this.#finish(request, reply, ascii, source);
        if (request.slot >= 0) this.lanes.pump(request.slot);
      },
      onLost: (request, cause) => {
        if (manner === 'ordered') this.#land(request);
        this.#onLost(request, cause, manner);
        if (request.slot >= 0) this.lanes.pump(request.slot);
      },
    };
  }

  #onError(request: Request, error: Error, source: Source, manner: Manner): void {
    const { slot, carrier } = request;
    const act = (failure: Failure): void => {
      if (manner === 'ordered') this.#land(request);
      if (!this.#recover(request, error, failure, source, manner)) this.#finish(request, error, false, source);
      if (slot >= 0) this.lanes.pump(slot);
      if (request.slot !== slot) this.lanes.pump(request.slot);
    };
    const failure = classifyReply(error);
    if (!mayBeScripts(request, error, failure, this.#topology.settings.standalone)) {
      act(failure);
      return;
    }
    // It counts as in flight until we know whether it ran.
    request.sent = true;
    isServersOwn(request, failure, source).then(
      (own) => {
        request.sent = false;
        act(own ? failure : { kind: 'final' });
      },
      (cause) => carrier?.onLost(request, cause),
    );
  }

  #land(request: Request): void {
    this.lanes.land(request);
    if (request.attachment !== undefined) this.#tiers.onLanded(request);
  }

  #finish(request: Request, reply: Reply, ascii: boolean, source: Source): void {
    const lane = request.slot < 0 ? undefined : this.lanes.get(request.slot);
    if (lane !== undefined && !isError(reply)) this.#onServed(request, lane, source);
    this.counters.redisCalls++;
    if (request.write && !isError(reply)) source.peer.tookWrite = true;
    this.#tiers.onReply(request, reply, source);
    request.answer(reply, ascii);
  }

  #onServed(request: Request, lane: Lane, source: Source): void {
    if (!request.asking) lane.ownerInDoubt = false;
    if (request.retries?.heldAt && (request.severalKeys || request.attachment)) lane.stuckSince = 0;
    if (request.spec.name === 'watch') sessionOf(request)?.watched(source);
    // A refusal such as CLUSTERDOWN can end between two commands of one batch.
    for (const earlier of request.write ? lane.overtakenBy(request) : []) {
      earlier.fail(overtakenError(earlier, source.peer.address));
    }
  }

  /** Acts on an error reply. Returns false if it is the caller's to see. */
  #recover(request: Request, error: Error, failure: Failure, source: Source, manner: Manner): boolean {
    const node = this.#topology.find(source.peer.address);
    if (!node || !isReplyError(error)) return false;
    switch (failure.kind) {
      case 'redirect':
        return this.#redirect(request, error, failure.redirect, node, manner);
      case 'final':
      case 'read-only':
        if (!this.#reconnect(request, error, failure, node)) return false;
        break;
      case 'no-script':
        if (request.body?.kind !== 'script' || !request.body.byHash) return false;
        this.lanes.scriptFlushes++;
        break;
      case 'try-again':
        this.counters.tryAgain++;
        if (!request.scope.followRedirects || manner === 'pinned') return false;
        this.#backOff(request, error);
        return true;
      case 'cut-off':
        node.refused(error, request.key);
        request.sent = true;
        this.#onLost(request, new Error(error.message, { cause: error }), manner);
        return true;
      case 'refusing':
        node.refused(error, request.key);
        break;
      case 'unassigned':
        if (this.#topology.owners[request.slot] === node) this.#topology.assign(request.slot, undefined);
    }
    if (manner === 'pinned') return false;
    this.#retry(request, error);
    return true;
  }

  #redirect(request: Request, error: Error, redirect: Redirect, from: Node, manner: Manner): boolean {
    const topology = this.#topology;
    if (topology.settings.standalone) {
      request.fail(notStandaloneError(from.address));
      return true;
    }
    const target = topology.named(redirect.host, redirect.port, from);
    const asking = redirect.type === 'ASK' ? target : undefined;
    this.counters[asking ? 'ask' : 'moved']++;
    if (!asking) topology.assign(redirect.slot, target);
    // The address leads to another server than it did when the link was opened.
    if (!asking && target === from) from.recycle();
    if (!request.scope.followRedirects || (manner === 'pinned' && request.slot < 0)) return false;

    // Redis knows the keys of commands that we do not, such as those of modules.
    request.slot = redirect.slot;
    if (manner === 'pinned') {
      request.target = asking ?? 'master';
      if (!target.usable || retriesOf(request).attempts++ > 2) return false;
      this.#send(target, request, this.#pinned);
      return true;
    }
    const lane = this.lanes.open(request.slot);
    if (!asking) Object.assign(lane, { ownerInDoubt: true, stuckSince: 0 });
    this.#retry(request, error, asking ? 0 : topology.settings.retryDelayOnMoved);
    if (asking) request.target = asking;
    return true;
  }

  /** Honours ioredis's `reconnectOnError`, and leaves a demoted primary. Returns whether to send the request again. */
  #reconnect(request: Request, error: Error, { kind }: Failure, node: Node): boolean {
    const { reconnectOnError } = this.#topology.settings.connection;
    let verdict: unknown;
    try {
      verdict = reconnectOnError?.(request.shaper?.error(request, error) ?? error);
    } catch (thrown) {
      this.#topology.report('reconnectOnError', thrown as Error);
    }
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
      if (!request.settled) this.#sendAnywhere(request);
    } else {
      // Nodes that point at each other need a moment to agree.
      this.lanes.bounce(request, Math.max(delay, Math.min((retries.attempts - 3) * 10, 200)));
    }
  }

  /** TRYAGAIN lasts as long as a migration does, so it is bounded in time rather than in tries. */
  #backOff(request: Request, cause: Error): void {
    const { maxRedirections, retryDelayOnTryAgain } = this.#topology.settings;
    const retries = retriesOf(request);
    const lane = this.lanes.open(Math.max(request.slot, 0));
    lane.stuckSince ||= now();
    const waited = now() - lane.stuckSince;
    retries.attempts = 0;
    if (request.asking) request.target = 'master';
    request.slot = Math.max(request.slot, 0);
    if (waited < maxRedirections * retryDelayOnTryAgain) {
      this.lanes.bounce(request, Math.min(2 + waited / 2, retryDelayOnTryAgain));
    } else if (this.#tiers.canTakeOver(request)) {
      // It may be only our own second key that Redis objects to, so the write waits in the journal instead.
      request.target = 'local';
      this.lanes.bounce(request);
    } else {
      request.fail(tooManyRedirects(request, cause, `as its slot has been migrating for ${Math.round(waited)} ms`));
    }
  }

  #onLost(request: Request, cause: Error, manner: Manner): void {
    if (request.sent && request.write) {
      request.inDoubt = true;
      this.#tiers.onDoubt(request);
      if (this.#tiers.canTakeOver(request)) request.target = 'local';
      else if (!request.repeatable)
        request.fail(outcomeUnknownError(request, cause, this.#topology.owners[request.slot]?.address));
    }
    request.sent = false;
    if (this.#closed) request.fail(closedError());
    else if (manner === 'pinned' || cause instanceof FallbackError || isConfigurationFault(cause)) request.fail(cause);
    else if (!request.settled) this.#retry(request, cause);
  }

  /** The slot is not diverted, and yet the node that the request needs is down. */
  #onUnreachable(request: Request, node: Node | undefined): void {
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
      this.lanes.bounce(request);
    } else if (now() - retries.heldAt < maxRedirections * retryDelayOnFailover) {
      if (request.asking) request.target = 'master';
      this.lanes.bounce(request, retryDelayOnFailover);
    } else {
      const advice = request.scope.fallback
        ? 'Set fallback.onClusterDown to "degrade" to serve it locally.'
        : 'The fallback option is false, so it is not served locally.';
      request.fail(unavailableError(topology, slot, cause, advice));
    }
    this.lanes.pump(slot);
  }

  close(): void {
    this.#closed = true;
    for (const request of this.lanes.drain()) request.fail(closedError());
  }
}
