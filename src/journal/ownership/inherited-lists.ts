import type { Connection } from '../format/record.js';
import type { Origin } from '../store/origin.js';

/** Hands the adoptees' lists of connections over to us. Each stays on disk until a list of ours has replaced it. */
export class InheritedLists {
  #untaken: Origin[] = [];
  readonly #taken = new Set<Origin>();

  add(origins: Origin[]): void {
    this.#untaken.push(...origins.filter(({ connections }) => connections.length > 0));
  }

  take(): Connection[] {
    const origins = this.#untaken.splice(0);
    for (const origin of origins) this.#taken.add(origin);
    return origins.flatMap((origin) => origin.connections);
  }

  /** Removes the lists that were taken before this call, once our own is saved. */
  async replaceBy(saving: Promise<void>): Promise<void> {
    const replaced = [...this.#taken];
    await saving;
    for (const origin of replaced) {
      if (!this.#taken.delete(origin)) continue;
      origin.connections = [];
      await origin.saveConnections();
    }
  }
}
