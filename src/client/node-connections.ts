import type { EventEmitter } from 'node:events';
import type { Redis as Ioredis, NodeRole } from 'ioredis';
import { isReplyError } from '../commands/reply.js';
import { destroyConnection, isWaiting } from '../connection/dialing/ioredis-internals.js';
import type { Node } from '../routing/topology/node.js';
import type { Topology } from '../routing/topology/topology.js';
import { clearInterval, queueMicrotask, setImmediate, setInterval } from '../time/timers.js';

type Notify = (event: string, ...args: unknown[]) => void;

/** A node that answers, if only with CLUSTERDOWN or LOADING, can still be asked. */
function isDead({ outage }: Node): boolean {
  return outage !== undefined && !isReplyError(outage);
}

/** Plain ioredis connections to single nodes, for `nodes()` and `eachNode()`. Each connects when it is first used. */
export class NodeConnections {
  readonly #topology: Topology;
  readonly #client: EventEmitter;
  readonly #notify: Notify;
  /** Those whose last event was `+node`. */
  readonly #announced = new Set<Node>();
  readonly #connections = new Map<Node, Ioredis>();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(topology: Topology, client: EventEmitter, notify: Notify) {
    this.#topology = topology;
    this.#client = client;
    this.#notify = notify;
    // A node has its role only when the whole map has been applied.
    topology.on('added', (node) => queueMicrotask(() => this.#review(node)));
    // As in ioredis, `-node` comes after the refresh that found it gone has ended.
    topology.on('removed', (node) => setImmediate(() => this.#review(node)));
    topology.on('health', (node) => node && this.#review(node));
  }

  /** As in ioredis, a node leaves the list when it leaves the map or dies, and joins it again when it is back. */
  #review(node: Node): void {
    const listed = this.#topology.nodes.get(node.address) === node && !isDead(node);
    if (listed !== this.#announced.has(node) && !this.#topology.settings.standalone) {
      const event = listed ? '+node' : '-node';
      this.#announced[listed ? 'add' : 'delete'](node);
      if (this.#client.listenerCount(event) > 0) this.#notify(event, this.of(node), node.address);
    }
    if (!listed) this.drop(node);
  }

  list(role: NodeRole, evenIfDead: boolean): Ioredis[] {
    return [...this.#topology.nodes.values()]
      .filter((node) => evenIfDead || !isDead(node))
      .filter((node) => role === 'all' || (role === 'master') === (node.role === 'master'))
      .map((node) => this.of(node));
  }

  of(node: Node): Ioredis {
    const readOnly = node.role === 'replica';
    const known = this.#connections.get(node);
    if (known && known.status !== 'end') {
      if (known.options.readOnly !== readOnly && known.status !== 'wait')
        known[readOnly ? 'readonly' : 'readwrite']().catch(() => {});
      known.options.readOnly = readOnly;
      return known;
    }
    const connection = this.#topology.dialer.plainConnection(node, {
      readOnly,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: true,
      maintNotifications: 'disabled',
    });
    connection.on('error', (error: Error) => this.#notify('node error', error, node.address));
    this.#connections.set(node, connection);
    if (this.#closed) this.drop(node);
    else this.#timer ??= setInterval(() => this.#check(), this.#topology.settings.timeout / 2).unref();
    return connection;
  }

  /** ioredis would wait on a frozen node for ever. A PING on our own link tells that from a blocking command. */
  #check(): void {
    for (const [node, connection] of this.#connections) {
      if (!isWaiting(connection)) continue;
      node.call('ping').catch((error) => {
        if (!isReplyError(error) && !node.usable && this.#connections.get(node) === connection) this.drop(node);
      });
    }
  }

  /** Ends the node's connection, which fails the commands that wait on it. */
  drop(node: Node): void {
    const connection = this.#connections.get(node);
    this.#connections.delete(node);
    if (connection) destroyConnection(connection);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const node of this.#connections.keys()) this.drop(node);
  }
}
