import { Redis as Ioredis } from 'ioredis';
import { destroyConnection } from '../routing/ioredis-internals.js';
import type { Node } from '../routing/node.js';
import type { Topology } from '../routing/topology.js';

/** Plain ioredis connections to single nodes, for `nodes()` and `eachNode()`. Each connects when it is first used. */
export class NodeConnections {
  readonly #topology: Topology;
  readonly #onError: (error: Error, address: string) => void;
  readonly #connections = new Map<Node, Ioredis>();

  constructor(topology: Topology, onError: (error: Error, address: string) => void) {
    this.#topology = topology;
    this.#onError = onError;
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
    return connection;
  }

  /** Ends the node's connection, which fails the commands that wait on it. */
  drop(node: Node): void {
    const connection = this.#connections.get(node);
    this.#connections.delete(node);
    if (connection) destroyConnection(connection);
  }

  close(): void {
    for (const node of this.#connections.keys()) this.drop(node);
  }
}
