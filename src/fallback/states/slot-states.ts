import { isClusterDown } from '../../commands/failure.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import type { Emit, SlotState } from '../events.js';
import { Announcer } from './announcer.js';

export const HEALTHY = 0;
export const DEGRADED = 1;
export const RESYNCING = 2;
const NAMES = ['healthy', 'degraded', 'resyncing'] as const;
const EVENTS = ['recovered', 'degraded', 'resyncing'] as const;
type State = typeof HEALTHY | typeof DEGRADED | typeof RESYNCING;

export interface SlotListener {
  /** The slot has writes that Redis must get before anything else. */
  hasBacklog(slot: number): boolean;
  /** The slot is not healthy, and its master can be tried. */
  onReplayable(slot: number): void;
  onChange(slot: number, state: State): void;
}

const REFILLING = new Error('it restarted empty and is being refilled');

/** Each slot's state. It is derived from the facts by `reconcile`, which makes every change. */
export class SlotStates {
  readonly states: Uint8Array;
  /** When each slot last left the healthy state. */
  readonly degradedAt: Float64Array;
  /** Slots whose master is reachable but keeps refusing their backlog, with the last refusal. */
  readonly stuck = new Map<number, Error>();
  readonly announcer: Announcer;
  readonly #wasStuck = new Set<number>();
  readonly #counts = [0, 0, 0];
  readonly #topology: Topology;
  readonly #listener: SlotListener;
  readonly #degradeOnClusterDown: boolean;

  constructor(
    states: Uint8Array,
    topology: Topology,
    listener: SlotListener,
    degradeOnClusterDown: boolean,
    emit: Emit,
  ) {
    this.states = states;
    this.degradedAt = new Float64Array(topology.slotCount);
    this.announcer = new Announcer(topology, emit, () => this.count(RESYNCING) + this.#wasStuck.size > 0);
    this.#counts[HEALTHY] = topology.slotCount;
    this.#topology = topology;
    this.#listener = listener;
    this.#degradeOnClusterDown = degradeOnClusterDown;
  }

  nameOf(slot: number): SlotState {
    return NAMES[this.states[slot] as State];
  }

  count(state: State): number {
    return this.#counts[state] as number;
  }

  get allHealthy(): boolean {
    return this.count(HEALTHY) === this.states.length;
  }

  /** Why the slot's master cannot be used now. */
  outageOf(slot: number): Error | undefined {
    const outage = this.#topology.outageOf(slot);
    if (!outage) return this.#topology.owners[slot]?.restartedEmpty ? REFILLING : undefined;
    const rejects = !this.#degradeOnClusterDown && this.states[slot] === HEALTHY && isClusterDown(outage);
    return rejects && !this.#listener.hasBacklog(slot) ? undefined : outage;
  }

  reconcile(slot: number): void {
    const outage = this.outageOf(slot);
    const backlog = this.#listener.hasBacklog(slot);
    if (!backlog || outage) this.stuck.delete(slot);
    // A node that will not let us in degrades no slot, but no slot recovers through it either.
    const fault = backlog || this.states[slot] !== HEALTHY ? this.#topology.faultOf(slot) : undefined;
    const cause = outage ?? fault ?? this.stuck.get(slot);
    const state = cause ? DEGRADED : backlog ? RESYNCING : HEALTHY;
    const before = this.states[slot] as State;
    if (state !== before) {
      this.states[slot] = state;
      (this.#counts[before] as number)--;
      (this.#counts[state] as number)++;
      if (before === HEALTHY) this.degradedAt[slot] = now();
      const urgent =
        state === DEGRADED ? cause !== this.stuck.get(slot) : state === RESYNCING && !this.#wasStuck.has(slot);
      if (state === DEGRADED && !urgent) this.#wasStuck.add(slot);
      else this.#wasStuck.delete(slot);
      this.announcer.add(EVENTS[state], slot, cause, urgent);
      this.#listener.onChange(slot, state);
    }
    if (backlog && !outage) this.#listener.onReplayable(slot);
  }

  reconcileOwnedBy(node: Node | undefined): void {
    const { owners } = this.#topology;
    for (let slot = 0; slot < owners.length; slot++) if (owners[slot] === node) this.reconcile(slot);
  }

  reconcileAll(): void {
    for (let slot = 0; slot < this.states.length; slot++) this.reconcile(slot);
  }
}
