import fs from 'node:fs';
import { join, resolve } from 'node:path';
import type { Server } from '../commands/server.js';
import { toError } from '../errors.js';
import { makeFolder } from '../journal/disk.js';
import { nameFolder, randomId } from '../journal/format/layout.js';
import type { Topology } from '../routing/topology/topology.js';
import type { FallbackSettings } from './settings.js';

const FILE = 'server.json';

/** A file that is missing or damaged says nothing, and is written again when a server answers. */
async function read(path: string): Promise<Server | undefined> {
  try {
    const { name, version } = JSON.parse(await fs.promises.readFile(path, 'utf8'));
    return (name === 'redis' || name === 'valkey') && Number.isInteger(version) ? { name, version } : undefined;
  } catch {
    return undefined;
  }
}

/** Keeps the server's name and version beside the journals, for an app that starts in an outage and cannot ask. */
export class KnownVersion {
  readonly #folder: string;
  readonly #topology: Topology;
  #saved: Promise<void> = Promise.resolve();

  constructor({ dir, name }: FallbackSettings, topology: Topology) {
    this.#folder = nameFolder(resolve(dir), name);
    this.#topology = topology;
    topology.on('server', (server) => {
      this.#saved = this.#saved.then(() => this.#save(server));
    });
  }

  async load(): Promise<void> {
    const server = await read(join(this.#folder, FILE));
    this.#topology.lastServer ??= server;
  }

  /** Never rejects. */
  get saved(): Promise<void> {
    return this.#saved;
  }

  async #save(server: Server): Promise<void> {
    // Other processes share the folder, and none may read half a file.
    const draft = join(this.#folder, `${FILE}.${randomId()}`);
    try {
      await makeFolder(this.#folder);
      await fs.promises.writeFile(draft, `${JSON.stringify(server)}\n`, { mode: 0o600 });
      await fs.promises.rename(draft, join(this.#folder, FILE));
    } catch (error) {
      this.#topology.report('journal', toError(error));
      await fs.promises.rm(draft, { force: true }).catch(() => {});
    }
  }
}
