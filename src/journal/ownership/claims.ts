import fs from 'node:fs';
import { FallbackError } from '../../errors.js';
import { exists, isMissing, syncFolder } from '../disk.js';
import { adoptedPath, HEADER_FILE, type Header, type JournalFolder, writeHeader } from '../format/layout.js';
import { Origin, type Surroundings } from '../store/origin.js';
import type { DeadJournal } from './dead-journals.js';

/** A journal that is ours already, though not yet in the index. */
interface Claim extends JournalFolder {
  destination: string;
}

/** Moves dead journals into our folder, and opens them. One call at a time. */
export class Claims {
  readonly #own: Origin;
  readonly #surroundings: Surroundings;
  #claims: Claim[] = [];
  #lastRank = 0;

  constructor(own: Origin, surroundings: Surroundings) {
    this.#own = own;
    this.#surroundings = surroundings;
  }

  /** True while our folder has journals that the index does not show. After a failure, the next call opens them again. */
  get hasUnread(): boolean {
    return this.#claims.length > 0;
  }

  /** The rename decides the race: it succeeds for exactly one process. */
  async claim({ path, family }: DeadJournal): Promise<void> {
    const destinations = family.map(({ id }) => adoptedPath(this.#own.folder, ++this.#lastRank, id));
    const root = destinations.at(-1) ?? path;
    try {
      await fs.promises.rename(path, root);
    } catch (error) {
      if (isMissing(error) && !(await exists(path))) return;
      throw error;
    }
    for (const [index, member] of family.entries()) {
      const moved = root + member.path.slice(path.length);
      this.#claims.push({ ...member, path: moved, destination: destinations[index] ?? moved });
    }
  }

  /** Hands all that has been claimed to `read`, in backlog order. If that fails, the origins are released. */
  async open(read: (origins: Origin[]) => Promise<void>): Promise<void> {
    await this.#flatten();
    const origins: Origin[] = [];
    try {
      for (const claim of this.#claims) {
        const origin = new Origin(claim.id, claim.path, claim.header ?? this.#standInHeader(), this.#surroundings);
        origins.push(origin);
        if (!claim.header) await this.#mendHeader(origin);
        await origin.open();
      }
      await read(origins);
    } catch (error) {
      await Promise.all(origins.map((origin) => origin.release()));
      throw error;
    }
    this.#claims = [];
  }

  /**
   * Lifts the adoptees' own adoptees into our folder, so that a crash loop cannot nest folders without end. They
   * take the ranks just below their holder's, first to last, so the backlog order is the same after every step.
   */
  async #flatten(): Promise<void> {
    for (const claim of this.#claims) {
      if (claim.path === claim.destination) continue;
      await fs.promises.rename(claim.path, claim.destination).catch((error) => {
        // Deleted since it was claimed: there is nothing left to lift, now or later.
        if (!isMissing(error)) throw error;
      });
      claim.path = claim.destination;
    }
    await syncFolder(this.#own.folder);
    await syncFolder(this.#surroundings.parent);
  }

  #standInHeader(): Header {
    return { ...this.#own.header, owner: { pid: 0, host: '', startedAt: 0 } };
  }

  async #mendHeader(origin: Origin): Promise<void> {
    const { id, folder, header } = origin;
    if (!(await origin.setAsideFile(HEADER_FILE, 1).catch(() => false))) {
      const message = `The header of ${folder} is missing. Its records are kept.`;
      this.#surroundings.report(new FallbackError('JOURNAL_IO', message));
    }
    // Records can be read without it, and a missing one is written again by the next sweep.
    await writeHeader(folder, id, header).catch(() => {});
  }
}
