import { HASH_SLOTS } from '../../commands/slot.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import type { SlotState } from '../../fallback/events.js';
import type { Node } from '../../routing/topology/node.js';
import { now } from '../../time/clock.js';
import type { HealthStatus } from './health.js';

export interface NodeStats {
  /** `host:port`. */
  address: string;
  role: 'master' | 'replica';
  /** `'idle'`: nothing is known against it, and no connection is open. `'misconfigured'`: such as a wrong password. */
  state: 'up' | 'idle' | 'down' | 'misconfigured';
  /** Open connections for commands. */
  connections: number;
  inFlight: number;
}

/** Totals since the client was made. A command that is split across slots counts once for each slot. */
export interface Counters {
  /** Calls that a node answered. */
  redisCalls: number;
  /** Healthy reads that `memory.serveReads` answered. */
  memoryCalls: number;
  /** Calls that the local tier ran. */
  localCalls: number;
  moved: number;
  ask: number;
  tryAgain: number;
  /** Slot maps fetched. */
  refreshes: number;
  /** Pending writes that have left the journal. */
  replayed: number;
  conflicts: number;
  discarded: number;
  /** Pending writes that a newer write made pointless. */
  superseded: number;
}

export interface Stats {
  /** As `health()` gives it, with its reasons. */
  health: HealthStatus;
  /** How many slots are in each state. */
  slots: Record<SlotState, number>;
  nodes: NodeStats[];
  /** Writes that have not reached Redis. `oldestAge` is in ms, and 0 when there are none. */
  pending: { writes: number; bytes: number; oldestAge: number };
  memory: { bytes: number; maxBytes: number; keys: number };
  counters: Counters;
}

export function noCounters(): Counters {
  const calls = { redisCalls: 0, memoryCalls: 0, localCalls: 0 };
  const replay = { replayed: 0, conflicts: 0, discarded: 0, superseded: 0 };
  return { ...calls, moved: 0, ask: 0, tryAgain: 0, refreshes: 0, ...replay };
}

export function addCounters(total: Counters, { router, fallback, topology, memoryCalls }: Dispatcher): void {
  const counters: Partial<Counters> = {
    ...router.counters,
    ...fallback?.conflicts.counters,
    memoryCalls,
    localCalls: fallback?.localTier.calls,
    refreshes: topology.refreshes,
    replayed: fallback?.resync.replayed,
  };
  for (const name of Object.keys(total) as (keyof Counters)[]) total[name] += counters[name] ?? 0;
}

function describeNode(node: Node): NodeStats {
  const { address, role, links, inFlight } = node;
  const state = node.fault ? 'misconfigured' : node.outage ? 'down' : links.size > 0 ? 'up' : 'idle';
  return { address, role, state, connections: links.size, inFlight };
}

/** Slots and nodes are those of `current`; the rest is summed over the dispatchers of all databases in use. */
export function readStats(
  current: Dispatcher | undefined,
  dispatchers: Dispatcher[],
  past: Counters,
  maxBytes: number,
): Omit<Stats, 'health'> {
  const stats: Omit<Stats, 'health'> = {
    slots: { healthy: 0, degraded: 0, resyncing: 0 },
    nodes: [...(current?.topology.nodes.values() ?? [])].map(describeNode),
    pending: { writes: 0, bytes: 0, oldestAge: 0 },
    memory: { bytes: 0, maxBytes, keys: 0 },
    counters: { ...past },
  };
  for (let slot = 0; slot < HASH_SLOTS; slot++) stats.slots[current?.slotState(slot) ?? 'healthy']++;
  for (const dispatcher of dispatchers) {
    const { writes = 0, bytes = 0, oldestAt = now() } = dispatcher.fallback?.backlog.journal?.stats() ?? {};
    stats.pending.writes += writes;
    stats.pending.bytes += bytes;
    if (writes > 0) stats.pending.oldestAge = Math.max(stats.pending.oldestAge, Math.round(now() - oldestAt));
    stats.memory.bytes += dispatcher.memory.bytes;
    stats.memory.keys += dispatcher.memory.count;
    addCounters(stats.counters, dispatcher);
  }
  return stats;
}
