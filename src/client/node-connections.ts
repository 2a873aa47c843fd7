import { Redis as Ioredis, type NodeRole } from 'ioredis';
import { isReplyError } from '../commands/reply.js';
import { destroyConnection, isWaiting } from '../connection/dialing/ioredis-internals.js';
import type { Node } from '../routing/topology/node.js';
import type { Topology } from '../routing/topology/topology.js';
import { clearInterval, setInterval } from '../timers.js';

/** Plain ioredis connections to single nodes, for `nodes()` and `eachNode()`. Each connects when it is first used. */
export class NodeConnections {
  readonly #topology: Topology;
  readonly #onError: (error: Error, address: string) => void;
  readonly #connections = new Map<Node, Ioredis>();
  #timer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(topology: Topology, onError: (error: Error, address: string) => void) {
    this.#topology = topology;
    this.#onError = onError;
  }

  list(role: NodeRole): Ioredis[] {
    return [...this.#topology.nodes.values()]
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
    const connection = new Ioredis({
      ...this.#topology.dialer.optionsFor(node),
      readOnly,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: true,
      maintNotifications: 'disabled',
    });
    connection.on('error', (error: Error) => this.#onError(error, node.address));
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
