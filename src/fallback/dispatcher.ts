import type { Reply } from '../commands/reply.js';
import { closedError, type Request, type Source } from '../commands/request.js';
import { dropSpares } from '../commands/spare-buffers.js';
import { FallbackError } from '../errors.js';
import { heapLimit } from '../heap.js';
import { Memory } from '../local/memory.js';
import { MemoryPool } from '../local/memory-pool.js';
import { CommandTimeouts } from '../routing/command-timeouts.js';
import { Router } from '../routing/router.js';
import type { Tiers } from '../routing/tiers.js';
import type { Node } from '../routing/topology/node.js';
import { Topology } from '../routing/topology/topology.js';
import { now } from '../time/clock.js';
import { forEachSliced } from '../time/pacer.js';
import { atMost, within } from '../time/stopwatch.js';
import { clearInterval, setImmediate, setInterval, sleep } from '../time/timers.js';
import type { Emit, SlotState } from './events.js';
import { killScript, killsScript } from './kill-script.js';
import { KnownVersion } from './known-version.js';
import { OutageCoordinator } from './outage-coordinator.js';
import { Remembering } from './remembering/remember.js';
import { Tracker } from './remembering/tracker.js';
import { ScriptKeys } from './scripts/script-keys.js';
import type { DispatcherSettings } from './settings.js';

const TICK = 1000;
/** Up to ten thousand entries a tick, in steps. */
const SWEEP_STEP = 200;
const SWEEPS_PER_TICK = 50;
/** A caller that loops on reads from memory must let the event loop bring in invalidations. */
const SERVED_PER_TURN = 16_384;
/** The same background error is reported once in this time. */
const REPORT_SPACING = 10_000;
/** The most that `close` waits for Redis, so as to end within 3 s, and then for the disk. */
const CLOSE_GRACE = 2800;
const CLOSE_DISK_GRACE = 10_000;

const pool = new MemoryPool(heapLimit() / 2);

/** One connection to one cluster or database: chooses the tier for each request, and owns all that runs for it. */
export class Dispatcher implements Tiers {
  readonly topology: Topology;
  readonly router: Router;
  readonly memory: Memory;
  readonly fallback: OutageCoordinator | undefined;
  readonly tracker: Tracker | undefined;
  readonly commandTimeouts = new CommandTimeouts();
  readonly diverted: Uint8Array;
  /** Resolves when requests can be served. It never rejects; see `fault`. */
  readonly started: Promise<void>;
  serving = false;
  memoryCalls = 0;
  /** Writes to every master, such as FLUSHALL, that are not answered yet. */
  broadcasts = 0;

  readonly #remember: Remembering | undefined;
  readonly #scriptKeys: ScriptKeys | undefined;
  readonly #lastServer: KnownVersion | undefined;
  readonly #serveReads: boolean;
  readonly #emit: Emit;
  readonly #reported = new Map<string, number>();
  readonly #progressListeners = new Set<() => void>();
  #early: (() => void)[] = [];
  #servedThisTurn = 0;
  #ticker: NodeJS.Timeout | undefined;
  #closing: Promise<void> | undefined;
  /** A slot has become healthy since the last tick. */
  #recovered = false;
  #closed = false;

  /** `after` is the closing of the dispatcher that this one replaces, whose journal it is to adopt. */
  constructor(settings: DispatcherSettings, emit: Emit, after?: Promise<unknown>) {
    const topology = new Topology(settings.routing, (source, error) => this.report(source, error));
    const memory = new Memory(settings.memory.maxBytes, settings.memory.pooled ? pool : undefined);
    this.#emit = emit;
    this.topology = topology;
    this.memory = memory;
    this.diverted = new Uint8Array(topology.slotCount);
    this.router = new Router(topology, this, settings.pickReader);
    this.#serveReads = settings.memory.serveReads;
    this.#remember = settings.memory.remember ? new Remembering(memory, settings.memory, topology.report) : undefined;
    topology.beforeWrite = (batch) => this.#remember?.beforeWrite(batch);
    const onProgress = (): void => {
      this.#recovered = true;
      this.tracker?.review();
      this.#onProgress();
    };
    const parts = { topology, router: this.router, memory, states: this.diverted, emit, onProgress };
    this.fallback = settings.fallback && new OutageCoordinator(settings.fallback, settings.memory, parts);
    this.tracker = this.#remember && new Tracker(settings.memory, parts);
    this.#scriptKeys = this.#remember && new ScriptKeys(parts);
    this.#lastServer = settings.fallback && new KnownVersion(settings.fallback, topology);
    this.started = this.#start(after);
  }

  async #start(after?: Promise<unknown>): Promise<void> {
    await after;
    // The journal comes first: a dead process's writes, and its connections, must be known before anything is sent.
    await this.fallback?.backlog.open();
    await this.#lastServer?.load();
    await this.topology.start();
    // Reading the map and placing a backlog each visit every slot, in code that is still cold: one turn for each.
    if (this.fallback?.backlog.journal?.stats().writes) await sleep(0);
    this.fallback?.attach();
    if (!this.#closed) this.#ticker = setInterval(() => this.#tick(), TICK);
    this.serving = true;
    for (const task of this.#early.splice(0)) task();
  }

  /** The mistake in the set-up that keeps the client from working as asked. */
  get fault(): Error | undefined {
    return this.topology.faultOf(0) ?? this.fallback?.backlog.failure;
  }

  /** Whether a command for every master should wait: each slot that is not healthy may be back in a moment. */
  get inShortBreak(): boolean {
    const { fallback, diverted } = this;
    if (!fallback || fallback.states.allHealthy) return false;
    const time = now();
    return diverted.every((state, slot) => state === 0 || time < fallback.localTier.breakEnd(slot));
  }

  /** Keeps a task, in order, until the dispatcher serves. */
  defer(task: () => void): void {
    this.#early.push(task);
  }

  submit(request: Request): void {
    if (this.#closed) {
      request.fail(closedError());
      return;
    }
    if (request.key === undefined && killsScript(request)) {
      void killScript(request, this.topology, this.router).then((reply) => request.answer(reply));
      return;
    }
    if (request.write) this.fallback?.markForReceipt(request);
    else if (this.#serveReads && this.#serveFromMemory(request)) return;
    this.router.route(request);
  }

  #serveFromMemory(request: Request): boolean {
    const { slot } = request;
    const { lanes } = this.router;
    if (slot < 0 || !request.plain || request.parts || this.diverted[slot] !== 0) return false;
    // A caller must read its own writes, answered or not.
    if (this.broadcasts !== 0 || lanes.writesInFlight[slot] !== 0 || lanes.get(slot) !== undefined) return false;
    const owner = this.topology.owners[slot];
    if (!owner?.usable || this.#servedThisTurn >= SERVED_PER_TURN) return false;
    if (!this.#remember?.serve(request, owner)) return false;
    this.memoryCalls++;
    if (this.#servedThisTurn++ === 0) {
      setImmediate(() => {
        this.#servedThisTurn = 0;
      });
    }
    return true;
  }

  divert(request: Request): void {
    if (this.fallback) this.fallback.localTier.accept(request);
    else
      request.fail(new FallbackError('SLOT_UNAVAILABLE', `Slot ${request.slot} has migrated to a node that is down.`));
  }

  beforeSend(request: Request): void {
    if (request.scope.scripts === 'local') this.#scriptKeys?.beforeSend(request);
    if (request.write) this.fallback?.directStamps.beforeSend(request);
    if (request.attachment !== undefined) this.fallback?.receipts?.issue(request);
  }

  afterSend(request: Request, node: Node): void {
    this.#remember?.fieldTtls.afterSend(request, node);
    if (this.tracker?.active) this.tracker.afterSend(request, node);
  }

  onAnswered(request: Request): void {
    this.fallback?.receipts?.release(request);
  }

  onReply(request: Request, reply: Reply, source: Source): void {
    const { slot } = request;
    if (request.write) this.fallback?.directStamps.onReply(request, reply, source);
    if (source.peer.lostDataAt !== 0 && slot >= 0 && this.fallback?.bases.hasLostData(source.peer, slot)) return;
    this.#remember?.onReply(request, reply, source);
    if (this.tracker?.active) this.tracker.onReply(request, source);
  }

  canTakeOver(request: Request): boolean {
    return this.fallback?.canTakeOver(request) ?? false;
  }

  holdsKeyless({ scope }: Request): boolean {
    return this.diverted[0] !== 0 && scope.fallback && !this.topology.faultOf(0);
  }

  adviceOn(trouble: 'unreachable' | 'in doubt', { scope }: Request): string {
    if (trouble === 'in doubt') {
      return 'With fallback.inDoubt set to "dedupe", writes that the local tier supports carry on exactly once.';
    }
    return scope.fallback
      ? 'Set fallback.onClusterDown to "degrade" to serve it locally.'
      : 'The fallback option is false, so it is not served locally.';
  }

  onDoubt(request: Request): void {
    this.#remember?.onDoubt(request);
  }

  slotState(slot: number): SlotState {
    const index = this.topology.settings.standalone ? 0 : slot;
    if (this.fallback) return this.fallback.states.nameOf(index);
    return this.serving && this.topology.outageOf(index) ? 'degraded' : 'healthy';
  }

  /** Resolves when every slot is healthy and nothing is pending. `signal` gives up the wait. */
  async whenSynced(signal?: AbortSignal): Promise<void> {
    await this.started;
    const { fallback } = this;
    const synced = (): boolean => fallback?.states.allHealthy ?? this.topology.owners.every((owner) => owner?.usable);
    do {
      while (!synced() && !this.#closed && !signal?.aborted) {
        const fault = this.topology.faultOf(0);
        if (fault && !this.topology.masters.some(({ usable }) => usable)) throw fault;
        await this.#nextProgress();
      }
      if (!synced()) throw closedError();
      fallback?.states.announcer.flush();
      if (!this.#closed) await fallback?.spentMarks.remove();
    } while (!synced());
  }

  #nextProgress(): Promise<void> {
    return new Promise((resolve) => this.#progressListeners.add(resolve));
  }

  #onProgress(): void {
    for (const listener of this.#progressListeners) listener();
    this.#progressListeners.clear();
  }

  #tick(): void {
    if (this.#closing) return;
    dropSpares();
    this.#remember?.tick();
    this.tracker?.tick();
    if (this.#recovered) this.memory.reconsider();
    this.#recovered = false;
    const sweeps = Math.min(Math.ceil(this.memory.count / SWEEP_STEP), SWEEPS_PER_TICK);
    if (sweeps > 0) void forEachSliced(new Array(sweeps), () => this.memory.sweep(now(), SWEEP_STEP));
    this.fallback?.tick();
    this.#onProgress();
  }

  report(source: string, error: Error): void {
    if (this.#closed) return;
    // Messages that differ only in a slot or a count are the same trouble.
    const kind = source === 'journal' ? error.message : `${source} ${error.message.replace(/\b\d+\b/g, '')}`;
    const time = now();
    if (time - (this.#reported.get(kind) ?? 0) < REPORT_SPACING) return;
    for (const [old, at] of this.#reported) if (time - at >= REPORT_SPACING) this.#reported.delete(old);
    this.#reported.set(kind, time);
    this.#emit('backgroundError', { source, error });
  }

  /** Lets calls under way finish, within bounds, and then releases everything. Rejects only if the disk fails. */
  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { topology, router, fallback } = this;
    const grace = Math.min(2 * topology.settings.timeout, CLOSE_GRACE);
    // With the fallback, starting ends by itself, and the writes that wait for it can then be journaled.
    if (fallback) await this.started;
    const deadline = now() + grace;
    fallback?.localTier.stopWaiting();
    const busy = (): boolean =>
      this.#early.length > 0 ||
      !router.lanes.idle ||
      [...topology.nodes.values()].some((node) => node.busy && node.usable) ||
      (fallback !== undefined && !(fallback.localTier.idle && fallback.resync.idle));
    while (busy() && now() < deadline) await sleep(2);
    if (fallback) await atMost(Math.max(deadline - now(), 1), fallback.removeMarks());

    this.#closed = true;
    clearInterval(this.#ticker);
    fallback?.detach();
    router.close();
    topology.close();
    this.commandTimeouts.close();
    this.#onProgress();
    await this.started;
    const closing = Promise.all([fallback?.closeJournal(), this.#lastServer?.saved]);
    const stalled = new FallbackError(
      'JOURNAL_IO',
      `The disk did not finish the journal within ${CLOSE_DISK_GRACE} ms.`,
    );
    await within(CLOSE_DISK_GRACE, closing, () => stalled);
    this.memory.clear();
  }
}
