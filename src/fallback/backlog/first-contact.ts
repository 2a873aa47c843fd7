import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { FallbackError } from '../../errors.js';
import { exists, FILE_MODE } from '../../journal/disk.js';
import type { Topology } from '../../routing/topology/topology.js';

const PROBLEM = 'never reached';

/** Tells a mistyped address from an outage, by a file that says that the target has been reached from this folder. */
export class FirstContact {
  /** Resolves when the file is written, or could not be. */
  saved: Promise<void> = Promise.resolve();
  readonly #topology: Topology;
  readonly #target: string[];
  readonly #path: string;
  #reached = false;
  /** Undefined until the folder is open. */
  #isOnDisk: boolean | undefined;

  /** `folder` is that of the client's name. */
  constructor(folder: string, target: string[], topology: Topology) {
    const hash = createHash('sha256').update(target.toSorted().join()).digest('hex').slice(0, 16);
    this.#path = join(folder, `reached-${hash}`);
    this.#target = target;
    this.#topology = topology;
    topology.on('health', () => this.review());
    topology.on('refreshed', () => this.review());
    topology.on('server', () => {
      this.#reached = true;
      this.review();
    });
  }

  async load(): Promise<void> {
    this.#isOnDisk = await exists(this.#path).catch(() => false);
    this.review();
  }

  review(): void {
    if (this.#isOnDisk) return;
    const { nodes, fences, problems, shards, settings, failure } = this.#topology;
    const hasMap = !settings.standalone && shards.length > 0;
    this.#reached ||=
      hasMap || fences.open.length > 0 || [...nodes.values()].some((node) => node.connected && node.usable);
    if (this.#isOnDisk === undefined) return;
    if (this.#reached) {
      this.#isOnDisk = true;
      problems.clear(PROBLEM);
      // Without the file, the worst that follows is one error too many at the next start in an outage.
      this.saved = fs.promises.writeFile(this.#path, '', { mode: FILE_MODE }).catch(() => {});
      return;
    }
    // A server that answers and refuses us has its own error.
    const cause = this.#topology.faultOf(0) ? undefined : (failure ?? this.#topology.owners[0]?.outage);
    if (!cause) {
      problems.clear(PROBLEM);
      return;
    }
    const message =
      `${this.#target.join(', ')} has never been reached from ${dirname(this.#path)} (${cause.message}). Writes are ` +
      'acknowledged and kept there, and will not arrive unless it answers. Likely causes: a wrong host or port, TLS ' +
      'on one side only, a firewall, or a server that has not started yet.';
    problems.raise(PROBLEM, new FallbackError('SLOT_UNAVAILABLE', message, { cause }));
  }
}
