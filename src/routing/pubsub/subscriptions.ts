import type { NodeRole } from 'ioredis';
import type { Bytes } from '../../commands/bytes.js';
import { describeOutage, isFinalReply, parseRedirect } from '../../commands/failure.js';
import { replyError } from '../../commands/reply.js';
import { closedError, ignore } from '../../commands/request.js';
import { FallbackError, quote, toError } from '../../errors.js';
import { jitter } from '../../time/stopwatch.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import type { Node } from '../topology/node.js';
import type { Topology } from '../topology/topology.js';
import { unavailableError } from '../topology/unavailable.js';
import { type Kind, subscriptionEvent } from './gaps.js';
import { reachOf } from './notifications.js';
import { groupsOf, masterOf, type Place, placesOf, type Subscription } from './places.js';
import { type Audience, type Holder, Subscribers } from './subscribers.js';

export const SUBSCRIPTION_COMMANDS: ReadonlyMap<string, { kind: Kind; add: boolean }> = new Map([
  ['subscribe', { kind: 'subscribe', add: true }],
  ['psubscribe', { kind: 'psubscribe', add: true }],
  ['ssubscribe', { kind: 'ssubscribe', add: true }],
  ['unsubscribe', { kind: 'subscribe', add: false }],
  ['punsubscribe', { kind: 'psubscribe', add: false }],
  ['sunsubscribe', { kind: 'ssubscribe', add: false }],
]);

export interface SubscriptionOptions extends Audience {
  role: NodeRole;
  resubscribe: boolean;
}

/** Keeps what the caller asked for subscribed as nodes and slots move, and tells of every gap. */
export class Subscriptions {
  readonly #topology: Topology;
  readonly #options: SubscriptionOptions;
  readonly #subscribers: Subscribers;
  readonly #wanted: Record<Kind, Map<Bytes, Subscription[]>> = {
    subscribe: new Map(),
    psubscribe: new Map(),
    ssubscribe: new Map(),
  };
  /** The masters that notifications are wanted from. */
  #masters: string[];
  /** Changes run one at a time, in call order. */
  #work: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #repairQueued = false;
  #closed = false;

  constructor(topology: Topology, options: SubscriptionOptions) {
    this.#topology = topology;
    this.#options = options;
    this.#masters = topology.shards.map(({ master }) => master);
    this.#subscribers = new Subscribers(topology, options, {
      onDropped: (holder, channel) => {
        const dropped = this.#wanted.ssubscribe.get(channel)?.filter((each) => each.holder === holder) ?? [];
        this.#lose(dropped, holder.node.address, new Error('its slot has moved'));
      },
      onClose: (holder, cause) => {
        const lost = this.#all().filter((each) => each.holder === holder);
        this.#lose(lost, holder.node.address, cause);
        if (!options.resubscribe) for (const each of lost) this.#remove(each.kind, [each.channel]).catch(ignore);
      },
    });
    topology.on('owners', () => this.#repairSoon());
    topology.on('refreshed', (before, after) => before === after || this.#repairSoon());
    // A node that has left the cluster may go on answering PING, but no message reaches it.
    topology.on('removed', (node) => this.drop(node, new Error('it has left the cluster')));
    topology.dialer.on('failover', () => this.#subscribers.drop(new Error('Sentinel is replacing it')));
  }

  /** How many channels and patterns are wanted. */
  get size(): number {
    return Object.values(this.#wanted).reduce((total, { size }) => total + size, 0);
  }

  get hasGap(): boolean {
    return this.#all().some(({ inGap }) => inGap);
  }

  /** Ends the connections to a node. Their subscriptions are made again where they can be. */
  drop(node: Node, cause: Error): void {
    this.#subscribers.drop(cause, (each) => each.node === node);
  }

  /** Resolves with the number of subscriptions, counted as Redis counts them: sharded ones apart from the others. */
  change(kind: Kind, add: boolean, channels: Bytes[]): Promise<number> {
    return this.#enqueue(async () => {
      await (add ? this.#add(kind, channels) : this.#remove(kind, channels));
      const { subscribe, psubscribe, ssubscribe } = this.#wanted;
      return kind === 'ssubscribe' ? ssubscribe.size : subscribe.size + psubscribe.size;
    });
  }

  /** What is wanted, for a client that connects again to `restore`. */
  list(): [kind: Kind, channels: Bytes[]][] {
    return Object.entries(this.#wanted).map(([kind, wanted]) => [kind as Kind, [...wanted.keys()]]);
  }

  /** Makes these subscriptions as soon as Redis can be reached. */
  restore(list: [kind: Kind, channels: Bytes[]][]): void {
    for (const [kind, channels] of list) {
      for (const channel of channels) {
        const places = this.#placesOf(kind, channel);
        this.#wanted[kind].set(
          channel,
          places.map((place) => ({ kind, channel, place, holder: undefined, inGap: true })),
        );
      }
    }
    this.#repairSoon();
  }

  #enqueue<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#work.then(() => (this.#closed ? Promise.reject(closedError()) : task()));
    this.#work = result.catch(ignore);
    return result;
  }

  #all(): Subscription[] {
    return Object.values(this.#wanted).flatMap((wanted) => [...wanted.values()].flat());
  }

  #placesOf(kind: Kind, channel: Bytes): Place[] {
    return this.#topology.settings.standalone ? ['anywhere'] : placesOf(kind, channel, this.#masters);
  }

  /** A master that is away does not fail a subscription that the others took. It is a gap, like any later one. */
  async #add(kind: Kind, channels: Bytes[]): Promise<void> {
    if (channels.length === 0) throw replyError(`ERR wrong number of arguments for '${kind}' command`);
    const wanted = this.#wanted[kind];
    const lists = [...new Set(channels)].map(
      (channel): Subscription[] =>
        wanted.get(channel) ??
        this.#placesOf(kind, channel).map((place) => ({ kind, channel, place, holder: undefined })),
    );
    const failures: { group: Subscription[]; error: Error }[] = [];
    for (const list of lists) wanted.set((list[0] as Subscription).channel, list);
    for (const group of groupsOf(lists.flat().filter(({ holder }) => !holder))) {
      await this.#hold(group).catch((error) => failures.push({ group, error: toError(error) }));
    }
    const failed = new Set(failures.flatMap(({ group }) => group));
    const refused = lists.filter((list) => list.every((each) => failed.has(each)));
    for (const { channel, inGap } of refused.flat()) if (!inGap) wanted.delete(channel);
    for (const { group, error } of failures) {
      const kept = group.filter(({ channel, inGap }) => wanted.has(channel) && !inGap);
      this.#lose(kept, masterOf(group[0] as Subscription) ?? 'every node', toError(error.cause ?? error));
    }
    if (refused.length > 0) throw failures[0]?.error;
  }

  /** Makes the subscriptions of one group, following redirects. */
  async #hold(group: Subscription[]): Promise<void> {
    const topology = this.#topology;
    const { kind, place } = group[0] as Subscription;
    const failed = new Set<Node>();
    let cause: Error | undefined;
    let node: Node | undefined;
    for (let attempt = 0; attempt <= topology.settings.maxRedirections && !this.#closed; attempt++) {
      node = this.#nodeFor(place, failed);
      if (!node?.usable || failed.has(node)) break;
      try {
        const holder = await this.#subscribers.connect(node, typeof place === 'object' ? 'notifications' : 'messages');
        await holder.subscriber.ask(
          kind,
          group.map(({ channel }) => channel),
        );
        // The connection may have ended right behind its reply.
        if (holder.subscriber.closedBy) throw holder.subscriber.closedBy;
        this.#settle(group, holder);
        return;
      } catch (error) {
        cause = toError(error);
        const redirect = parseRedirect(error);
        if (redirect) topology.assign(redirect.slot, topology.named(redirect.host, redirect.port, node));
        else if (isFinalReply(error)) throw error;
        else failed.add(node);
      }
    }
    if (this.#closed) throw closedError();
    const slot = typeof place === 'number' ? place : (node?.sampleSlot ?? 0);
    cause ??= topology.outageOf(slot) ?? new Error(`no node has the subscriberNodeRole "${this.#options.role}"`);
    throw topology.faultOf(slot) ?? unavailableError(topology, slot, cause, `${kind.toUpperCase()} needs Redis.`);
  }

  #nodeFor(place: Place, failed: Set<Node>): Node | undefined {
    if (place === 'anywhere') return this.#subscribers.pick(this.#options.role, failed);
    return typeof place === 'number' ? this.#topology.owners[place] : this.#topology.nodes.get(place.master);
  }

  async #remove(kind: Kind, channels: Bytes[]): Promise<void> {
    const wanted = this.#wanted[kind];
    const leaving = (channels.length > 0 ? channels : [...wanted.keys()]).flatMap((channel) => {
      const list = wanted.get(channel) ?? [];
      wanted.delete(channel);
      return list;
    });
    await this.#leave(leaving);
  }

  /** If the connection or the slot has gone, so has the subscription. */
  #leave(subscriptions: Subscription[]): Promise<PromiseSettledResult<unknown>[]> {
    return Promise.allSettled(
      subscriptions.map(({ kind, channel, holder }) =>
        holder?.subscriber.ask(kind.replace('subscribe', 'unsubscribe'), [channel]),
      ),
    );
  }

  #settle(group: Subscription[], holder: Holder): void {
    const restored = group.filter(({ inGap }) => inGap);
    for (const each of group) Object.assign(each, { holder, inGap: false });
    if (restored.length > 0)
      this.#options.emit('subscriptionRestored', subscriptionEvent(holder.node.address, restored));
  }

  #lose(lost: Subscription[], node: string, cause: Error): void {
    if (lost.length === 0 || this.#closed) return;
    for (const each of lost) Object.assign(each, { holder: undefined, inGap: true });
    const why = 'code' in cause || cause.name === 'ReplyError' ? `it ${describeOutage(cause)}` : cause.message;
    this.#topology.report(
      'subscriber',
      new Error(`Subscriptions on ${node} may have missed messages: ${why}`, { cause }),
    );
    this.#options.emit('subscriptionLost', subscriptionEvent(node, lost, cause));
    this.#repairSoon();
  }

  #repairSoon(): void {
    if (this.#repairQueued) return;
    this.#repairQueued = true;
    clearTimeout(this.#timer);
    this.#enqueue(async () => {
      this.#repairQueued = false;
      this.#followMasters();
      await this.#followSlots();
      const strays = (): Subscription[] => this.#all().filter(({ holder }) => !holder);
      for (const group of groupsOf(strays())) await this.#repair(group);
      if (this.#closed || this.#repairQueued || strays().length === 0) return;
      this.#timer = setTimeout(() => this.#repairSoon(), jitter(this.#topology.settings.checkInterval));
    }).catch(ignore);
  }

  /** A master that has become a replica repeats its successor's notifications, so it is left before that is heard. */
  #followMasters(): void {
    const before = this.#masters;
    const masters = this.#topology.shards.map(({ master }) => master);
    const joined = masters.filter((master) => !before.includes(master));
    if (joined.length === 0 && masters.length === before.length) return;
    this.#masters = masters;
    const isFormer = ({ purpose, node }: Holder): boolean =>
      purpose === 'notifications' && !masters.includes(node.address);
    this.#subscribers.drop(new Error('it is no longer a master'), isFormer);
    const added: Subscription[] = [];
    for (const kind of ['subscribe', 'psubscribe'] as const) {
      const wanted = this.#wanted[kind];
      for (const [channel, list] of wanted) {
        if (this.#topology.settings.standalone || !reachOf(channel, kind === 'psubscribe').notifications) continue;
        const fresh = joined.map((master) => ({ kind, channel, place: { master }, holder: undefined }));
        wanted.set(channel, [
          ...list.filter((each) => !masterOf(each) || masters.includes(masterOf(each) as string)),
          ...fresh,
        ]);
        added.push(...fresh);
      }
    }
    for (const master of joined) {
      this.#lose(
        added.filter((each) => masterOf(each) === master),
        master,
        new Error('it has become a master'),
      );
    }
  }

  /** A former owner that is now a replica still delivers, so it is left first: no message may come twice. */
  async #followSlots(): Promise<void> {
    const misplaced = [...this.#wanted.ssubscribe.values()].flat().filter(({ place, holder }) => {
      const owner = typeof place === 'number' ? this.#topology.owners[place] : undefined;
      return owner && holder && holder.node !== owner;
    });
    const results = await this.#leave(misplaced);
    // In the middle of a failover it redirects even SUNSUBSCRIBE, and keeps the channel. Only hanging up ends that.
    const stuck = misplaced.filter((_, index) => results[index]?.status === 'rejected').map(({ holder }) => holder);
    if (stuck.length > 0) this.#subscribers.drop(new Error('its slot has moved'), (holder) => stuck.includes(holder));
    for (const holder of new Set(misplaced.flatMap((each) => each.holder ?? []))) {
      this.#lose(
        misplaced.filter((each) => each.holder === holder),
        holder.node.address,
        new Error('its slot has moved'),
      );
    }
  }

  /** What fails stays without a holder, and is tried again. */
  async #repair(group: Subscription[]): Promise<void> {
    try {
      await this.#hold(group);
    } catch (error) {
      if (error instanceof FallbackError) return;
      // Redis refuses the whole command for one forbidden channel.
      if (group.length > 1 && /^NOPERM/.test(toError(error).message)) {
        for (const each of group) await this.#repair([each]);
        return;
      }
      const message = `Could not subscribe to ${quote((group[0] as Subscription).channel)} again: ${toError(error).message}`;
      this.#topology.report('subscriber', new Error(message, { cause: error }));
    }
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.#subscribers.close();
  }
}
