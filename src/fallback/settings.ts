import type { ReadPicker } from '../routing/router.js';
import type { RoutingSettings } from '../routing/settings.js';
import type { Conflict, ConflictWinner } from './events.js';

export interface FallbackSettings {
  readonly dir: string;
  readonly name: string;
  readonly durability: 'fsync' | 'write' | 'batch';
  readonly flushInterval: number;
  readonly maxQueue: number;
  readonly maxBytes: number;
  readonly onClusterDown: 'degrade' | 'reject';
  readonly inDoubt: 'reject' | 'dedupe';
  readonly conflict: ConflictWinner | ((conflict: Conflict) => ConflictWinner);
  readonly waitForReplicas: number;
  /** Whether a command that needs Redis waits out a short break. */
  readonly waitsForRedis: boolean;
  readonly localValueBytes: number;
  readonly baseValueBytes: number;
}

export interface MemorySettings {
  /** Whether values are remembered while healthy. Pending writes use the memory tier either way. */
  readonly remember: boolean;
  readonly maxBytes: number;
  /** Nobody chose `maxBytes`, so it also shares half of the heap with the process's other such clients. */
  readonly pooled: boolean;
  readonly maxAge: number;
  readonly serveReads: boolean;
  readonly track: boolean;
  /** Keys that start with one of these are tracked even without `track`. Session stores add theirs. */
  readonly trackedPrefixes: Set<string>;
  readonly refill: boolean;
}

/** The checked options that one dispatcher works from. */
export interface DispatcherSettings {
  readonly routing: RoutingSettings;
  readonly fallback: FallbackSettings | undefined;
  readonly memory: MemorySettings;
  readonly pickReader: ReadPicker | undefined;
}
