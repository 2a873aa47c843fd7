import { classifyReply, type Failure, isOutageReply } from '../commands/failure.js';
import { releaseLongArguments } from '../commands/long-arguments.js';
import type { Reply } from '../commands/reply.js';
import { type Carrier, closedError, type Request, type Source } from '../commands/request.js';
import { sessionOf } from '../connection/session.js';
import { formatAddress } from '../connection/settings.js';
import { isError } from '../errors.js';
import { CommandInfo } from './command-info.js';
import { overtakenError, queueFullError } from './errors.js';
import type { Lane, LinkFacts } from './lanes/lane.js';
import { Lanes, type Sender } from './lanes/lanes.js';
import { RedirectLoop, type Resender, type SendMode } from './redirect-loop.js';
import { isServersOwn, mayBeScripts } from './script-errors.js';
import type { Tiers } from './tiers.js';
import type { Node } from './topology/node.js';
import type { Topology } from './topology/topology.js';
import { unavailableError } from './topology/unavailable.js';

/** Picks the node for a read that need not go to the master. The master comes first in `nodes`. */
export type ReadPicker = (nodes: Node[], request: Request) => Node | undefined;

const LOCAL = Symbol('local');

/** Takes each request to the node that serves it, or to the local tier. */
export class Router implements Sender, Resender {
  readonly lanes: Lanes;
  readonly counters = { redisCalls: 0, moved: 0, ask: 0, tryAgain: 0 };
  closed = false;
  readonly #topology: Topology;
  readonly #loop: RedirectLoop;
  readonly #tiers: Tiers;
  readonly #commandInfo: CommandInfo;
  readonly #pickReader: ReadPicker | undefined;
  readonly #ordered = this.#carrier('ordered');
  readonly #loose = this.#carrier('loose');
  readonly #pinned = this.#carrier('pinned');
  #turn = 0;

  constructor(topology: Topology, tiers: Tiers, pickReader?: ReadPicker) {
    this.#topology = topology;
    this.#tiers = tiers;
    this.#commandInfo = new CommandInfo(topology);
    this.#pickReader = pickReader;
    this.lanes = new Lanes(topology.slotCount, this);
    this.#loop = new RedirectLoop(topology, tiers, this);
    topology.on('owners', (slots) => {
      for (const slot of slots) this.lanes.holdBack(slot);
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
      this.sendAnywhere(request);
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
    this.sendPinned(node, request);
    return promise;
  }

  sendPinned(node: Node, request: Request): void {
    this.#send(node, request, this.#pinned);
  }

  via(request: Request): unknown {
    const { slot, target, lease } = request;
    if (this.#tiers.diverted[slot] !== 0 || target === 'local') return LOCAL;
    if (lease?.use === 'blocking') return lease;
    // An ASK makes a way of its own, even within a session.
    return request.asking ? target : sessionOf(request);
  }

  linkOf(request: Request): LinkFacts | undefined {
    const node = this.#nodeOf(request);
    return node && (request.lease ? sessionOf(request)?.linkFrom(node.pool) : node.link);
  }

  #nodeOf({ slot, target }: Request): Node | undefined {
    const asked = typeof target === 'object' ? this.#topology.find(formatAddress(target)) : undefined;
    return asked ?? this.#topology.owners[slot];
  }

  dispatch(request: Request): void {
    const { slot, target } = request;
    if (this.#tiers.diverted[slot] !== 0 || target === 'local') {
      if (request.asking) request.target = 'master';
      this.#tiers.divert(request);
      return;
    }
    const node = this.#nodeOf(request);
    const reader = request.scope.readFrom === 'master' ? undefined : this.#chooseReader(request, node);
    if (reader !== undefined && reader !== node) {
      this.#send(reader, request, this.#loose);
    } else if (node === undefined || node.outage !== undefined) {
      this.#loop.onUnreachable(request, node);
    } else if (request.lease?.use === 'blocking') {
      this.#send(node, request, this.#loose);
    } else {
      this.lanes.noteSent(request);
      this.lanes.get(slot)?.noteSent(request, !this.#topology.settings.standalone);
      this.#send(node, request, this.#ordered);
    }
  }

  #send(node: Node, request: Request, carrier: Carrier): void {
    const session = request.lease && sessionOf(request);
    request.carrier = carrier;
    // What its lane chose holds only for the slot's own link.
    if (carrier !== this.#ordered) {
      request.withProbe = false;
      if (request.body?.kind === 'script') request.body.byHash = undefined;
    }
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
  sendAnywhere(request: Request): void {
    const { masters } = this.#topology;
    const node = masters.find(({ usable }) => usable) ?? masters.find(({ fault }) => fault);
    if (node) {
      this.#send(node, request, this.#loose);
      return;
    }
    if (this.#tiers.holdsKeyless(request)) {
      request.slot = 0;
      this.route(request);
      return;
    }
    const cause = this.#topology.outageOf(0) as Error;
    const advice = `${request.title} needs Redis, and no master is reachable.`;
    request.fail(this.#topology.faultOf(0) ?? unavailableError(this.#topology, 0, cause, advice));
  }

  #carrier(mode: SendMode): Carrier {
    return {
      onReply: (request, reply, ascii, source) => {
        // Envoy answers MGET key by key, also when it has no server for one.
        const error = Array.isArray(reply) && request.spec.name === 'mget' ? reply.find(isOutageReply) : reply;
        if (isError(error)) {
          this.#onError(request, error, source, mode);
          return;
        }
        if (mode === 'ordered') this.#noteAnswered(request);
        this.#finish(request, reply, ascii, source);
        if (request.slot >= 0) this.lanes.pump(request.slot);
      },
      onLost: (request, cause) => {
        if (mode === 'ordered') this.#noteAnswered(request);
        this.#loop.onLost(request, cause, mode);
        if (request.slot >= 0) this.lanes.pump(request.slot);
      },
    };
  }

  #onError(request: Request, error: Error, source: Source, mode: SendMode): void {
    const { slot, carrier } = request;
    const act = (failure: Failure): void => {
      if (mode === 'ordered') this.#noteAnswered(request);
      if (!this.#loop.onError(request, error, failure, source, mode)) this.#finish(request, error, false, source);
      if (slot >= 0) this.lanes.pump(slot);
      if (request.slot !== slot) this.lanes.pump(request.slot);
    };
    const failure = classifyReply(error);
    if (!mayBeScripts(request, failure, this.#topology.settings.standalone)) {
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

  #noteAnswered(request: Request): void {
    this.lanes.noteAnswered(request);
    if (request.attachment !== undefined) this.#tiers.onAnswered(request);
  }

  #finish(request: Request, reply: Reply, ascii: boolean, source: Source): void {
    const lane = request.slot < 0 ? undefined : this.lanes.get(request.slot);
    if (lane !== undefined && !isError(reply)) this.#onServed(request, lane, source);
    this.counters.redisCalls++;
    if (request.write && !isError(reply)) source.peer.tookWrite = true;
    this.#tiers.onReply(request, reply, source);
    request.answer(reply, ascii);
    // Only a caller's own request is sure to share its arguments with no other.
    if (request.write && request.shaper && !isError(reply)) releaseLongArguments(request.args);
  }

  #onServed(request: Request, lane: Lane, source: Source): void {
    if (!request.asking) lane.ownerInDoubt = false;
    if (request.script && request.carrier === this.#ordered) lane.scripts?.noteRan(request.script);
    if (request.retries?.heldAt && (request.severalKeys || request.attachment)) lane.stuckSince = 0;
    if (request.spec.name === 'watch') sessionOf(request)?.watched(source);
    // A refusal such as CLUSTERDOWN can end between two commands of one batch.
    for (const earlier of request.write ? lane.overtakenBy(request) : []) {
      earlier.fail(overtakenError(earlier, source.peer.address));
    }
  }

  close(): void {
    this.closed = true;
    for (const request of this.lanes.drain()) request.fail(closedError());
  }
}
