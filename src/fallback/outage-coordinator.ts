import type { Bytes } from '../commands/bytes.js';
import type { Request } from '../commands/request.js';
import { toError } from '../errors.js';
import type { Entry } from '../local/entry.js';
import type { Memory } from '../local/memory.js';
import type { Router } from '../routing/router.js';
import type { Node } from '../routing/topology/node.js';
import type { Topology } from '../routing/topology/topology.js';
import { now } from '../time/clock.js';
import { Backlog } from './backlog/backlog.js';
import type { Emit } from './events.js';
import { canDedupe } from './local-support.js';
import { refill } from './remembering/refill.js';
import { Conflicts } from './replay/conflicts.js';
import { DirectStamps } from './replay/direct-stamps.js';
import { SpentMarks } from './replay/marks.js';
import { Receipts, receiptOf } from './replay/receipts.js';
import { RedisClock } from './replay/redis-clock.js';
import { Resync } from './replay/resync.js';
import { RightsCheck } from './replay/rights-check.js';
import { Bases } from './serving/bases.js';
import { LocalTier } from './serving/local-tier.js';
import type { FallbackSettings, MemorySettings } from './settings.js';
import { DEGRADED, HEALTHY, RESYNCING, type SlotListener, SlotStates } from './states/slot-states.js';

export interface CoordinatorParts {
  topology: Topology;
  router: Router;
  memory: Memory;
  /** Filled in with each slot's state; the router reads it. */
  states: Uint8Array;
  emit: Emit;
  /** Some slot has come closer to healthy. */
  onProgress(): void;
}

/** Writes whose repeat a conflict check can stop. */
const REPLACES_STRING = new Set(['set', 'setex', 'psetex', 'mset', 'del', 'unlink']);

/** All that `fallback: false` leaves out, put together. */
export class OutageCoordinator implements SlotListener {
  readonly backlog: Backlog;
  readonly states: SlotStates;
  readonly localTier: LocalTier;
  readonly resync: Resync;
  readonly conflicts: Conflicts;
  readonly spentMarks: SpentMarks;
  /** Only with `inDoubt: 'dedupe'`. */
  readonly receipts: Receipts | undefined;
  readonly bases: Bases;
  readonly directStamps: DirectStamps;
  readonly #clock = new RedisClock();
  readonly #rights: RightsCheck;
  readonly #parts: CoordinatorParts;
  readonly #refilling = new Set<Node>();
  #attached = false;
  #upkeep: Promise<void> | undefined;

  constructor(settings: FallbackSettings, { maxAge, remember }: MemorySettings, parts: CoordinatorParts) {
    const { topology, router, memory, emit } = parts;
    const backlog = new Backlog(settings, topology, (slots) => this.#reconcile(slots), memory, remember);
    const states = new SlotStates(parts.states, topology, this, settings.onClusterDown === 'degrade', emit);
    const shared = { topology, router, memory, backlog, states };
    this.#parts = parts;
    this.bases = new Bases({ ...shared, maxAge, maxBytes: settings.baseValueBytes });
    this.receipts = settings.inDoubt === 'dedupe' ? new Receipts() : undefined;
    this.backlog = backlog;
    this.states = states;
    this.conflicts = new Conflicts(settings.conflict, backlog, emit);
    this.spentMarks = new SpentMarks(topology, router, backlog);
    this.directStamps = new DirectStamps(topology, backlog, this.#clock);
    this.#rights = new RightsCheck(topology);
    this.localTier = new LocalTier({
      ...shared,
      bases: this.bases,
      maxValueBytes: settings.localValueBytes,
      waitsForRedis: settings.waitsForRedis ?? true,
      hurry: (slot) => {
        backlog.hurry(slot);
        this.resync.schedule(slot, true);
      },
    });
    this.resync = new Resync({
      ...shared,
      localTier: this.localTier,
      conflicts: this.conflicts,
      spentMarks: this.spentMarks,
      clock: this.#clock,
      rights: this.#rights,
      waitForReplicas: settings.waitForReplicas,
      remember,
      healthyCalls: () => router.counters.redisCalls,
      onIdle: () => void this.spentMarks.remove(),
    });
    topology.on('owners', (slots) => this.#reconcile(slots));
    topology.on('health', (node) => this.#onHealth(node));
  }

  /** From now on the slot states follow the topology. */
  attach(): void {
    this.#attached = true;
    this.states.reconcileAll();
    this.#rights.run();
    this.backlog.contact.review();
  }

  #reconcile(slots: number[]): void {
    if (this.#attached) for (const slot of slots) this.states.reconcile(slot);
  }

  #onHealth(node: Node | undefined): void {
    if (!this.#attached) return;
    if (node) this.#clock.doubt(node);
    if (node?.restartedEmpty && node.usable) void this.#refill(node);
    if (node?.role !== 'replica') this.states.reconcileOwnedBy(node);
  }

  async #refill(node: Node): Promise<void> {
    const { topology } = this.#parts;
    if (this.#refilling.has(node)) return;
    this.#refilling.add(node);
    try {
      await this.backlog.whenRead();
      if (node.role === 'master') await refill(node, { ...this.#parts, backlog: this.backlog, bases: this.bases });
    } catch (error) {
      topology.report('refill', toError(error));
    }
    this.#refilling.delete(node);
    // A refill that an outage cut short starts again when the node is back.
    node.restartedEmpty = !node.usable;
    if (this.#attached) this.states.reconcileOwnedBy(node);
  }

  hasBacklog(slot: number): boolean {
    return this.backlog.pending(slot) > 0 || this.localTier.holdsStranded(slot);
  }

  onReplayable(slot: number): void {
    this.resync.schedule(slot);
  }

  onChange(slot: number, state: number): void {
    if (state === DEGRADED) this.localTier.unthrottle(slot);
    if (state !== HEALTHY) return;
    this.directStamps.onRecovered(slot);
    if (this.#parts.router.lanes.inFlight[slot] === 0) this.receipts?.releaseAll(slot);
    this.localTier.release(slot);
    this.#parts.onProgress();
  }

  markForReceipt(request: Request): void {
    const { journal } = this.backlog;
    if (this.receipts && journal && canDedupe(request))
      request.attachment = this.receipts.create(journal, request.slot);
  }

  /** Whether a write is to go through the journal, whether or not Redis ran it. */
  canTakeOver(request: Request): boolean {
    if (receiptOf(request)) return true;
    // Sent again plainly, it would overwrite a newer value that the conflict policy may want to keep.
    if (!request.inDoubt || this.conflicts.policy === 'local' || !this.backlog.journal) return false;
    const replaces = request.commands.some(({ spec }) => REPLACES_STRING.has(spec.name));
    return replaces && request.repeatable && canDedupe(request);
  }

  /** The keys that are known to exist on the chosen slots, with their types, leaving out what a master can list. */
  async knownKeys(include: (slot: number) => boolean): Promise<Map<Bytes, string>> {
    const { topology } = this.#parts;
    await this.backlog.whenRead();
    const known = new Map<Bytes, string>();
    for (const key of this.bases.keys()) {
      const slot = topology.slotOf(key);
      if (!include(slot) || !(this.backlog.hasKey(key) || this.states.outageOf(slot))) continue;
      const entry = await this.#entryOf(key, slot);
      if (entry.visible) known.set(key, entry.type);
    }
    return known;
  }

  /** Whether a pending write has removed a key that Redis still lists. */
  async isRemoved(key: Bytes): Promise<boolean> {
    await this.backlog.whenRead();
    return this.backlog.hasKey(key) && (await this.#entryOf(key, this.#parts.topology.slotOf(key))).exists === false;
  }

  async #entryOf(key: Bytes, slot: number): Promise<Entry> {
    const entry = this.bases.peek(key, slot, false, false) ?? (await this.bases.load(key, slot, false));
    entry.expire(now());
    return entry;
  }

  /** Called about once a second. */
  tick(): void {
    this.directStamps.tick();
    this.#rights.run();
    this.#upkeep ??= this.#keepUp()
      .catch((error) => this.#parts.topology.report('journal', toError(error)))
      .finally(() => {
        this.#upkeep = undefined;
      });
  }

  async #keepUp(): Promise<void> {
    await this.backlog.keepUp(this.states.count(RESYNCING) > 0);
    if (this.resync.idle) await this.spentMarks.remove();
  }

  /** Removes what this process keeps in Redis. No more writes may follow. */
  removeMarks(): Promise<void> {
    for (const [slot, mark] of this.receipts?.marks() ?? []) this.spentMarks.add(mark, slot);
    return this.spentMarks.remove();
  }

  /** Stops all work. The links must be closed before `closeJournal`. */
  detach(): void {
    this.#attached = false;
    this.resync.close();
    this.localTier.close();
    this.states.announcer.flush();
  }

  async closeJournal(): Promise<void> {
    if (!this.backlog.journal) await this.#upkeep;
    await this.backlog.close();
  }
}
