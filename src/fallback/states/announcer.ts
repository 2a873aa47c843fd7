import type { Topology } from '../../routing/topology/topology.js';
import { clearTimeout, nextTick, setTimeout } from '../../time/timers.js';
import type { Emit } from '../events.js';

type Name = 'degraded' | 'resyncing' | 'recovered';

interface Group {
  readonly name: Name;
  readonly node: string | null;
  readonly cause: Error | undefined;
  readonly urgent: boolean;
  readonly slots: Set<number>;
}

/** Slots leave a resync one by one. Their event waits for the others, but no longer than this. */
const TRICKLE_WINDOW = 1000;

/** Turns changes of single slots into few events, keeping each slot's changes in order. */
export class Announcer {
  readonly #topology: Topology;
  readonly #emit: Emit;
  readonly #isResyncing: () => boolean;
  #groups: Group[] = [];
  #timer: NodeJS.Timeout | undefined;
  #scheduled = false;

  constructor(topology: Topology, emit: Emit, isResyncing: () => boolean) {
    this.#topology = topology;
    this.#emit = emit;
    this.#isResyncing = isResyncing;
  }

  /** `urgent` is for the start of an outage or of a resync, which comes for all slots at once and never waits. */
  add(name: Name, slot: number, cause: Error | undefined, urgent: boolean): void {
    const node = this.#topology.owners[slot]?.address ?? null;
    const fits = (group: Group): boolean => group.name === name && group.node === node && group.urgent === urgent;
    const latest = this.#groups.findLast((group) => fits(group) || group.slots.has(slot));
    if (latest && fits(latest)) latest.slots.add(slot);
    else this.#groups.push({ name, node, cause, urgent, slots: new Set([slot]) });
    if (this.#scheduled) return;
    this.#scheduled = true;
    nextTick(() => this.#release());
  }

  #release(): void {
    this.#scheduled = false;
    const urgent = this.#groups.filter((group) => group.urgent);
    const waiting = this.#groups.filter((group) => !group.urgent);
    const overtakes = (group: Group): boolean =>
      [...group.slots].some((slot) => waiting.some(({ slots }) => slots.has(slot)));
    if (!this.#isResyncing() || urgent.some(overtakes)) {
      this.flush();
      return;
    }
    this.#groups = waiting;
    if (waiting.length > 0) this.#timer ??= setTimeout(() => this.flush(), TRICKLE_WINDOW);
    this.#announce(urgent);
  }

  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#announce(this.#groups.splice(0));
  }

  #announce(groups: Group[]): void {
    for (const { name, node, cause, slots } of groups) {
      this.#emit(name, { node, slots: this.#topology.publicRanges(slots), ...(cause && { cause }) });
    }
  }
}
