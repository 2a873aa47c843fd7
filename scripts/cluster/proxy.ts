import { once } from 'node:events';
import { createServer, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalCluster } from '../../src/testing/servers/local-cluster.js';
import type { LocalNode } from '../../src/testing/servers/local-node.js';
import { claimPorts, type PortClaim } from '../../src/testing/servers/ports.js';
import { type Mode, type Quality, Tunnel } from './tunnel.js';

export interface Endpoint {
  host: string;
  port: number;
}

const HOST = '127.0.0.1';

/** A loopback TCP proxy that stands for the network between a client and one server. */
export class FaultProxy {
  readonly host = HOST;
  readonly port: number;
  readonly #claim: PortClaim;
  readonly #server: Server;
  readonly #tunnels = new Set<Tunnel>();
  readonly #quality: Quality = { bytesPerSecond: Number.POSITIVE_INFINITY, latency: 0, stalledUntil: 0 };
  #target: Endpoint;
  #mode: Mode = 'pass';
  #listening: Promise<unknown> | undefined;
  #closed = false;

  constructor(target: Endpoint, claim: PortClaim) {
    this.port = Number(claim.ports[0]);
    this.#claim = claim;
    this.#target = target;
    this.#server = createServer({ noDelay: true }, (client) => {
      const tunnel: Tunnel = new Tunnel(client, this.#target, this.#quality, () => this.#tunnels.delete(tunnel));
      this.#tunnels.add(tunnel);
      tunnel.setMode(this.#mode);
    });
  }

  /** The open connections, oldest first. */
  get connections(): Tunnel[] {
    return [...this.#tunnels];
  }

  /** Limits each direction of each connection, and holds back a faster sender. `Infinity` lifts the limit. */
  throttle(bytesPerSecond: number): void {
    this.#quality.bytesPerSecond = bytesPerSecond;
  }

  /** Adds this many ms to each direction. 0 ends it. */
  delay(latency: number): void {
    this.#quality.latency = latency;
  }

  /** Nothing moves for this many ms, and nothing is lost. Resolves when it is over. */
  async stall(duration: number): Promise<void> {
    this.#quality.stalledUntil = performance.now() + duration;
    await sleep(duration);
  }

  /** Forgets the open connections for good and tells neither side, as a load balancer does. New ones work. */
  dropConnections(): void {
    for (const tunnel of this.#tunnels) tunnel.drop();
  }

  /** Sends new connections to another server, as an endpoint's name does after a failover. */
  retarget(target: Endpoint): void {
    this.#target = target;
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

  /** Ends the fault, but not a throttle or a delay. Held bytes are delivered, even those of a client that has closed since. */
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
