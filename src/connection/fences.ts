import { isOutageReply } from '../commands/failure.js';
import type { Link } from './link.js';

/** How a server knows one of our connections. */
export interface ConnectionName {
  node: string;
  id: string;
  address: string;
  /** Ids start again when a server restarts, so a name holds only for the run in which it was given. */
  run?: string;
}

/** Nodes that never come back would otherwise be listed for ever. */
const MAX_ABANDONED = 1000;

/** Without run ids, only a TCP port tells our connection from another's. All on a Unix socket have the port 0. */
function canName({ address, run }: ConnectionName, currentRun: string | undefined): boolean {
  return run && currentRun ? run === currentRun : !address.endsWith(':0');
}

/**
 * A socket that we gave up on can still deliver its commands, after newer ones. So each is killed on the server
 * before any other connection to that node is used.
 */
export class Fences {
  /** Called when the set of connections that may still run commands has changed. */
  onChange: () => void = () => {};
  readonly #open = new Map<Link, ConnectionName>();
  #abandoned: ConnectionName[] = [];
  /** Connections of dead processes, with the masters on which each has been looked for. */
  readonly #inherited = new WeakMap<ConnectionName, Set<string>>();
  readonly #masters: () => string[];
  readonly #onDenied: (error: Error) => void;

  constructor(masters: () => string[], onDenied: (error: Error) => void) {
    this.#masters = masters;
    this.#onDenied = onDenied;
  }

  get open(): ConnectionName[] {
    return [...this.#open.values()];
  }

  get abandoned(): ConnectionName[] {
    return this.#abandoned;
  }

  /** Those worth keeping for the next process. `isKnown` says whether a node is still in the cluster. */
  unfenced(isKnown: (node: string) => boolean): ConnectionName[] {
    return this.#abandoned.filter((name) => isKnown(name.node) || this.#inherited.has(name));
  }

  inherit(connections: ConnectionName[]): void {
    for (const name of connections) this.#inherited.set(name, new Set());
    this.#abandon(connections);
  }

  #abandon(connections: ConnectionName[]): void {
    this.#abandoned = [...this.#abandoned, ...connections].slice(-MAX_ABANDONED);
    this.onChange();
  }

  add(link: Link): void {
    const { client, run } = link.greeting ?? {};
    if (!client) return;
    const name = { node: link.peer.address, ...client, run };
    if (!canName(name, run)) this.deny(new Error('on a Unix socket that takes INFO as well'));
    this.#open.set(link, name);
    this.onChange();
  }

  remove(link: Link, abandoned: boolean): void {
    const name = this.#open.get(link);
    if (!name) return;
    this.#open.delete(link);
    this.#abandon(abandoned ? [name] : []);
  }

  /** Kills the node's abandoned connections. The commands are queued on the link before this returns. */
  async enforce(link: Link): Promise<void> {
    const { greeting } = link;
    if (!greeting) return;
    const here = link.peer.address;
    // A dead process may have reached the node by another address. Its connection matches nothing on the others.
    const due = this.#abandoned.filter((name) => name.node === here || this.#inherited.get(name)?.has(here) === false);
    if (due.length === 0) return;
    const kills = due
      .filter((name) => canName(name, greeting.run))
      .map(({ id, address }) => link.call('client', 'kill', 'id', id, 'addr', address));
    const refused = (await Promise.allSettled(kills)).find((result) => result.status === 'rejected');
    if (link.closed || isOutageReply(refused?.reason)) return;
    if (refused) this.deny(refused.reason);
    const masters = this.#masters();
    const isDone = (name: ConnectionName): boolean => {
      const searched = this.#inherited.get(name)?.add(here);
      return name.node === here || (masters.length > 0 && masters.every((master) => searched?.has(master)));
    };
    const done = new Set(due.filter(isDone));
    this.#abandoned = this.#abandoned.filter((name) => !done.has(name));
    if (done.size > 0) this.onChange();
  }

  deny(cause: Error): void {
    const message =
      `Old connections cannot be fenced (${cause.message}). A write stuck in one could land after a newer write; ` +
      'allow CLIENT INFO and CLIENT KILL to prevent it.';
    this.#onDenied(new Error(message, { cause }));
  }
}
