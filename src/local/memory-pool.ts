/** What a pool needs of a memory tier. */
export interface Pooled {
  readonly bytes: number;
  evictTo(bytes: number): void;
}

/** A limit that several memory tiers share, beside their own. When they pass it, the largest gives way. */
export class MemoryPool {
  bytes = 0;
  /** Those that hold anything. */
  readonly members = new Set<Pooled>();
  readonly #maxBytes: number;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  fit(): void {
    while (this.bytes > this.#maxBytes) {
      let largest: Pooled | undefined;
      for (const member of this.members) if (member.bytes > (largest?.bytes ?? 0)) largest = member;
      largest?.evictTo(largest.bytes - 1);
    }
  }
}
