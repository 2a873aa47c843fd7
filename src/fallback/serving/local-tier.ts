import { now } from '../../clock.js';
import { isFinalReply } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { closedError, Request } from '../../commands/request.js';
import { FallbackError, isError, toError } from '../../errors.js';
import type { Entry } from '../../local/entry.js';
import { Pacer } from '../../pacer.js';
import { Queue } from '../../queue.js';
import type { Router } from '../../routing/router.js';
import { type Node, queueFullError } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { describeSlotOutage, nameSlot } from '../../routing/topology/unavailable.js';
import { refusalOf } from '../local-support.js';
import { RESYNCING, type SlotStates } from '../states/slot-states.js';
import { Line } from './line.js';
import { isBlind, type RunParts, runLocally } from './local-run.js';
import { patienceOf } from './waiting-room.js';

/** Local replies need no I/O, so a caller that loops on them would otherwise starve probes and healthy slots. */
const SLICE_MS = 0.4;

/** How long ioredis goes on trying a command before it gives up: 16 redirections, 100 ms apart. */
const SHORT_BREAK = 1600;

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
  readonly #lines: (Line | undefined)[];
  /** Reads that a replica has failed to answer. */
  readonly #unanswered = new WeakSet<Request>();
  /** Slots that wait for the next slice of time. */
  readonly #postponed = new Queue<number>();
  readonly #pacer = new Pacer(SLICE_MS);
  #resuming = false;
  #waitsForRedis: boolean;
  #closed = false;

  constructor(parts: LocalTierParts) {
    this.#lines = new Array<Line | undefined>(parts.topology.slotCount).fill(undefined);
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
    return this.#lines.every((line) => !line?.busy);
  }

  /** Until when a command that needs Redis waits for the slot's master. */
  breakEnd(slot: number): number {
    return this.#waitsForRedis ? (this.#parts.states.degradedAt[slot] as number) + SHORT_BREAK : 0;
  }

  holdsStranded(slot: number): boolean {
    return (this.#lines[slot]?.stranded ?? 0) > 0;
  }

  accept(request: Request): void {
    const { slot } = request;
    const { queuedCommands } = this.#parts.topology.settings;
    const line = this.#lineOf(slot);
    if (this.#closed || line.requests.length + line.waiting.size >= queuedCommands) {
      request.fail(this.#closed ? closedError() : queueFullError(`slot ${slot}`, queuedCommands));
      return;
    }
    line.requests.push(request);
    if (request.target === 'local' && line.stranded++ === 0) this.#parts.states.reconcile(slot);
    this.pump(slot);
  }

  #lineOf(slot: number): Line {
    this.#lines[slot] ??= new Line();
    return this.#lines[slot];
  }

  /** Limits new writes while the slot's backlog is replayed, so that it shrinks under any load. */
  throttle(slot: number, allowance: number): void {
    this.#lineOf(slot).allowance = allowance;
    this.pump(slot);
  }

  /** The replay has stopped, so nobody need wait for it. */
  unthrottle(slot: number): void {
    const line = this.#lines[slot];
    if (!line) return;
    line.recalled = true;
    this.throttle(slot, Number.POSITIVE_INFINITY);
  }

  /** The client is closing: the writes that are held up behind a command that needs Redis must run now. */
  stopWaiting(): void {
    this.#waitsForRedis = false;
    for (const [slot, line] of this.#lines.entries()) if (line) this.#recall(slot, line);
  }

  #recall(slot: number, line: Line): void {
    line.recalled = true;
    this.pump(slot);
  }

  /** The slot is healthy: whatever still waits goes to Redis, in order. */
  release(slot: number): void {
    const line = this.#lines[slot];
    if (!line) return;
    this.#lines[slot] = undefined;
    const requests = line.drain();
    if (requests.length > 0) this.#parts.router.resume(slot, requests);
  }

  readonly pump = (slot: number): void => {
    const line = this.#lines[slot];
    while (line && !line.loading && !line.postponed) {
      const request = line.next();
      if (!request) {
        this.#freeIfSpent(slot, line);
        return;
      }
      if (!request.settled && line.waiting.holdsUp(request) && patienceOf(request) === undefined) {
        line.waiting.hold(line.requests.shift() as Request);
      } else if (request.settled || this.#start(request, line)) {
        this.#advance(request, line);
      } else {
        return;
      }
    }
  };

  /** A line for each of a cluster's slots would take 15 MiB of heap. */
  #freeIfSpent(slot: number, line: Line): void {
    if (line.spent && this.#lines[slot] === line) this.#lines[slot] = undefined;
  }

  #advance(request: Request, line: Line): void {
    line.requests.shift();
    if (request.target !== 'local') return;
    request.target = 'master';
    if (--line.stranded === 0) this.#parts.states.reconcile(request.slot);
  }

  /** Returns false if the request has to stay first in line. */
  #start(request: Request, line: Line): boolean {
    const { topology, bases, backlog } = this.#parts;
    const { slot, keys } = request;
    const fault = topology.faultOf(slot);
    if (fault) {
      request.fail(fault);
      return true;
    }
    if (backlog.mustWait(slot, this.pump) || !this.#takeTurn(slot, line)) return false;

    const askSource = !this.#unanswered.has(request);
    const source = askSource && canForward(request) && !keys.some((key) => backlog.hasKey(key)) && bases.sourceOf(slot);
    if (source) {
      this.#forward(request, line, source);
      return true;
    }
    const refusal = refusalOf(request);
    if (refusal) {
      this.#waitOrRefuse(request, line, refusal);
      return true;
    }
    if (request.write && (line.forwarded > 0 || (line.allowance <= 0 && line.stranded === 0))) return false;

    const blind = isBlind(request);
    const entries = (keys.length > 1 ? [...new Set(keys)] : keys).map(
      (key) => bases.peek(key, slot, blind, askSource, request) ?? key,
    );
    if (entries.some((entry) => typeof entry === 'string')) {
      void this.#load(request, line, entries);
      return false;
    }
    this.#run(request, line, entries as Entry[]);
    return true;
  }

  #takeTurn(slot: number, line: Line): boolean {
    if (this.#pacer.hasTime()) return true;
    this.#postponed.push(slot);
    line.postponed = true;
    if (!this.#resuming) void this.#resumePostponed();
    return false;
  }

  async #resumePostponed(): Promise<void> {
    this.#resuming = true;
    await this.#pacer.nextSlice();
    for (let slot = this.#postponed.shift(); slot !== undefined; slot = this.#postponed.shift()) {
      if (!this.#pacer.hasTime()) await this.#pacer.nextSlice();
      const line = this.#lines[slot];
      if (line) line.postponed = false;
      this.pump(slot);
    }
    this.#resuming = false;
  }

  /** A command that needs Redis waits out a short break, and a resync, which will be over in a moment. */
  #waitOrRefuse(request: Request, line: Line, advice: string): void {
    const { states, topology, hurry } = this.#parts;
    const { slot } = request;
    const resyncing = states.states[slot] === RESYNCING;
    const createError = (): Error => this.slotError('SLOT_UNAVAILABLE', slot, advice);
    // Both waits are shared, or each such command in turn would hold its keys for as long again.
    line.waitingSince = resyncing ? line.waitingSince || now() : 0;
    const left = Math.max(this.breakEnd(slot), resyncing ? line.waitingSince + topology.settings.timeout : 0) - now();
    const patience = this.#waitsForRedis ? patienceOf(request) : undefined;
    // A stranded request is itself what keeps the slot from being healthy.
    if (request.target === 'local' || (patience === undefined && left <= 0)) {
      request.fail(createError());
      return;
    }
    if (patience === undefined) {
      line.waiting.hold(request);
      line.waiting.wakeAfter(left, () => this.#recall(slot, line));
    } else {
      line.waiting.block(request, patience, createError);
    }
    if (resyncing) hurry(slot);
  }

  /** A key without pending writes reads right on the replica, whatever its size. */
  #forward(request: Request, line: Line, source: Node): void {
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
      else if (this.#lines[slot] !== line || line.loading) router.resume(slot, [request]);
      else line.requests.unshift(request);
    };
    line.forwarded++;
    void router
      .ask(source, copy)
      .then(finish, finish)
      .then(() => {
        line.forwarded--;
        this.pump(slot);
      });
  }

  async #load(request: Request, line: Line, wanted: (Entry | string)[]): Promise<void> {
    const { bases, backlog } = this.#parts;
    const { slot } = request;
    const version = (): string => `${backlog.generation} ${backlog.failedAppends}`;
    const began = version();
    const inDoubt = request.inDoubt && request.attachment !== undefined;
    const release = backlog.hold(slot);
    line.loading = true;
    const entries = await Promise.all(
      wanted.map((each) => (typeof each === 'string' ? bases.load(each, slot, inDoubt, request) : each)),
    ).catch(toError);
    line.loading = false;
    const wanting = this.#lines[slot] === line && !request.settled;
    if (isError(entries)) {
      if (wanting) request.fail(entries);
    } else if (wanting && version() === began && !this.#outdated(entries, wanted)) {
      this.#run(request, line, entries);
      this.#advance(request, line);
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

  #run(request: Request, line: Line, entries: Entry[]): void {
    const { backlog, router, states } = this.#parts;
    const { slot } = request;
    this.calls++;
    try {
      const { reply, draft, undo } = runLocally(request, entries, this.#parts);
      if (draft) {
        line.allowance--;
        line.unacknowledged++;
        request.sent = true;
        backlog.append(draft, (error) => {
          line.unacknowledged--;
          this.#freeIfSpent(slot, line);
          request.sent = false;
          if (error) undo();
          request.answer(error ?? reply);
          if (error) states.reconcile(slot);
        });
      } else if (line.unacknowledged > 0 && entries.some(({ key }) => backlog.hasKey(key))) {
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
    for (const line of this.#lines.filter((each) => each !== undefined)) {
      for (const request of line.drain()) request.fail(closedError());
    }
    this.#lines.fill(undefined);
  }
}

/** Whether a replica's answer would do, for any command that only reads its keys. */
function canForward({ write, key, scope, spec, lease, target }: Request): boolean {
  const bound = target === 'local' || (lease !== undefined && lease.use !== 'plain') || spec.name === 'watch';
  const knowsKeys = spec.id !== 0 || spec.servedByReplicas;
  return !write && key !== undefined && knowsKeys && scope.fallback && !bound;
}
