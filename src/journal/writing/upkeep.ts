import { FallbackError } from '../../errors.js';
import { removeJournalFolder } from '../format/layout.js';
import type { OwnFolder } from '../ownership/own-folder.js';
import type { Origin, Surroundings } from '../store/origin.js';
import { compact, deleteSpent, planCompaction } from './compaction.js';
import { Expiry, type ExpiryJudge } from './expiry.js';

export interface UpkeepOptions extends Surroundings {
  ownFolder: OwnFolder;
  /** In backlog order, ours last. Shared with the journal, and changed in place. */
  origins: Origin[];
  segmentBytes: number;
  isExpired: ExpiryJudge;
  isStopped(): boolean;
}

/** Keeps the files in step with the index: puts back what went missing, and reclaims space. One call at a time. */
export class Upkeep {
  readonly #options: UpkeepOptions;
  readonly #expiry: Expiry;

  constructor(options: UpkeepOptions) {
    this.#options = options;
    this.#expiry = new Expiry(options.isExpired, options.isStopped);
  }

  async repair(): Promise<void> {
    const { ownFolder, origins, report } = this.#options;
    if (await ownFolder.establish()) {
      const message = `${ownFolder.path} was deleted while in use. Its pending writes are being written again.`;
      report(new FallbackError('JOURNAL_IO', message));
    }
    for (const origin of origins) {
      await origin.restore();
      for (const segment of origin.segments.filter(({ needsRewrite }) => needsRewrite)) {
        await compact(origin, [segment]);
      }
    }
  }

  async sweep(): Promise<void> {
    const { origins, segmentBytes, isStopped } = this.#options;
    try {
      // Repairing saves the drops, which should be durable before the records that they cover start to go.
      await this.repair();
    } finally {
      // But on a full disk, deleting is the only way forward.
      await this.removeEmptyAdoptees();
      for (const origin of origins) await deleteSpent(origin);
    }
    for (const origin of origins) {
      for (const run of planCompaction(origin.segments, segmentBytes)) {
        if (isStopped()) return;
        await compact(origin, run);
      }
    }
    await this.#expiry.sweep(origins);
  }

  async removeEmptyAdoptees(): Promise<void> {
    const { origins, parent } = this.#options;
    for (const origin of origins.slice(0, -1)) {
      if (!origin.isEmpty) continue;
      // Windows does not rename a folder that has open files.
      await deleteSpent(origin);
      await origin.drops.retire(() => removeJournalFolder(origin.folder, parent));
      origins.splice(origins.indexOf(origin), 1);
      await origin.release();
    }
  }
}
