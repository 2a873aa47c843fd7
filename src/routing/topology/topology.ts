import { EventEmitter } from 'node:events';
import type { Bytes } from '../../commands/bytes.js';
import { isConfigurationFault, networkError } from '../../commands/failure.js';
import { closedError, ignore } from '../../commands/request.js';
import type { Server } from '../../commands/server.js';
import { HASH_SLOTS, type SlotRange, slotOf, toRanges } from '../../commands/slot.js';
import { Dialer } from '../../connection/dialing/dialer.js';
import { type ConnectionName, Fences } from '../../connection/fences.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import { toError } from '../../errors.js';
import { Problems } from '../../problems.js';
import { now } from '../../time/clock.js';
import { jitter, startBeat } from '../../time/stopwatch.js';
import { clearInterval, clearTimeout, setTimeout } from '../../time/timers.js';
import type { RoutingSettings } from '../settings.js';
import { type Assignment, Discovery } from './discovery.js';
import { Node, type NodeContext } from './node.js';

/** One master, its replicas and its slots. Addresses are `host:port`. */
export interface Shard {
  master: string;
  replicas: string[];
  slots: SlotRange[];
}

interface TopologyEvents {
  /** These slots have a new owner, or none. */
  owners: [slots: number[]];
  /** A node's outage or fault began or ended. Without a node: the first map could not be fetched. */
  health: [node: Node | undefined];
  refreshed: [before: Shard[], after: Shard[]];
  added: [node: Node];
  removed: [node: Node];
  /** `lastServer` has changed. */
  server: [server: Server];
  problem: [error: Error];
  invalidate: [keys: Bytes[] | null];
}

/** A storm of redirects makes one refresh in this time, not one each. */
const REFRESH_SPACING = 50;
/** The target of a migration may own no slot yet, so a node that a redirect named outlives a few maps. */
const NAMED_GRACE = 3000;

/** The slot map and the nodes in it, kept up to date. */
export class Topology extends EventEmitter<TopologyEvents> implements NodeContext {
  readonly settings: RoutingSettings;
  readonly dialer: Dialer;
  readonly fences: Fences;
  readonly report: (source: string, error: Error) => void;
  readonly problems = new Problems((error) => this.emit('problem', error));
  readonly slotCount: number;
  readonly owners: (Node | undefined)[];
  readonly nodes = new Map<string, Node>();
  /** The map as last fetched. */
  shards: Shard[] = [];
  /** Why no map has been fetched yet. */
  failure: Error | undefined;
  refreshes = 0;
  /** The server that was last seen on any node, or that an earlier process saw. */
  lastServer: Server | undefined;
  startTracking: NodeContext['startTracking'] = async () => false;
  beforeWrite: NodeContext['beforeWrite'] = ignore;

  readonly #discovery: Discovery;
  #replicas = new Map<Node, Node[]>();
  readonly #leaving = new Set<Node>();
  #running: Promise<void> | undefined;
  #queued: Promise<void> | undefined;
  #refreshedAt = 0;
  /** The last map, for as long as the owners and nodes are just as it left them. */
  #applied: string | undefined;
  #timer: NodeJS.Timeout | undefined;
  #dueAt = Number.POSITIVE_INFINITY;
  #beat: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(settings: RoutingSettings, report: (source: string, error: Error) => void) {
    super();
    this.settings = settings;
    this.report = report;
    this.dialer = new Dialer(settings, this);
    this.dialer.on('failover', () => {
      for (const node of this.nodes.values()) node.redial();
    });
    this.fences = new Fences(
      () => this.masters.map(({ address }) => address),
      (error) => report('fence', error),
    );
    this.#discovery = new Discovery(settings, this.dialer);
    this.slotCount = settings.standalone ? 1 : HASH_SLOTS;
    this.owners = new Array<Node | undefined>(this.slotCount).fill(undefined);
  }

  /** Resolves when the first try at a map has ended, well or not. */
  async start(): Promise<void> {
    if (this.#closed) return;
    if (!this.settings.standalone) return this.refresh().catch(ignore);
    const node = this.#nodeAt(this.settings.seeds[0] as Address);
    this.owners[0] = node;
    this.shards = [{ master: node.address, replicas: [], slots: [[0, HASH_SLOTS - 1]] }];
    await node.connect();
  }

  serverOf(slot: number): Server | undefined {
    return this.owners[slot]?.server ?? this.lastServer;
  }

  /** The slot under which a key is filed. */
  slotOf(key: Bytes): number {
    return this.settings.standalone ? 0 : slotOf(key);
  }

  /** Why the slot's master cannot be reached, if it cannot. */
  outageOf(slot: number): Error | undefined {
    const owner = this.owners[slot];
    if (owner) return owner.outage;
    return this.faultOf(slot) ? undefined : (this.failure ?? UNASSIGNED);
  }

  faultOf(slot: number): Error | undefined {
    const owner = this.owners[slot];
    if (owner) return owner.fault;
    return this.failure && isConfigurationFault(this.failure) ? this.failure : undefined;
  }

  replicasOf(master: Node | undefined): Node[] {
    return (master && this.#replicas.get(master)) ?? [];
  }

  /** Those that own slots, in the order of their first slot. */
  get masters(): Node[] {
    return [...this.#replicas.keys(), ...(this.settings.standalone ? this.nodes.values() : [])];
  }

  /** The node that a redirect from `announcer` points at. */
  named(host: string, port: number, announcer: Address): Node {
    const node = this.#nodeAt(this.dialer.locate(host, port, announcer));
    node.namedAt = now();
    this.#applied = undefined;
    return node;
  }

  /** Follows a MOVED, or with no node an unserved slot, without waiting for the refresh that it starts. */
  assign(slot: number, node: Node | undefined): void {
    this.refreshSoon();
    if (this.owners[slot] === node) return;
    this.owners[slot] = node;
    this.#applied = undefined;
    if (node) {
      node.setRole('master');
      node.sampleSlot = slot;
      if (!this.#replicas.has(node)) this.#replicas.set(node, []);
    }
    this.emit('owners', [slot]);
  }

  /** Fetches a map that is no older than this call. Callers share the fetch. */
  refresh(): Promise<void> {
    if (this.#closed) return Promise.reject(closedError());
    if (this.settings.standalone) return Promise.resolve();
    if (!this.#running) {
      this.#running = this.#fetch();
      return this.#running;
    }
    this.#queued ??= this.#running.catch(ignore).then(() => {
      this.#queued = undefined;
      return this.refresh();
    });
    return this.#queued;
  }

  refreshSoon(): void {
    this.#schedule(Math.max(0, this.#refreshedAt + REFRESH_SPACING - now()));
  }

  #schedule(delay: number): void {
    if (this.#closed || this.settings.standalone || now() + delay >= this.#dueAt) return;
    this.#dueAt = now() + delay;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#dueAt = Number.POSITIVE_INFINITY;
      this.refresh().catch(ignore);
    }, delay);
  }

  async #fetch(): Promise<void> {
    try {
      const assignments = await this.#discovery.fetch(this.#informants());
      if (this.#closed) throw closedError();
      this.refreshes++;
      // While a master is away the map is fetched several times a second, and is nearly always the same.
      const text = JSON.stringify(assignments);
      if (text === this.#applied) this.emit('refreshed', this.shards, this.shards);
      else this.#apply(assignments, text);
    } catch (thrown) {
      if (!this.#closed) this.#onFetchFailure(toError(thrown));
      throw thrown;
    } finally {
      this.#running = undefined;
      this.#refreshedAt = now();
      const { checkInterval, slotsRefreshInterval } = this.settings;
      const troubled = this.owners.includes(undefined) || this.masters.some((node) => !node.usable);
      if (troubled || slotsRefreshInterval > 0) this.#schedule(jitter(troubled ? checkInterval : slotsRefreshInterval));
    }
  }

  #onFetchFailure(error: Error): void {
    this.report('refresh', error);
    if (this.shards.length > 0) return;
    this.failure = error;
    this.emit('health', undefined);
  }

  /** Nodes with an open link come first, in random order, as they cost least and are least likely to be stale. */
  #informants(): Node[] {
    const rank = (node: Node): number => (node.usable ? 0 : 2) + (node.connected ? 0 : 1) + Math.random();
    return [...this.nodes.values()]
      .filter((node) => node.usable || node.connected)
      .map((node) => ({ node, rank: rank(node) }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ node }) => node);
  }

  #apply(assignments: Assignment[], text: string): void {
    this.#applied = text;
    const owners = new Array<Node | undefined>(HASH_SLOTS).fill(undefined);
    const ranges = new Map<Node, SlotRange[]>();
    this.#replicas = new Map();
    for (const { first, last, master, replicas } of assignments.sort((a, b) => a.first - b.first)) {
      const node = this.#nodeAt(master);
      owners.fill(node, first, last + 1);
      if (ranges.get(node)?.push([first, last])) continue;
      ranges.set(node, [[first, last]]);
      this.#replicas.set(
        node,
        replicas.map((replica) => this.#nodeAt(replica)),
      );
    }
    this.#assignRoles(ranges);

    const changed: number[] = [];
    for (let slot = 0; slot < HASH_SLOTS; slot++) {
      if (this.owners[slot] === owners[slot]) continue;
      this.owners[slot] = owners[slot];
      changed.push(slot);
    }
    const before = this.shards;
    this.shards = [...ranges].map(([node, slots]) => ({
      master: node.address,
      replicas: this.replicasOf(node)
        .map(({ address }) => address)
        .sort(),
      slots,
    }));
    this.failure = undefined;
    if (changed.length > 0) this.emit('owners', changed);
    this.emit('refreshed', before, this.shards);
  }

  #assignRoles(ranges: Map<Node, SlotRange[]>): void {
    const unlisted = new Set(this.nodes.values());
    for (const [master, slots] of ranges) {
      for (const node of [master, ...this.replicasOf(master)]) {
        node.setRole(ranges.has(node) ? 'master' : 'replica');
        node.sampleSlot = slots[0]?.[0] ?? 0;
        unlisted.delete(node);
      }
      if (master.usable) void master.connect();
    }
    for (const node of unlisted) {
      if (node.usable && now() - node.namedAt < NAMED_GRACE) {
        this.#applied = undefined;
        continue;
      }
      this.nodes.delete(node.address);
      this.#leaving.add(node);
      this.#beat ??= startBeat(this.settings.timeout, () => this.#closeLeavers());
      this.emit('removed', node);
    }
  }

  /** The node that has open links to this address, even if it has left the map. */
  find(address: string): Node | undefined {
    return this.nodes.get(address) ?? [...this.#leaving].find((leaving) => leaving.address === address);
  }

  #nodeAt(address: Address): Node {
    const name = formatAddress(address);
    const known = this.nodes.get(name);
    if (known) return known;
    // One node per address: two would each have a link, and one could overtake the other.
    const node = this.find(name) ?? new Node(address, this);
    this.#leaving.delete(node);
    this.nodes.set(node.address, node);
    this.emit('added', node);
    return node;
  }

  #closeLeavers(): void {
    for (const node of this.#leaving) {
      if (node.inFlight > 0 && node.usable) continue;
      this.#leaving.delete(node);
      node.close(networkError('ECONNRESET', 'The node has left the cluster'));
    }
    if (this.#leaving.size > 0) return;
    clearInterval(this.#beat);
    this.#beat = undefined;
  }

  /** Takes on the connections of a dead process, and fences those on nodes that we already use. */
  inheritFences(connections: ConnectionName[]): void {
    this.fences.inherit(connections);
    for (const node of this.nodes.values()) node.enforceFences();
  }

  onHealthChange(node: Node): void {
    if (node.role === 'master') this.refreshSoon();
    this.emit('health', node);
  }

  onServer(server: Server): void {
    if (server.name === this.lastServer?.name && server.version === this.lastServer.version) return;
    this.lastServer = server;
    this.emit('server', server);
  }

  onInvalidate(keys: Bytes[] | null): void {
    this.emit('invalidate', keys);
  }

  /** A standalone server files every key under slot 0, but to the caller it owns them all. */
  publicRanges(slots: Iterable<number>): SlotRange[] {
    return this.settings.standalone ? [[0, HASH_SLOTS - 1]] : toRanges(slots);
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    clearInterval(this.#beat);
    this.dialer.close();
    for (const node of [...this.nodes.values(), ...this.#leaving]) node.close(closedError());
  }
}

const UNASSIGNED = new Error('no master serves it');
