import { once } from 'node:events';
import { connect, createServer, type Server, type Socket } from 'node:net';
import type { LocalCluster } from '../../src/testing/servers/local-cluster.js';
import type { LocalNode } from '../../src/testing/servers/local-node.js';
import { claimPorts, type PortClaim } from '../../src/testing/servers/ports.js';

export interface Endpoint {
  host: string;
  port: number;
}

type Mode = 'pass' | 'drop-replies' | 'blackhole';

const HOST = '127.0.0.1';

/** One client's connection and its counterpart to the target. */
class Tunnel {
  readonly #client: Socket;
  readonly #target: Endpoint;
  readonly #onClose: () => void;
  #upstream: Socket | undefined;
  #mode: Mode = 'blackhole';
  /** What the network has yet to deliver, in order: bytes, and the news that one side has closed. */
  #held: (() => void)[] = [];

  constructor(client: Socket, target: Endpoint, onClose: () => void) {
    this.#client = client;
    this.#target = target;
    this.#onClose = onClose;
    client.on('data', (chunk) => this.#deliver(() => this.#upstream?.write(chunk)));
    // An error is followed by 'close'. Even a reset client's earlier bytes must arrive, so the target gets a plain end.
    client.on('error', () => {});
    client.on('close', () => this.#deliver(() => this.#upstream?.end()));
  }

  setMode(mode: Mode): void {
    this.#mode = mode;
    if (mode === 'blackhole') return;
    this.#upstream ??= this.#connect();
    for (const action of this.#held.splice(0)) action();
  }

  reset(): void {
    this.#held = [];
    if (!this.#client.destroyed) {
      if (this.#client.writableEnded) this.#client.destroy();
      else this.#client.resetAndDestroy();
    }
    this.#upstream?.destroy();
    this.#onClose();
  }

  #connect(): Socket {
    const upstream = connect({ host: this.#target.host, port: this.#target.port, noDelay: true });
    upstream.on('data', (chunk) => {
      if (this.#mode === 'drop-replies') return;
      this.#deliver(() => this.#client.writable && this.#client.write(chunk));
    });
    upstream.on('error', () => {});
    upstream.on('close', () =>
      this.#deliver(() => {
        this.#client.destroySoon();
        this.#onClose();
      }),
    );
    return upstream;
  }

  #deliver(action: () => void): void {
    if (this.#mode === 'blackhole') this.#held.push(action);
    else action();
  }
}

/** A loopback TCP proxy that stands for the network between a client and one server. */
export class FaultProxy {
  readonly host = HOST;
  readonly port: number;
  readonly #claim: PortClaim;
  readonly #server: Server;
  readonly #tunnels = new Set<Tunnel>();
  #mode: Mode = 'pass';
  #listening: Promise<unknown> | undefined;
  #closed = false;

  constructor(target: Endpoint, claim: PortClaim) {
    this.port = Number(claim.ports[0]);
    this.#claim = claim;
    this.#server = createServer({ noDelay: true }, (client) => {
      const tunnel: Tunnel = new Tunnel(client, target, () => this.#tunnels.delete(tunnel));
      this.#tunnels.add(tunnel);
      tunnel.setMode(this.#mode);
    });
  }

  /** Requests reach the server, and its replies are lost. */
  dropReplies(): Promise<void> {
    return this.#enter('drop-replies');
  }

  /** Bytes in both directions are held until `restore()`. New connections are accepted, and silent. */
  blackhole(): Promise<void> {
    return this.#enter('blackhole');
  }

  /** Lets new connections work, while the open ones keep their fault until `restore()`. */
  passNewConnections(): void {
    this.#mode = 'pass';
  }

  /** Resets the open connections and refuses new ones. */
  refuse(): void {
    if (this.#listening) this.#server.close();
    this.#listening = undefined;
    this.resetConnections();
  }

  /** Resets the open connections, and loses what was held for them. */
  resetConnections(): void {
    for (const tunnel of this.#tunnels) tunnel.reset();
  }

  /** Ends the fault. Held bytes are delivered, even those of a client that has closed since. */
  restore(): Promise<void> {
    return this.#enter('pass');
  }

  async close(): Promise<void> {
    this.#closed = true;
    await this.#listening;
    this.refuse();
    this.#claim.release();
  }

  async #enter(mode: Mode): Promise<void> {
    if (this.#closed) return;
    this.#mode = mode;
    for (const tunnel of this.#tunnels) tunnel.setMode(mode);
    this.#listening ??= once(this.#server.listen(this.port, HOST), 'listening');
    await this.#listening;
  }
}

export async function startProxy(target: Endpoint): Promise<FaultProxy> {
  const proxy = new FaultProxy(target, await claimPorts(1, HOST));
  await proxy.restore();
  return proxy;
}

export interface ProxiedCluster {
  /** For ioredis's option of the same name. */
  readonly natMap: Record<string, Endpoint>;
  readonly startupNodes: Endpoint[];
  proxyOf(node: LocalNode): FaultProxy;
  close(): Promise<void>;
}

/** Puts a proxy in front of each node. The nodes still reach each other directly. */
export async function proxyCluster(cluster: LocalCluster): Promise<ProxiedCluster> {
  const proxies = new Map<string, FaultProxy>();
  for (const node of cluster.nodes) proxies.set(node.address, await startProxy(node));
  const natMap = Object.fromEntries([...proxies].map(([address, { host, port }]) => [address, { host, port }]));
  return {
    natMap,
    startupNodes: [...proxies.values()].map(({ host, port }) => ({ host, port })),
    proxyOf({ address }) {
      const proxy = proxies.get(address);
      if (!proxy) throw new Error(`${address} is not part of this cluster.`);
      return proxy;
    },
    async close() {
      await Promise.all([...proxies.values()].map((proxy) => proxy.close()));
    },
  };
}
