import type { NodeRole, Redis } from 'ioredis';
import { type Bytes, toBuffer } from '../../commands/bytes.js';
import { networkError, parseRedirect } from '../../commands/failure.js';
import { isReplyError, replyError } from '../../commands/reply.js';
import { closedError, ignore } from '../../commands/request.js';
import { slotOf } from '../../commands/slot.js';
import { destroyConnection } from '../../connection/dialing/ioredis-internals.js';
import { FallbackError, quote, toError } from '../../errors.js';
import { jitter, within } from '../../stopwatch.js';
import { clearTimeout, setTimeout } from '../../timers.js';
import type { Node } from '../topology/node.js';
import type { Topology } from '../topology/topology.js';
import { unavailableError } from '../topology/unavailable.js';

type Kind = 'subscribe' | 'psubscribe' | 'ssubscribe';

export const SUBSCRIPTION_COMMANDS: ReadonlyMap<string, { kind: Kind; add: boolean }> = new Map([
  ['subscribe', { kind: 'subscribe', add: true }],
  ['psubscribe', { kind: 'psubscribe', add: true }],
  ['ssubscribe', { kind: 'ssubscribe', add: true }],
  ['unsubscribe', { kind: 'subscribe', add: false }],
  ['punsubscribe', { kind: 'psubscribe', add: false }],
  ['sunsubscribe', { kind: 'ssubscribe', add: false }],
]);

export interface SubscriptionOptions {
  role: NodeRole;
  resubscribe: boolean;
  /** Passes on ioredis's message events. */
  emit(event: string, ...args: unknown[]): void;
}

const MESSAGE_EVENTS = ['message', 'pmessage', 'smessage'].flatMap((event) => [event, `${event}Buffer`]);

/** Pub/sub, on ioredis connections of its own. It keeps what the caller asked for subscribed as nodes and slots move. */
export class Subscriptions {
  readonly #topology: Topology;
  readonly #options: SubscriptionOptions;
  /** Each channel or pattern, with the connection that holds it now. */
  readonly #wanted: Record<Kind, Map<Bytes, Redis | undefined>> = {
    subscribe: new Map(),
    psubscribe: new Map(),
    ssubscribe: new Map(),
  };
  readonly #connections = new Map<Node, Redis>();
  /** Redis has dropped a sharded channel from each of these, as its slot moved. ioredis does not say which. */
  readonly #incomplete = new Set<Redis>();
  /** Changes run one at a time, in call order. */
  #work: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #repairQueued = false;
  #closed = false;

  constructor(topology: Topology, options: SubscriptionOptions) {
    this.#topology = topology;
    this.#options = options;
    topology.on('owners', () => this.#repairSoon());
    // A node that has left the cluster may go on answering PING, but no message reaches it.
    topology.on('removed', (node) => {
      const connection = this.#connections.get(node);
      if (connection) destroyConnection(connection);
    });
  }

  /** Resolves with the number of subscriptions, counted as Redis counts them: sharded ones apart from the others. */
  change(kind: Kind, add: boolean, channels: Bytes[]): Promise<number> {
    this.#timer ??= this.#closed ? undefined : setTimeout(() => this.#check(), this.#topology.settings.checkInterval);
    return this.#enqueue(async () => {
      await (add ? this.#add(kind, channels) : this.#remove(kind, channels));
      const { subscribe, psubscribe, ssubscribe } = this.#wanted;
      return kind === 'ssubscribe' ? ssubscribe.size : subscribe.size + psubscribe.size;
    });
  }

  #enqueue<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#work.then(() => (this.#closed ? Promise.reject(closedError()) : task()));
    this.#work = result.catch(ignore);
    return result;
  }

  #groupBySlot(kind: Kind, channels: Bytes[]): Map<number, Bytes[]> {
    const groups = new Map<number, Bytes[]>();
    for (const channel of channels) {
      const slot = this.#slotOf(kind, channel);
      if (!groups.get(slot)?.push(channel)) groups.set(slot, [channel]);
    }
    return groups;
  }

  async #add(kind: Kind, channels: Bytes[]): Promise<void> {
    if (channels.length === 0) throw replyError(`ERR wrong number of arguments for '${kind}' command`);
    for (const [slot, group] of this.#groupBySlot(kind, channels)) {
      const connection = await this.#subscribe(kind, slot, group);
      for (const channel of group) {
        const previous = this.#wanted[kind].get(channel);
        if (previous && previous !== connection) this.#leave(previous, kind, channel).catch(ignore);
        // The connection may have ended right behind its reply.
        this.#wanted[kind].set(channel, connection.status === 'end' ? undefined : connection);
      }
    }
  }

  #slotOf(kind: Kind, channel: Bytes): number {
    return kind === 'ssubscribe' && !this.#topology.settings.standalone ? slotOf(channel) : -1;
  }

  async #subscribe(kind: Kind, slot: number, channels: Bytes[]): Promise<Redis> {
    const topology = this.#topology;
    const failed = new Set<Node>();
    let cause: Error | undefined;
    for (let attempt = 0; attempt <= topology.settings.maxRedirections && !this.#closed; attempt++) {
      const node = slot < 0 ? this.#pickNode(failed) : topology.owners[slot];
      if (!node?.usable || failed.has(node)) break;
      try {
        const connection = await this.#connect(node);
        await this.#ask(connection, connection.call(kind, channels.map(toBuffer)));
        return connection;
      } catch (error) {
        cause = toError(error);
        const redirect = parseRedirect(error);
        if (redirect) topology.assign(slot, topology.named(redirect.host, redirect.port, node));
        else if (isReplyError(error) && !/^(CLUSTERDOWN|LOADING)/.test(error.message)) throw error;
        else failed.add(node);
      }
    }
    if (this.#closed) throw closedError();
    const place = Math.max(slot, 0);
    cause ??= topology.outageOf(place) ?? new Error(`no node has the subscriberNodeRole "${this.#options.role}"`);
    throw topology.faultOf(place) ?? unavailableError(topology, place, cause, `${kind.toUpperCase()} needs Redis.`);
  }

  #pickNode(failed: Set<Node>): Node | undefined {
    const { role } = this.#options;
    const fit = [...this.#topology.nodes.values()].filter(
      (node) =>
        node.usable && !failed.has(node) && (role === 'all' || (role === 'master') === (node.role === 'master')),
    );
    return fit.find((node) => this.#connections.has(node)) ?? fit[Math.floor(Math.random() * fit.length)];
  }

  async #connect(node: Node): Promise<Redis> {
    const known = this.#connections.get(node);
    if (known) return known;
    const connection = await this.#topology.dialer.open(node);
    if (this.#closed) {
      destroyConnection(connection);
      throw closedError();
    }
    this.#connections.set(node, connection);
    for (const event of MESSAGE_EVENTS) connection.on(event, (...args) => this.#options.emit(event, ...args));
    connection.once('end', () => {
      this.#connections.delete(node);
      this.#incomplete.delete(connection);
      for (const kind of Object.keys(this.#wanted) as Kind[]) this.#orphan(kind, connection, this.#options.resubscribe);
    });
    connection.on('moved', () => {
      this.#incomplete.add(connection);
      this.#repairSoon();
    });
    return connection;
  }

  #orphan(kind: Kind, connection: Redis, keep: boolean): void {
    for (const [channel, holder] of this.#wanted[kind]) {
      if (holder !== connection) continue;
      if (keep) this.#wanted[kind].set(channel, undefined);
      else this.#wanted[kind].delete(channel);
    }
    this.#repairSoon();
  }

  /** A connection that stays silent is ended, which moves its channels elsewhere. */
  #ask(connection: Redis, question: Promise<unknown>): Promise<unknown> {
    const { timeout } = this.#topology.settings;
    return within(timeout, question, () => {
      destroyConnection(connection);
      return networkError('ETIMEDOUT', `No reply for ${timeout} ms`);
    });
  }

  async #remove(kind: Kind, channels: Bytes[]): Promise<void> {
    const wanted = this.#wanted[kind];
    const leaving = (channels.length > 0 ? channels : [...wanted.keys()]).map((channel) => {
      const connection = wanted.get(channel);
      wanted.delete(channel);
      return connection && this.#leave(connection, kind, channel);
    });
    // If the connection or the slot has gone, so has the subscription.
    await Promise.allSettled(leaving);
  }

  #leave(connection: Redis, kind: Kind, channel: Bytes): Promise<unknown> {
    return this.#ask(connection, connection.call(kind.replace('subscribe', 'unsubscribe'), toBuffer(channel)));
  }

  #check(): void {
    const pings = [...this.#connections.values()].map((connection) => this.#ask(connection, connection.ping()));
    this.#repairSoon();
    void Promise.allSettled(pings).then(() => {
      if (!this.#closed)
        this.#timer = setTimeout(() => this.#check(), jitter(this.#topology.settings.checkInterval * 2));
    });
  }

  #repairSoon(): void {
    if (this.#repairQueued) return;
    this.#repairQueued = true;
    this.#enqueue(async () => {
      this.#repairQueued = false;
      const incomplete = new Set(this.#incomplete);
      this.#incomplete.clear();
      for (const kind of Object.keys(this.#wanted) as Kind[]) {
        const strays = [...this.#wanted[kind]]
          .filter(
            ([channel, holder]) =>
              !holder || (kind === 'ssubscribe' && (incomplete.has(holder) || this.#isMisplaced(channel, holder))),
          )
          .map(([channel]) => channel);
        for (const group of this.#groupBySlot(kind, strays).values()) await this.#repair(kind, group);
      }
    }).catch(ignore);
  }

  #isMisplaced(channel: Bytes, holder: Redis): boolean {
    const owner = this.#topology.owners[this.#slotOf('ssubscribe', channel)];
    return owner !== undefined && this.#connections.get(owner) !== holder;
  }

  /** Subscribes again to channels of one slot. What fails is left without a holder, and tried at the next check. */
  async #repair(kind: Kind, channels: Bytes[]): Promise<void> {
    const wanted = this.#wanted[kind];
    // A master that has become a replica still delivers, so it is left first: no message may come twice.
    const leaving = channels.map((channel) => {
      const holder = wanted.get(channel);
      wanted.set(channel, undefined);
      return holder && this.#isMisplaced(channel, holder) && this.#leave(holder, kind, channel);
    });
    await Promise.allSettled(leaving);
    try {
      await this.#add(kind, channels);
    } catch (error) {
      if (error instanceof FallbackError) return;
      // Redis refuses the whole command for one forbidden channel.
      if (channels.length > 1 && /^NOPERM/.test(toError(error).message)) {
        for (const channel of channels) await this.#repair(kind, [channel]);
        return;
      }
      const message = `Could not subscribe to ${quote(channels[0] as Bytes)} again: ${toError(error).message}`;
      this.#topology.report('subscriber', new Error(message, { cause: error }));
    }
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    for (const connection of this.#connections.values()) destroyConnection(connection);
  }
}
