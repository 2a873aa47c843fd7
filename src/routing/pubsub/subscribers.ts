import type { NodeRole, RedisOptions } from 'ioredis';
import { type Bytes, toBuffer, toText } from '../../commands/bytes.js';
import { closedError } from '../../commands/request.js';
import { takeSocket } from '../../connection/dialing/ioredis-internals.js';
import { startBeat } from '../../time/stopwatch.js';
import { clearInterval } from '../../time/timers.js';
import type { Node } from '../topology/node.js';
import type { Topology } from '../topology/topology.js';
import { isNotification } from './notifications.js';
import { type MessageKind, Subscriber } from './subscriber.js';

/** In a cluster, a connection passes on either published messages or its node's keyspace notifications. */
export type Purpose = 'messages' | 'notifications';

export interface Holder {
  readonly node: Node;
  readonly purpose: Purpose;
  readonly subscriber: Subscriber;
}

export interface Audience {
  emit(event: string, ...args: unknown[]): void;
  /** Whether the event has a listener. A message is decoded only for those that do. */
  isHeard(event: string): boolean;
}

interface HolderListener {
  onDropped(holder: Holder, channel: Bytes): void;
  onClose(holder: Holder, cause: Error): void;
}

const BUFFER_EVENTS = { message: 'messageBuffer', pmessage: 'pmessageBuffer', smessage: 'smessageBuffer' };

/** Operators look for this name in CLIENT LIST. */
function nameAsIoredis({ connectionName }: RedisOptions): RedisOptions {
  return { connectionName: `ioredis-cluster(subscriber)${connectionName ? `:${connectionName}` : ''}` };
}

/** A client's pub/sub connections: it opens them, watches them for silence and passes their messages on. */
export class Subscribers {
  readonly #topology: Topology;
  readonly #audience: Audience;
  readonly #listener: HolderListener;
  readonly #holders = new Set<Holder>();
  #beat: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(topology: Topology, audience: Audience, listener: HolderListener) {
    this.#topology = topology;
    this.#audience = audience;
    this.#listener = listener;
  }

  #find(node: Node, purpose: Purpose): Holder | undefined {
    return [...this.#holders].find((holder) => holder.node === node && holder.purpose === purpose);
  }

  /** A node for channels that any node delivers. One that holds some already is the first choice. */
  pick(role: NodeRole, failed: Set<Node>): Node | undefined {
    const fit = [...this.#topology.nodes.values()].filter(
      (node) =>
        node.usable && !failed.has(node) && (role === 'all' || (role === 'master') === (node.role === 'master')),
    );
    return fit.find((node) => this.#find(node, 'messages')) ?? fit[Math.floor(Math.random() * fit.length)];
  }

  /** One call at a time for each node. */
  async connect(node: Node, purpose: Purpose): Promise<Holder> {
    const known = this.#find(node, purpose);
    if (known) return known;
    const { dialer, settings } = this.#topology;
    const { socket } = takeSocket(
      await dialer.open(node, settings.standalone ? {} : nameAsIoredis(settings.connection)),
    );
    const subscriber = new Subscriber(socket, {
      onMessage: (kind, pattern, channel, message, ascii) => {
        const wanted =
          settings.standalone || kind === 'smessage' || isNotification(channel) === (purpose === 'notifications');
        if (wanted) this.#deliver(kind, pattern, channel, message, ascii);
      },
      onDropped: (channel) => this.#listener.onDropped(holder, channel),
      onClose: (cause) => {
        this.#holders.delete(holder);
        if (!this.#closed) this.#listener.onClose(holder, cause);
      },
    });
    const holder: Holder = { node, purpose, subscriber };
    this.#holders.add(holder);
    if (this.#closed) this.close();
    else this.#beat ??= startBeat(settings.timeout, (elapsed) => this.#onBeat(elapsed));
    return holder;
  }

  #deliver(kind: MessageKind, pattern: Bytes | undefined, channel: Bytes, message: Bytes, ascii: boolean): void {
    const audience = this.#audience;
    if (audience.isHeard(kind)) {
      const name = ascii ? channel : toText(channel);
      const text = ascii ? message : toText(message);
      if (pattern === undefined) audience.emit(kind, name, text);
      else audience.emit(kind, toText(pattern), name, text);
    }
    const event = BUFFER_EVENTS[kind];
    if (!audience.isHeard(event)) return;
    if (pattern === undefined) audience.emit(event, toBuffer(channel), toBuffer(message));
    else audience.emit(event, toText(pattern), toBuffer(channel), toBuffer(message));
  }

  #onBeat(elapsed: number): void {
    const { checkInterval, timeout } = this.#topology.settings;
    for (const { subscriber } of this.#holders) subscriber.beat(elapsed, checkInterval * 2, timeout);
  }

  /** Ends the chosen connections. */
  drop(cause: Error, isChosen: (holder: Holder) => boolean = () => true): void {
    for (const holder of this.#holders) if (isChosen(holder)) holder.subscriber.close(cause);
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#beat);
    this.drop(closedError());
  }
}
