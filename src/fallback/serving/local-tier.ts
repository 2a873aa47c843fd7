import { isFinalReply } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { closedError, Request } from '../../commands/request.js';
import { FallbackError, isError, toError } from '../../errors.js';
import type { Entry } from '../../local/entry.js';
import { Queue } from '../../queue.js';
import { queueFullError } from '../../routing/errors.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { describeSlotOutage, nameSlot } from '../../routing/topology/unavailable.js';
import { now } from '../../time/clock.js';
import { Pacer } from '../../time/pacer.js';
import { refusalOf } from '../local-support.js';
import { RESYNCING, type SlotStates } from '../states/slot-states.js';
import { lackOfHeap, unweigh, weigh } from './call-line.js';
import { isBlind, type RunParts, runLocally } from './local-run.js';
import { QUEUE_BYTES, SlotQueue } from './slot-queue.js';
import { patienceOf } from './waiting-room.js';

/** Local replies need no I/O, so a caller that loops on them would otherwise starve probes and healthy slots. */
const SLICE_MS = 0.4;

/** How long ioredis goes on trying a command before it gives up: 16 redirections, 100 ms apart. */
const SHORT_BREAK = 1600;

/** What a write keeps until the disk has it: its draft, its reply and the means to undo it. */
const RUN_BYTES = 450;

export interface LocalTierParts extends Omit<RunParts, 'slotError' | 'replyFormat' | 'serverOf'> {
  topology: Topology;
  router: Router;
  states: SlotStates;
  waitsForRedis: boolean;
  /** A caller is waiting for the slot's replay. */
  hurry(slot: number): void;
}

/** Serves the requests of slots that are not healthy. */
export class LocalTier {
  calls = 0;
  readonly #parts: LocalTierParts & RunParts;
  readonly #queues: (SlotQueue | undefined)[];
  /** Reads that a replica has failed to answer. */
  readonly #unanswered = new WeakSet<Request>();
  /** Slots that wait for the next slice of time. */
  readonly #postponed = new Queue<number>();
  readonly #pacer = new Pacer(SLICE_MS);
  #resuming = false;
  #waitsForRedis: boolean;
  #closed = false;

  constructor(parts: LocalTierParts) {
    this.#queues = new Array<SlotQueue | undefined>(parts.topology.slotCount).fill(undefined);
    this.#waitsForRedis = parts.waitsForRedis;
    const { topology } = parts;
    const { replyMapping, stringNumbers = false } = topology.settings.connection;
    this.#parts = {
      ...parts,
      slotError: (code, slot, advice) => this.slotError(code, slot, advice),
      replyFormat: () => ({ resp3: topology.dialer.protocol === 3 && replyMapping === 'resp3', stringNumbers }),
      serverOf: (slot) => topology.serverOf(slot),
    };
  }

  get idle(): boolean {
    return this.#queues.every((queue) => !queue?.busy);
  }

  /** Until when a command that needs Redis waits for the slot's master. */
  breakEnd(slot: number): number {
    return this.#waitsForRedis ? (this.#parts.states.degradedAt[slot] as number) + SHORT_BREAK : 0;
  }

  holdsStranded(slot: number): boolean {
    return (this.#queues[slot]?.stranded ?? 0) > 0;
  }

  accept(request: Request): void {
    const { slot } = request;
    const refusal = this.#closed ? closedError() : this.#lackOfRoom(request);
    if (refusal) {
      request.fail(refusal);
      return;
    }
    const queue = this.#queueOf(slot);
    queue.requests.push(request);
    if (request.target === 'local' && queue.stranded++ === 0) this.#parts.states.reconcile(slot);
    this.pump(slot);
  }

  #lackOfRoom(request: Request): Error | undefined {
    const { slot, target } = request;
    const { queuedCommands } = this.#parts.topology.settings;
    if ((this.#queues[slot]?.length ?? 0) >= queuedCommands) return queueFullError(`slot ${slot}`, queuedCommands);
    // Redis may have run one that is stranded here, and only the journal can settle that.
    return target === 'local' ? undefined : lackOfHeap(request);
  }

  #queueOf(slot: number): SlotQueue {
    this.#queues[slot] ??= new SlotQueue();
    return this.#queues[slot];
  }

  /** Limits new writes while the slot's backlog is replayed, so that it shrinks under any load. */
  throttle(slot: number, allowance: number): void {
    this.#queueOf(slot).allowance = allowance;
    this.pump(slot);
  }

  /** The replay has stopped, so nobody need wait for it. */
  unthrottle(slot: number): void {
    const queue = this.#queues[slot];
    if (!queue) return;
    queue.recalled = true;
    this.throttle(slot, Number.POSITIVE_INFINITY);
  }

  /** The client is closing: the writes that are held up behind a command that needs Redis must run now. */
  stopWaiting(): void {
    this.#waitsForRedis = false;
    for (const [slot, queue] of this.#queues.entries()) if (queue) this.#recall(slot, queue);
  }

  #recall(slot: number, queue: SlotQueue): void {
    queue.recalled = true;
    this.pump(slot);
  }

  /** The slot is healthy: whatever still waits goes to Redis, in order. */
  release(slot: number): void {
    const queue = this.#queues[slot];
    if (!queue) return;
    this.#queues[slot] = undefined;
    const requests = queue.drain();
    if (requests.length > 0) this.#parts.router.resume(slot, requests);
  }

  readonly pump = (slot: number): void => {
    const queue = this.#queues[slot];
    while (queue && !queue.loading && !queue.postponed) {
      const request = queue.next();
      if (!request) {
        this.#freeIfSpent(slot, queue);
        return;
      }
      if (!request.settled && queue.waiting?.holdsUp(request) && patienceOf(request) === undefined) {
        queue.waiting.hold(queue.requests.shift() as Request);
      } else if (request.settled || this.#start(request, queue)) {
        this.#advance(request, queue);
      } else {
        return;
      }
    }
  };

  /** A line for each of a cluster's slots would take 7 MiB of heap. */
  #freeIfSpent(slot: number, queue: SlotQueue): void {
    if (queue.spent && this.#queues[slot] === queue) this.#queues[slot] = undefined;
  }

  #advance(request: Request, queue: SlotQueue): void {
    queue.requests.shift();
    if (request.target !== 'local') return;
    request.target = 'master';
    if (--queue.stranded === 0) this.#parts.states.reconcile(request.slot);
  }

  /** Returns false if the request has to stay first in line. */
  #start(request: Request, queue: SlotQueue): boolean {
    const { topology, bases, backlog } = this.#parts;
    const { slot, keys } = request;
    const fault = topology.faultOf(slot);
    if (fault) {
      request.fail(fault);
      return true;
    }
    if (backlog.mustWait(slot, this.pump) || !this.#takeTurn(slot, queue)) return false;

    const askSource = !this.#unanswered.has(request);
    const source = askSource && canForward(request) && !keys.some((key) => backlog.hasKey(key)) && bases.sourceOf(slot);
    if (source) {
      this.#forward(request, queue, source);
      return true;
    }
    const refusal = refusalOf(request);
    if (refusal) {
      this.#waitOrRefuse(request, queue, refusal);
      return true;
    }
    if (request.write && (queue.forwarded > 0 || (queue.allowance <= 0 && queue.stranded === 0))) return false;

    const blind = isBlind(request);
    const entries = (keys.length > 1 ? [...new Set(keys)] : keys).map(
      (key) => bases.peek(key, slot, blind, askSource, request) ?? key,
    );
    if (entries.some((entry) => typeof entry === 'string')) {
      void this.#load(request, queue, entries);
      return false;
    }
    this.#run(request, queue, entries as Entry[]);
    return true;
  }

  #takeTurn(slot: number, queue: SlotQueue): boolean {
    if (this.#pacer.hasTime()) return true;
    this.#postponed.push(slot);
    queue.postponed = true;
    if (!this.#resuming) void this.#resumePostponed();
    return false;
  }

  async #resumePostponed(): Promise<void> {
    this.#resuming = true;
    await this.#pacer.nextSlice();
    for (let slot = this.#postponed.shift(); slot !== undefined; slot = this.#postponed.shift()) {
      if (!this.#pacer.hasTime()) await this.#pacer.nextSlice();
      const queue = this.#queues[slot];
      if (queue) queue.postponed = false;
      this.pump(slot);
    }
    this.#resuming = false;
  }

  /** A command that needs Redis waits out a short break, and a resync, which will be over in a moment. */
  #waitOrRefuse(request: Request, queue: SlotQueue, advice: string): void {
    const { states, topology, hurry } = this.#parts;
    const { slot } = request;
    const resyncing = states.states[slot] === RESYNCING;
    const createError = (): Error => this.slotError('SLOT_UNAVAILABLE', slot, advice);
    // Both waits are shared, or each such command in turn would hold its keys for as long again.
    queue.waitingSince = resyncing ? queue.waitingSince || now() : 0;
    const left = Math.max(this.breakEnd(slot), resyncing ? queue.waitingSince + topology.settings.timeout : 0) - now();
    const patience = this.#waitsForRedis ? patienceOf(request) : undefined;
    // A stranded request is itself what keeps the slot from being healthy.
    if (request.target === 'local' || (patience === undefined && left <= 0)) {
      request.fail(createError());
      return;
    }
    const room = queue.openRoom();
    if (patience === undefined) {
      room.hold(request);
      room.wakeAfter(left, () => this.#recall(slot, queue));
    } else {
      room.block(request, patience, createError);
    }
    if (resyncing) hurry(slot);
  }

  /** A key without pending writes reads right on the replica, whatever its size. */
  #forward(request: Request, queue: SlotQueue, source: Node): void {
    const { router, bases } = this.#parts;
    const { slot } = request;
    const copy = new Request(request.spec, request.args, { ...request.scope, followRedirects: true });
    copy.key = request.key;
    copy.slot = slot;
    copy.severalKeys = request.severalKeys;
    copy.body = request.body;
    copy.write = false;
    const finish = (reply: Reply): void => {
      if ((!isError(reply) || isFinalReply(reply)) && !bases.hasLostData(source, slot)) {
        request.answer(reply);
        return;
      }
      this.#unanswered.add(request);
      if (this.#closed) request.fail(closedError());
      else if (this.#queues[slot] !== queue || queue.loading) router.resume(slot, [request]);
      else queue.requests.unshift(request);
    };
    queue.forwarded++;
    void router
      .ask(source, copy)
      .then(finish, finish)
      .then(() => {
        queue.forwarded--;
        this.pump(slot);
      });
  }

  async #load(request: Request, queue: SlotQueue, wanted: (Entry | string)[]): Promise<void> {
    const { bases, backlog } = this.#parts;
    const { slot } = request;
    const version = (): string => `${backlog.generation} ${backlog.failedAppends}`;
    const began = version();
    const inDoubt = request.inDoubt && request.attachment !== undefined;
    const release = backlog.hold(slot);
    queue.loading = true;
    const entries = await Promise.all(
      wanted.map((each) => (typeof each === 'string' ? bases.load(each, slot, inDoubt, request) : each)),
    ).catch(toError);
    queue.loading = false;
    const wanting = this.#queues[slot] === queue && !request.settled;
    if (isError(entries)) {
      if (wanting) request.fail(entries);
    } else if (wanting && version() === began && !this.#outdated(entries, wanted)) {
      this.#run(request, queue, entries);
      this.#advance(request, queue);
    }
    release();
    this.pump(slot);
  }

  /** An entry that was at hand may have been changed by a reply from Redis while the others loaded. */
  #outdated(entries: Entry[], wanted: (Entry | string)[]): boolean {
    const { backlog } = this.#parts;
    return entries.some(
      (entry, index) => entry === wanted[index] && entry.generation === 0 && backlog.hasKey(entry.key),
    );
  }

  #run(request: Request, queue: SlotQueue, entries: Entry[]): void {
    const { backlog, router, states } = this.#parts;
    const { slot } = request;
    this.calls++;
    try {
      const { reply, draft, undo } = runLocally(request, entries, this.#parts);
      if (draft) {
        queue.allowance--;
        queue.unacknowledged++;
        request.sent = true;
        const weight = weigh(request, RUN_BYTES + (queue.unacknowledged === 1 ? QUEUE_BYTES : 0));
        backlog.append(draft, (error) => {
          unweigh(weight);
          queue.unacknowledged--;
          this.#freeIfSpent(slot, queue);
          request.sent = false;
          if (error) undo();
          request.answer(error ?? reply);
          if (error) states.reconcile(slot);
        });
      } else if (queue.unacknowledged > 0 && entries.some(({ key }) => backlog.hasKey(key))) {
        // The reply may show a write that the disk will yet refuse.
        backlog.journal?.afterAppends((error) => (error ? router.resume(slot, [request]) : request.answer(reply)));
      } else {
        request.answer(reply);
      }
    } catch (error) {
      request.fail(toError(error));
    }
  }

  slotError(code: 'SLOT_UNAVAILABLE' | 'KEY_UNKNOWN', slot: number, advice: string): FallbackError {
    const { topology, states, backlog } = this.#parts;
    const node = topology.owners[slot]?.address;
    const outage = states.outageOf(slot);
    const cause = outage ?? states.stuck.get(slot);
    let why = `${backlog.pending(slot)} pending writes are on their way to ${node}`;
    if (cause)
      why = outage ? describeSlotOutage(topology, slot, outage) : `${node} refuses its backlog: ${cause.message}`;
    const message = `${nameSlot(topology, slot)} is ${states.nameOf(slot)} (${why}). ${advice}`;
    return new FallbackError(code, message, { cause, slot, node });
  }

  close(): void {
    this.#closed = true;
    for (const queue of this.#queues.filter((each) => each !== undefined)) {
      for (const request of queue.drain()) request.fail(closedError());
    }
    this.#queues.fill(undefined);
  }
}

/** Whether a replica's answer would do, for any command that only reads its keys. */
function canForward({ write, key, scope, spec, lease, target }: Request): boolean {
  const bound = target === 'local' || (lease !== undefined && lease.use !== 'plain') || spec.name === 'watch';
  const knowsKeys = spec.id !== 0 || spec.servedByReplicas;
  return !write && key !== undefined && knowsKeys && scope.fallback && !bound;
}
