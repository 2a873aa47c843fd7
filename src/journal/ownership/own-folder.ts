import fs from 'node:fs';
import { join } from 'node:path';
import { host } from '../../time/timers.js';
import { exists, makeFolder, syncFolder } from '../disk.js';
import { type Header, journalPath, removeJournalFolder, STAGING_PREFIX, writeHeader } from '../format/layout.js';
import { hasSocket, listenAsOwner, removeSocket } from './listener.js';

/** Hot reloads leave many copies of this module in one process, which need not ask one another if they are alive. */
const OWNED = Symbol.for('redis-cluster-fallback.owned-journals');
const globals: typeof host & { [OWNED]?: Set<string> } = host;
globals[OWNED] ??= new Set();
const owned = globals[OWNED];

export function isOwnedHere(path: string): boolean {
  return owned.has(path);
}

/** This process's own journal folder, with the listener that shows it to be alive. */
export class OwnFolder {
  readonly path: string;
  readonly #parent: string;
  readonly #id: string;
  readonly #header: Header;
  #stopListening: (() => Promise<void>) | undefined;

  constructor(parent: string, id: string, header: Header) {
    this.path = journalPath(parent, id);
    this.#parent = parent;
    this.#id = id;
    this.#header = header;
  }

  /** Makes the folder and its listener, or makes them again after a deletion. True if the folder was missing. */
  async establish(): Promise<boolean> {
    if (await exists(this.path)) {
      if (this.#stopListening && (await hasSocket(this.path, this.#id))) return false;
      await this.#listen(this.path);
      return false;
    }
    // Built under another name, because a journal without its listener would be taken for dead.
    const staging = join(this.#parent, STAGING_PREFIX + this.#id);
    try {
      await makeFolder(staging);
      await this.#listen(staging);
      await writeHeader(staging, this.#id, this.#header);
      await fs.promises.rename(staging, this.path);
    } catch (error) {
      await this.leave();
      await fs.promises.rm(staging, { recursive: true, force: true }).catch(() => {});
      throw error;
    }
    await syncFolder(this.#parent);
    return true;
  }

  remove(): Promise<void> {
    return removeJournalFolder(this.path, this.#parent);
  }

  /** From here on, another process may adopt the folder. */
  async leave(): Promise<void> {
    const stop = this.#stopListening;
    this.#stopListening = undefined;
    owned.delete(this.path);
    await removeSocket(this.path, this.#id);
    await stop?.();
  }

  async #listen(folder: string): Promise<void> {
    await this.leave();
    this.#stopListening = await listenAsOwner(folder, this.#id);
    owned.add(this.path);
  }
}
