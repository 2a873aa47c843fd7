import type { SlotRange } from '../commands/slot.js';
import type { Shard } from '../routing/topology/topology.js';

/** Where a slot's calls go: to Redis, to the local tier, or to the local tier while its backlog is replayed. */
export type SlotState = 'healthy' | 'degraded' | 'resyncing';

/** Slots of one master that changed state together. */
export interface SlotsEvent {
  /** The master as `host:port`, or `null` when the slots have none or no slot map could be fetched. */
  node: string | null;
  slots: SlotRange[];
  /** On `degraded`: why. */
  cause?: Error;
}

/** Someone else changed a string between this client's last sight of it and the replay of a pending write. */
export interface Conflict {
  key: string;
  slot: number;
  /** What the pending write stores, or `null` for a delete. */
  local: string | null;
  /** What Redis holds. `null` when that is not a string, or the reply that carried it was lost. */
  remote: string | null;
  /** When the pending write was made, in ms since the epoch. */
  at: number;
}

export type ConflictWinner = 'local-wins' | 'remote-wins';

export interface ConflictEvent extends Conflict {
  winner: ConflictWinner;
}

/** An acknowledged write that will not reach Redis. */
export interface DiscardedEvent {
  key: string;
  slot: number;
  /** The command as it was to be replayed, in lower case. */
  command: string;
  reason: string;
  /** The dead-letter file that keeps the write. */
  file: string;
}

export interface TopologyEvent {
  before: Shard[];
  after: Shard[];
}

/** A failure that no caller was waiting for. */
export interface BackgroundErrorEvent {
  /** The work that failed, such as `refresh`, `resync`, `journal` or `fence`. */
  source: string;
  error: Error;
}

/** The events that this library adds to those of ioredis. */
export interface FallbackEvents {
  degraded: SlotsEvent;
  resyncing: SlotsEvent;
  recovered: SlotsEvent;
  conflict: ConflictEvent;
  discarded: DiscardedEvent;
  topology: TopologyEvent;
  backgroundError: BackgroundErrorEvent;
}

export type Emit = <Name extends keyof FallbackEvents>(name: Name, event: FallbackEvents[Name]) => void;
