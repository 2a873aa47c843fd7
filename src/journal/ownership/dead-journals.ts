import fs from 'node:fs';
import { sep } from 'node:path';
import { now, wallClock } from '../../time/clock.js';
import { ioError, listFolder } from '../disk.js';
import {
  describeFamily,
  isJournalName,
  type JournalFolder,
  newerFormatError,
  newestFormat,
  REMOVED_PREFIX,
  STAGING_PREFIX,
} from '../format/layout.js';
import { FORMAT } from '../format/line.js';
import { skimFamily } from '../format/skim.js';
import type { Surroundings } from '../store/origin.js';
import { isOwnerAlive } from './listener.js';
import { isOwnedHere } from './own-folder.js';

/** A folder being built has no listener for its first moments, so only an old one is known to be abandoned. */
const ABANDONED_AFTER_MS = 10 * 60_000;
/** If each of many clients asked all the others at every look, the work would grow with the square of their number. */
const PROBES_PER_LOOK = 2;

export interface DeadJournal {
  path: string;
  family: JournalFolder[];
}

export interface AdoptionTerms {
  /** How long a journal must have been seen dead, in ms. */
  deadFor: number;
  /** Given the slots with pending writes. Without it, every dead journal is wanted. */
  wants?(slots: number[]): boolean;
}

interface Death {
  since: number;
  slots?: number[];
}

/** A journal is as old as its oldest adoptee: one that crashed between two claims must come before the second. */
function startOf({ family }: DeadJournal): number {
  return Math.min(...family.map(({ header }) => header?.owner.startedAt ?? 0));
}

/** Watches the other journals of a name for the death of their owners. One call at a time. */
export class DeadJournals {
  readonly #own: string;
  readonly #surroundings: Surroundings;
  readonly #reported = new Set<string>();
  /** The one that was asked longest ago comes first. */
  readonly #alive = new Set<string>();
  readonly #dead = new Map<string, Death>();

  constructor(own: string, surroundings: Surroundings) {
    this.#own = own;
    this.#surroundings = surroundings;
  }

  /** Oldest first. */
  async find({ deadFor, wants }: AdoptionTerms): Promise<DeadJournal[]> {
    const paths = await this.#list();
    for (const known of [this.#alive, this.#dead]) {
      for (const path of known.keys()) if (!paths.has(path)) known.delete(path);
    }
    const others = [...this.#alive];
    const due = [...others.splice(0, PROBES_PER_LOOK), ...[...paths].filter((path) => !this.#alive.has(path))];
    const deaths = this.#dead.size;
    for (const path of due) await this.#probe(path);
    // Processes often end together, and their journals must then be found together to be taken in order.
    if (this.#dead.size > deaths) for (const path of others) await this.#probe(path);

    const found: DeadJournal[] = [];
    for (const [path, death] of this.#dead) {
      if (now() - death.since < deadFor || (death.slots && wants?.(death.slots) === false)) continue;
      try {
        const family = await describeFamily(path);
        const format = newestFormat(family);
        if (format > FORMAT) throw newerFormatError(path, format);
        if (await isOwnerAlive(path, family.at(-1)?.header?.owner)) continue;
        if (wants) death.slots ??= [...(await skimFamily(family)).slots.keys()];
        if (!wants || wants(death.slots ?? [])) found.push({ path, family });
      } catch (cause) {
        this.#reportOnce(path, cause);
      }
    }
    return found.sort((left, right) => startOf(left) - startOf(right));
  }

  async #probe(path: string): Promise<void> {
    this.#alive.delete(path);
    try {
      if (await isOwnerAlive(path)) {
        this.#alive.add(path);
        this.#dead.delete(path);
      } else if (!this.#dead.has(path)) {
        this.#dead.set(path, { since: now() });
      }
    } catch (cause) {
      this.#dead.delete(path);
      this.#reportOnce(path, cause);
    }
  }

  #reportOnce(path: string, cause: unknown): void {
    if (!this.#reported.has(path)) this.#surroundings.report(ioError('examine the journal', path, cause));
    this.#reported.add(path);
  }

  /** Also clears what crashes left of journals on their way in or out. */
  async #list(): Promise<Set<string>> {
    const paths = new Set<string>();
    for (const name of await listFolder(this.#surroundings.parent)) {
      const path = this.#surroundings.parent + sep + name;
      if (isJournalName(name) && path !== this.#own && !isOwnedHere(path)) paths.add(path);
      try {
        if (name.startsWith(REMOVED_PREFIX) || (name.startsWith(STAGING_PREFIX) && (await isAbandoned(path)))) {
          await fs.promises.rm(path, { recursive: true, force: true });
        }
      } catch {
        // Another process is clearing it too, or the next call will. It holds nothing pending.
      }
    }
    return paths;
  }
}

async function isAbandoned(staging: string): Promise<boolean> {
  const { mtimeMs } = await fs.promises.stat(staging);
  return wallClock() - mtimeMs > ABANDONED_AFTER_MS && !(await isOwnerAlive(staging));
}
