import type { EventEmitter } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type { Redis as Ioredis, RedisOptions as IoredisOptions, NodeRole } from 'ioredis';
import { type Bytes, toBytes } from '../commands/bytes.js';
import { isConfigurationFault } from '../commands/failure.js';
import { replyError } from '../commands/reply.js';
import { closedError, ignore } from '../commands/request.js';
import { Login } from '../connection/dialing/login.js';
import { FallbackError, toError } from '../errors.js';
import { Dispatcher } from '../fallback/dispatcher.js';
import type { DispatcherSettings } from '../fallback/settings.js';
import { Subscriptions } from '../routing/pubsub/subscriptions.js';
import type { Node } from '../routing/topology/node.js';
import { unavailableError } from '../routing/topology/unavailable.js';
import { nextTick } from '../time/timers.js';
import { Scripts } from './calls/scripts.js';
import { ReplyShaper } from './calls/shaper.js';
import { NodeConnections } from './node-connections.js';
import { type Configuration, forDatabase, noStartupNodes } from './options/configuration.js';
import type { ClusterOptions, RedisOptions } from './options/options.js';
import { toReadPicker } from './read-picker.js';
import { type Health, readHealth } from './reporting/health.js';
import { createLogger } from './reporting/logger.js';
import { Reporter } from './reporting/reporter.js';
import { addCounters, noCounters, readStats, type Stats } from './reporting/stats.js';
import { warnOfFullCoverage, warnOfPendingWrites } from './reporting/warnings.js';
import { Status } from './status.js';

export type Client = EventEmitter & {
  status: string;
  options: ClusterOptions | RedisOptions;
  connect(): Promise<void>;
};

/** What the client keeps beside a dispatcher. */
interface Companions {
  readonly settings: DispatcherSettings;
  readonly connections: NodeConnections;
  subscriptions?: Subscriptions;
}

/** A client's life: its dispatchers (one per database in use), its status, and the events that tell of them. */
export class Lifecycle {
  readonly client: Client;
  readonly standalone: boolean;
  readonly prefix: Bytes;
  readonly friendlyStacks: boolean;
  readonly text: ReplyShaper;
  readonly binary: ReplyShaper;
  readonly raw: ReplyShaper;
  readonly settings: DispatcherSettings;
  readonly scripts = new Scripts();
  /** The dispatcher that calls go to. It is undefined before a lazy client's first call, and once closed. */
  currentDispatcher: Dispatcher | undefined;
  /** Each is told of a new dispatcher before that has any node. */
  readonly dispatcherListeners = new Set<(dispatcher: Dispatcher) => void>();

  readonly #reporter: Reporter;
  readonly #status: Status;
  readonly #dispatchers = new Map<number, Dispatcher>();
  readonly #companions = new Map<Dispatcher, Companions>();
  readonly #pastCounters = noCounters();
  /** Those of the dispatcher that was opened last. */
  #connections: NodeConnections | undefined;
  #db: number;
  #closing: Promise<void> | undefined;
  /** The closing that came before this opening. Every database waits for it, to adopt its journal. */
  #lastClosing: Promise<unknown> | undefined;
  /** The last database that Redis did not refuse. */
  #acceptedDb: number;
  #reportedFault: string | undefined;
  #formerSubscriptions: Subscriptions | undefined;

  constructor(client: Client, { dispatcher, warnings }: Configuration) {
    const options = client.options as ClusterOptions;
    const { connection, standalone } = dispatcher.routing;
    const logger = createLogger(options);
    this.client = client;
    this.standalone = standalone;
    this.prefix = toBytes(options.keyPrefix || '');
    this.friendlyStacks = Boolean(options.showFriendlyErrorStack ?? connection.showFriendlyErrorStack);
    const login = new Login(() => (standalone ? (options as RedisOptions) : options.redisOptions));
    const reconnectOnError = standalone ? this.#announcing(connection.reconnectOnError) : connection.reconnectOnError;
    const routing = { ...dispatcher.routing, login, connection: { ...connection, reconnectOnError } };
    const pickReader = toReadPicker(
      options.scaleReads,
      (node) => this.connectionTo(node),
      (error) => this.currentDispatcher?.report('scaleReads', error),
    );
    this.settings = { ...dispatcher, routing, pickReader };
    this.#db = connection.db ?? 0;
    this.#acceptedDb = this.#db;
    this.#reporter = new Reporter(client, () => logger);
    this.#status = new Status(client, (event) => this.#reporter.notify(event));
    const format = {
      resp3: connection.replyMapping === 'resp3',
      stringNumbers: Boolean(connection.stringNumbers),
      protocol: () => this.currentDispatcher?.topology.dialer.protocol ?? connection.protocol ?? 3,
    };
    this.text = new ReplyShaper(format, false);
    this.binary = new ReplyShaper(format, true);
    this.raw = new ReplyShaper(format, true, false);
    for (const warning of warnings) this.#reporter.warnOnce(warning);
  }

  /** A standalone client has one connection, whose replacement is an event of the client's. */
  #announcing(decide: IoredisOptions['reconnectOnError']): IoredisOptions['reconnectOnError'] {
    if (!decide) return decide;
    return (error) => {
      const verdict = decide(error);
      if (verdict) this.#announceReconnection();
      return verdict;
    };
  }

  /** The dispatcher for a new call. A lazy client connects here. */
  dispatcher(): Dispatcher | undefined {
    if (!this.currentDispatcher && this.client.status === 'wait') this.client.connect().catch(ignore);
    return this.currentDispatcher;
  }

  /** Why there is no dispatcher. As in ioredis, a lazy cluster needs startup nodes only when it is used. */
  refusal(): Error {
    return this.settings.routing.seeds.length === 0 ? noStartupNodes([]) : closedError();
  }

  requireDispatcher(): Dispatcher {
    const dispatcher = this.dispatcher();
    if (!dispatcher) throw this.refusal();
    return dispatcher;
  }

  #open(): void {
    if (this.settings.routing.seeds.length === 0) throw this.refusal();
    this.#status.set('connecting');
    this.#lastClosing = this.#closing?.catch(ignore);
    const dispatcher = this.#dispatcherFor(this.#db);
    this.currentDispatcher = dispatcher;
    this.#connections = this.#companions.get(dispatcher)?.connections;
    this.#closing = undefined;
    dispatcher.defer(() => this.#resubscribe(dispatcher));
    void dispatcher.started.then(() => this.#review(dispatcher));
  }

  #dispatcherFor(db: number): Dispatcher {
    const known = this.#dispatchers.get(db);
    if (known) return known;
    const reporter = this.#reporter;
    const settings = forDatabase(this.settings, db);
    const dispatcher = new Dispatcher(settings, reporter.emit, this.#lastClosing);
    const { topology } = dispatcher;
    const connections = new NodeConnections(topology, this.client, (event, ...args) => reporter.notify(event, ...args));
    this.#dispatchers.set(db, dispatcher);
    this.#companions.set(dispatcher, { settings, connections });
    topology.on('health', (node) => {
      if (node && !node.usable) reporter.notify('node error', node.outage ?? node.fault, node.address);
      this.#review(dispatcher, node?.fault);
    });
    topology.dialer.on('notice', (event, ...args) =>
      event === 'replaced' ? this.#announceReconnection() : reporter.notify(event, ...args),
    );
    topology.on('problem', (error) => reporter.problem(error));
    topology.on('refreshed', (before, after) => {
      if (before.length === 0) warnOfFullCoverage(dispatcher, reporter);
      this.#review(dispatcher);
      reporter.notify('refresh');
      if (!isDeepStrictEqual(before, after)) reporter.emit('topology', { before, after });
    });
    for (const listener of this.dispatcherListeners) listener(dispatcher);
    return dispatcher;
  }

  /** Why the dispatcher can serve nothing. With the fallback, no outage is such a reason. */
  #obstacle({ topology, fallback }: Dispatcher): Error | undefined {
    if (topology.masters.some(({ usable }) => usable)) return undefined;
    const outage = fallback ? undefined : topology.outageOf(0);
    return topology.faultOf(0) ?? (outage && unavailableError(topology, 0, outage, 'No master is reachable.'));
  }

  #review(dispatcher: Dispatcher, nodeFault?: Error): void {
    if (dispatcher !== this.currentDispatcher || !dispatcher.serving) return;
    const obstacle = this.#obstacle(dispatcher);
    const fault = nodeFault ?? obstacle ?? dispatcher.fault;
    if (fault && fault.message !== this.#reportedFault) this.#reporter.fault(fault);
    this.#reportedFault = fault?.message;
    const { status } = this.client;
    if (!obstacle && status !== 'ready') this.#status.becomeReady();
    else if (obstacle && status !== 'reconnecting') this.#status.set('close', 'reconnecting');
  }

  async ready(): Promise<void> {
    const dispatcher = this.requireDispatcher();
    await dispatcher.started;
    if (this.#closing) throw closedError();
    const fault = this.#obstacle(dispatcher) ?? dispatcher.fault;
    if (fault) throw fault;
  }

  async connect(): Promise<void> {
    if (this.currentDispatcher && this.client.status !== 'reconnecting')
      throw new Error('Redis is already connecting/connected');
    if (!this.currentDispatcher) this.#open();
    await this.ready();
  }

  async refresh(): Promise<void> {
    const { topology, started } = this.requireDispatcher();
    await started;
    await topology.refresh().catch((cause: Error) => {
      if (cause instanceof FallbackError || isConfigurationFault(cause)) throw cause;
      throw new FallbackError('SLOT_UNAVAILABLE', `No node gave a slot map. The last error: ${cause.message}`, {
        cause,
      });
    });
  }

  /** Later calls go to the other database at once. If Redis refuses it, the client goes back. */
  async select(args: Bytes[]): Promise<void> {
    this.requireDispatcher();
    const previousDb = this.#db;
    if (args.length !== 1) throw replyError("ERR wrong number of arguments for 'select' command");
    if (!/^-?\d+$/.test(args[0] as Bytes)) throw replyError('ERR value is not an integer or out of range');
    const db = Number(args[0]);
    if (db < 0) throw replyError('ERR DB index is out of range');
    const dispatcher = this.#dispatcherFor(db);
    this.currentDispatcher = dispatcher;
    this.#db = db;
    await dispatcher.started;
    const fault = dispatcher.topology.faultOf(0);
    if (!fault || db === this.#acceptedDb) {
      if (this.#dispatchers.get(db) === dispatcher) this.#acceptedDb = db;
      if (db !== previousDb) this.#reporter.notify('select', db);
      this.#review(dispatcher);
      return;
    }
    if (this.currentDispatcher === dispatcher) {
      this.#db = this.#acceptedDb;
      this.currentDispatcher = this.#dispatcherFor(this.#db);
      this.#review(this.currentDispatcher);
    }
    if (this.#dispatchers.get(db) === dispatcher && this.#dispatchers.delete(db)) await this.#retire(dispatcher);
    throw fault;
  }

  /** A client that is still closing lists all its nodes: BullMQ takes an empty list for a fault, and connects again. */
  nodes(role: NodeRole): Ioredis[] {
    return this.client.status === 'end' ? [] : (this.#connections?.list(role, this.#closing !== undefined) ?? []);
  }

  connectionTo(node: Node): Ioredis {
    return (this.#companions.get(this.requireDispatcher()) as Companions).connections.of(node);
  }

  subscriptionsOf(dispatcher: Dispatcher): Subscriptions {
    // Channels know no databases, so the first dispatcher that subscribed keeps them all.
    const companions = this.#companions.get(dispatcher) as Companions;
    const known = this.subscriptions ?? companions.subscriptions;
    if (known) return known;
    companions.subscriptions = new Subscriptions(dispatcher.topology, {
      role: (this.client.options as ClusterOptions).subscriberNodeRole ?? 'all',
      resubscribe: this.settings.routing.connection.autoResubscribe !== false,
      emit: (event, ...args) => this.#reporter.notify(event, ...args),
      isHeard: (event) => this.client.listenerCount(event) > 0,
    });
    return companions.subscriptions;
  }

  /** Those of a dispatcher that is closing do not count. */
  get subscriptions(): Subscriptions | undefined {
    return this.dispatchers.map((dispatcher) => this.#companions.get(dispatcher)?.subscriptions).find(Boolean);
  }

  get subscribed(): boolean {
    return Boolean(this.subscriptions?.size);
  }

  /** As in ioredis, a client that is closed and connected again has the subscriptions that it had. */
  #resubscribe(dispatcher: Dispatcher): void {
    const former = this.#formerSubscriptions;
    if (dispatcher !== this.currentDispatcher) return;
    this.#formerSubscriptions = undefined;
    if (former?.size && this.settings.routing.connection.autoResubscribe !== false) {
      this.subscriptionsOf(dispatcher).restore(former.list());
    }
  }

  get dispatchers(): Dispatcher[] {
    return [...this.#dispatchers.values()];
  }

  stats(): Stats {
    const dispatchers = [...this.#companions.keys()];
    const { maxBytes } = this.settings.memory;
    return {
      health: this.health().status,
      ...readStats(this.currentDispatcher, dispatchers, this.#pastCounters, maxBytes),
    };
  }

  health(): Health {
    return this.#closing ? { status: 'failing', reasons: ['The client is closed.'] } : readHealth(this.dispatchers);
  }

  /** The options of a connection to the slot's master, which tracers read. */
  connectionOptions(slot: number | null): IoredisOptions {
    const topology = this.currentDispatcher?.topology;
    const { connection, seeds, standalone } = topology?.settings ?? this.settings.routing;
    const { host, port } = topology?.owners[standalone ? 0 : Math.max(slot ?? 0, 0)] ?? seeds[0] ?? {};
    return { ...connection, host, port };
  }

  /** Replaces every shared link, once each has answered what it was sent. */
  reconnect(): void {
    if (this.client.status === 'wait') {
      nextTick(() => {
        this.#reporter.notify('close');
        this.dispatcher();
      });
    }
    for (const { topology } of this.dispatchers) for (const node of topology.nodes.values()) node.recycle();
    this.#announceReconnection();
  }

  #announceReconnection(): void {
    this.#status.reconnect(() => this.currentDispatcher && this.#review(this.currentDispatcher));
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const { dispatchers } = this;
    this.#formerSubscriptions = this.subscriptions ?? this.#formerSubscriptions;
    this.#dispatchers.clear();
    this.currentDispatcher = undefined;
    this.client.status = this.standalone ? 'close' : 'disconnecting';
    const results = await Promise.allSettled(dispatchers.map((dispatcher) => this.#retire(dispatcher)));
    const failure = results.find((result) => result.status === 'rejected');
    if (failure) this.#reporter.emit('backgroundError', { source: 'close', error: toError(failure.reason) });
    this.#reporter.flush();
    // The caller may have connected again meanwhile.
    if (!this.currentDispatcher) this.#status.set('close', 'end');
    if (failure) throw failure.reason;
  }

  async #retire(dispatcher: Dispatcher): Promise<void> {
    const companions = this.#companions.get(dispatcher) as Companions;
    try {
      await dispatcher.close();
    } finally {
      companions.subscriptions?.close();
      companions.connections.close();
      this.#companions.delete(dispatcher);
      addCounters(this.#pastCounters, dispatcher);
      warnOfPendingWrites(dispatcher, companions.settings, this.#reporter);
    }
  }
}
