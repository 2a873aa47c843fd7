import { now } from '../../clock.js';
import { isFinalReply } from '../../commands/failure.js';
import { closedError, Request } from '../../commands/request.js';
import { FallbackError, isError, toError } from '../../errors.js';
import type { Entry } from '../../local/entry.js';
import { Pacer } from '../../pacer.js';
import { Queue } from '../../queue.js';
import type { Router } from '../../routing/router.js';
import { type Node, queueFullError } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { describeSlotOutage, nameSlot } from '../../routing/topology/unavailable.js';
import { clearTimeout, setTimeout } from '../../timers.js';
import { refusalOf } from '../local-support.js';
import { RESYNCING, type SlotStates } from '../states/slot-states.js';
import { isBlind, type RunParts, runLocally } from './local-run.js';

/** Local replies need no I/O, so a caller that loops on them would otherwise starve probes and healthy slots. */
const SLICE_MS = 0.4;

/** One slot's requests. They run strictly in turn. */
class Line {
  readonly requests = new Queue<Request>();
  /** The first request's keys are being loaded. */
  loading = false;
  /** Reads under way to a replica. A write waits for them, lest one fail and be run after it. */
  forwarded = 0;
  unacknowledged = 0;
  /** Requests that must run here even though the slot has no backlog. */
  stranded = 0;
  /** How many more writes may be journaled before the replay has caught up further. */
  allowance = Number.POSITIVE_INFINITY;
  timer: NodeJS.Timeout | undefined;
  postponed = false;
  /** When a command that needs Redis first waited for this resync, or 0. */
  waitingSince = 0;
}

export interface LocalTierParts extends Omit<RunParts, 'slotError'> {
  topology: Topology;
  router: Router;
  states: SlotStates;
  waitsForRedis?: boolean;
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
  #closed = false;

  constructor(parts: LocalTierParts) {
    this.#lines = new Array<Line | undefined>(parts.topology.slotCount).fill(undefined);
    this.#parts = { ...parts, slotError: (code, slot, advice) => this.slotError(code, slot, advice) };
  }

  get idle(): boolean {
    return this.#lines.every((line) => !line || line.requests.length + line.forwarded === 0);
  }

  holdsStranded(slot: number): boolean {
    return (this.#lines[slot]?.stranded ?? 0) > 0;
  }

  accept(request: Request): void {
    const { slot } = request;
    const { queuedCommands } = this.#parts.topology.settings;
    const line = this.#lineOf(slot);
    if (this.#closed || line.requests.length >= queuedCommands) {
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
    if (this.#lines[slot]) this.throttle(slot, Number.POSITIVE_INFINITY);
  }

  /** The slot is healthy: whatever still waits goes to Redis, in order. */
  release(slot: number): void {
    const line = this.#lines[slot];
    if (!line) return;
    this.#lines[slot] = undefined;
    clearTimeout(line.timer);
    if (line.requests.length > 0) this.#parts.router.resume(slot, line.requests.drain());
  }

  pump(slot: number): void {
    const line = this.#lines[slot];
    while (line && !line.loading && !line.postponed) {
      const request = line.requests.peek();
      if (!request || (!request.settled && !this.#start(request, line))) return;
      this.#advance(request, line);
    }
  }

  #advance(request: Request, line: Line): void {
    line.requests.shift();
    clearTimeout(line.timer);
    line.timer = undefined;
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
    const refusal = refusalOf(request);
    if (refusal) return this.#refuse(request, line, refusal);
    if (request.write && (line.forwarded > 0 || (line.allowance <= 0 && line.stranded === 0))) return false;
    if (!this.#takeTurn(slot, line)) return false;

    const askSource = !this.#unanswered.has(request);
    const plainRead = !request.write && !request.parts && request.target !== 'local';
    const source = plainRead && askSource && !keys.some((key) => backlog.hasKey(key)) && bases.sourceOf(slot);
    if (source) {
      this.#forward(request, line, source);
      return true;
    }
    const blind = isBlind(request);
    const entries = (keys.length > 1 ? [...new Set(keys)] : keys).map(
      (key) => bases.peek(key, slot, blind, askSource) ?? key,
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

  /** A resyncing slot will be back in a moment, so a command that needs Redis waits for that, briefly. */
  #refuse(request: Request, line: Line, advice: string): boolean {
    const { states, topology, hurry } = this.#parts;
    const { slot } = request;
    // The wait is shared, or each such command in turn would hold the slot for as long again.
    if (states.states[slot] !== RESYNCING) line.waitingSince = 0;
    else line.waitingSince ||= now();
    const left = line.waitingSince + topology.settings.timeout - now();
    if (states.states[slot] !== RESYNCING || line.stranded > 0 || left <= 0) {
      request.fail(this.slotError('SLOT_UNAVAILABLE', slot, advice));
      return true;
    }
    line.timer ??= setTimeout(() => {
      line.timer = undefined;
      this.pump(slot);
    }, left);
    hurry(slot);
    return false;
  }

  /** A key without pending writes reads right on the replica, whatever its size. */
  #forward(request: Request, line: Line, source: Node): void {
    const { router } = this.#parts;
    const { slot } = request;
    const copy = new Request(request.spec, request.args, { ...request.scope, followRedirects: true });
    copy.key = request.key;
    copy.slot = slot;
    copy.severalKeys = request.severalKeys;
    const retry = (error: Error): void => {
      if (isFinalReply(error)) {
        request.fail(error);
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
      .then((reply) => request.succeed(reply), retry)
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
    line.loading = true;
    const entries = await Promise.all(
      wanted.map((each) => (typeof each === 'string' ? bases.load(each, slot, inDoubt) : each)),
    ).catch(toError);
    line.loading = false;
    if (this.#lines[slot] !== line) return;
    if (isError(entries)) {
      request.fail(entries);
    } else if (version() === began && !request.settled && !this.#outdated(entries, wanted)) {
      this.#run(request, line, entries);
      this.#advance(request, line);
    }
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
          request.sent = false;
          if (error) undo();
          request.answer(error ?? reply);
          if (error) states.reconcile(slot);
        });
      } else if (line.unacknowledged > 0 && entries.some(({ key }) => backlog.hasKey(key))) {
        // The reply may show a write that the disk will yet refuse.
        backlog.journal?.afterAppends((error) => (error ? router.resume(slot, [request]) : request.succeed(reply)));
      } else {
        request.succeed(reply);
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
      clearTimeout(line.timer);
      for (const request of line.requests.drain()) request.fail(closedError());
    }
    this.#lines.fill(undefined);
  }
}
