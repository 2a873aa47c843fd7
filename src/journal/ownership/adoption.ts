import fs from 'node:fs';
import { join } from 'node:path';
import { now, wallClock } from '../../clock.js';
import { FallbackError } from '../../errors.js';
import { exists, ioError, isMissing, listFolder, syncFolder } from '../disk.js';
import {
  adoptedPath,
  describeFamily,
  type Header,
  type JournalFolder,
  listJournalPaths,
  newerFormatError,
  newestFormat,
  REMOVED_PREFIX,
  STAGING_PREFIX,
  writeHeader,
} from '../format/layout.js';
import { FORMAT } from '../format/line.js';
import type { JournalRecord } from '../format/record.js';
import { Origin, type Surroundings } from '../store/origin.js';
import { isOwnerAlive } from './listener.js';

/** A folder being built has no listener for its first moments, so only an old one is known to be abandoned. */
const ABANDONED_AFTER_MS = 10 * 60_000;

interface DeadJournal {
  path: string;
  family: JournalFolder[];
}

/** A journal that is ours already, though not yet in the index. */
interface Claim extends JournalFolder {
  destination: string;
}

/** A journal is as old as its oldest adoptee: one that crashed between two claims must come before the second. */
function startOf({ family }: DeadJournal): number {
  return Math.min(...family.map(({ header }) => header?.owner.startedAt ?? 0));
}

/** Finds the dead journals of our name, moves them into our folder and reads them. One call at a time. */
export class Adopter {
  readonly #own: Origin;
  readonly #surroundings: Surroundings;
  readonly #reported = new Set<string>();
  #deadSince = new Map<string, number>();
  #claims: Claim[] = [];
  #lastRank = 0;

  constructor(own: Origin, surroundings: Surroundings) {
    this.#own = own;
    this.#surroundings = surroundings;
  }

  /** True after a failure left journals in our folder that the index does not show. The next call reads them. */
  get hasUnread(): boolean {
    return this.#claims.length > 0;
  }

  /** Returns the new origins in backlog order. */
  async adopt(deadFor: number, onRecord: (record: JournalRecord) => void): Promise<Origin[]> {
    await this.#clearLeftovers();
    for (const journal of await this.#findDead(deadFor)) await this.#claim(journal);
    if (!this.hasUnread) return [];
    await this.#flatten();
    const origins: Origin[] = [];
    try {
      for (const claim of this.#claims) {
        const origin = new Origin(claim.id, claim.path, claim.header ?? this.#standInHeader(), this.#surroundings);
        origins.push(origin);
        if (!claim.header) await this.#mendHeader(origin);
        await origin.load(onRecord);
      }
    } catch (error) {
      await Promise.all(origins.map((origin) => origin.release()));
      throw error;
    }
    this.#claims = [];
    return origins;
  }

  async #findDead(deadFor: number): Promise<DeadJournal[]> {
    const deadSince = new Map<string, number>();
    const dead: DeadJournal[] = [];
    for (const path of await listJournalPaths(this.#surroundings.parent)) {
      if (path === this.#own.folder) continue;
      try {
        if (await isOwnerAlive(path)) continue;
        const since = this.#deadSince.get(path) ?? now();
        deadSince.set(path, since);
        if (now() - since < deadFor) continue;
        const family = await describeFamily(path);
        const format = newestFormat(family);
        if (format > FORMAT) this.#reportOnce(path, newerFormatError(path, format));
        else if (!(await isOwnerAlive(path, family.at(-1)?.header?.owner))) dead.push({ path, family });
      } catch (cause) {
        this.#reportOnce(path, ioError('examine the journal', path, cause));
      }
    }
    this.#deadSince = deadSince;
    return dead.sort((left, right) => startOf(left) - startOf(right));
  }

  /** The rename decides the race: it succeeds for exactly one process. */
  async #claim({ path, family }: DeadJournal): Promise<void> {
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

  async #mendHeader({ id, folder, header }: Origin): Promise<void> {
    const message = `The header of ${folder} is missing or corrupt. Its records are kept.`;
    this.#reportOnce(folder, new FallbackError('JOURNAL_IO', message));
    // Records can be read without it, and a missing one is written again by the next sweep.
    await writeHeader(folder, id, header).catch(() => {});
  }

  async #clearLeftovers(): Promise<void> {
    for (const name of await listFolder(this.#surroundings.parent)) {
      const path = join(this.#surroundings.parent, name);
      try {
        if (name.startsWith(REMOVED_PREFIX) || (name.startsWith(STAGING_PREFIX) && (await isAbandoned(path)))) {
          await fs.promises.rm(path, { recursive: true, force: true });
        }
      } catch {
        // Another process is clearing it too, or the next call will. It holds nothing pending.
      }
    }
  }

  #reportOnce(path: string, error: Error): void {
    if (this.#reported.has(path)) return;
    this.#reported.add(path);
    this.#surroundings.report(error);
  }
}

async function isAbandoned(staging: string): Promise<boolean> {
  const { mtimeMs } = await fs.promises.stat(staging);
  return wallClock() - mtimeMs > ABANDONED_AFTER_MS && !(await isOwnerAlive(staging));
}
