import type { ConnectionName } from '../../connection/fences.js';
import type { Journal } from '../../journal/journal.js';
import type { Topology } from '../../routing/topology/topology.js';

/**
 * Any client of a journal may replay any of its records, and so may whoever adopts it. So each client fences the
 * connections that the others gave up on, and the journal lists the connections of all.
 */
export class SharedFences {
  /** Resolves when the list as it is now is on disk. Never rejects. */
  saved: Promise<void> = Promise.resolve();
  readonly #journal: Journal;
  readonly #report: (error: Error) => void;
  /** For each client, the connections that it has been told to fence. */
  readonly #told = new Map<Topology, WeakSet<ConnectionName>>();
  /** What there was no client to tell. */
  #untold: ConnectionName[] = [];
  #spreading = false;

  constructor(journal: Journal, report: (error: Error) => void) {
    this.#journal = journal;
    this.#report = report;
  }

  /** `onChange` hears when the client opens or loses a connection. */
  add(topology: Topology, onChange: () => void): void {
    this.#told.set(topology, new WeakSet());
    topology.fences.onChange = () => {
      onChange();
      this.#spread([]);
    };
    this.#spread(this.#journal.takeInheritedConnections());
  }

  /** Passes on the connections of the journals that were adopted since the last call. */
  inherit(): void {
    const inherited = this.#journal.takeInheritedConnections();
    if (inherited.length > 0) this.#spread(inherited);
  }

  /** Call it once the client's links are closed. */
  remove(topology: Topology): void {
    const { fences, nodes } = topology;
    if (!this.#told.delete(topology)) return;
    fences.onChange = () => {};
    this.#spread(fences.unfenced((node) => nodes.size === 0 || nodes.has(node)));
  }

  #spread(more: ConnectionName[]): void {
    if (this.#spreading) return;
    this.#spreading = true;
    const names = new Set([...this.#untold, ...more]);
    this.#untold = this.#told.size === 0 ? [...names] : [];
    for (const [{ fences }, told] of this.#told) {
      for (const name of fences.abandoned) {
        names.add(name);
        told.add(name);
      }
    }
    for (const [topology, told] of this.#told) {
      const news = [...names].filter((name) => !told.has(name));
      for (const name of news) told.add(name);
      if (news.length > 0) topology.inheritFences(news);
    }
    this.#spreading = false;
    const lists = [...this.#told.keys()].flatMap(({ fences }) => [...fences.open, ...fences.abandoned]);
    this.saved = this.#journal.saveConnections([...new Set([...lists, ...this.#untold])]).catch(this.#report);
  }
}
