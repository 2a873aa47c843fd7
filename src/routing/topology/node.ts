import type { Bytes } from '../../commands/bytes.js';
import {
  classifyReply,
  isClusterDown,
  isConfigurationFault,
  isOutageReply,
  isOutOfConnections,
  networkError,
} from '../../commands/failure.js';
import { type Reply, replyError } from '../../commands/reply.js';
import { closedError, ignore, Request } from '../../commands/request.js';
import type { Server } from '../../commands/server.js';
import { probeKey } from '../../commands/slot.js';
import { probe, probeWrites } from '../../connection/handshake.js';
import { type Link, NotRedisError, type Peer } from '../../connection/link.js';
import { LinkOpener, type OpenerContext } from '../../connection/link-opener.js';
import { outOfConnectionsError, Pool } from '../../connection/pool.js';
import { type Address, formatAddress, nameOfServer } from '../../connection/settings.js';
import { KeepAlive } from '../../connection/silence/keep-alive.js';
import { SilenceWatch } from '../../connection/silence/silence-watch.js';
import { toError } from '../../errors.js';
import type { Problems } from '../../problems.js';
import { now } from '../../time/clock.js';
import { jitter } from '../../time/stopwatch.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import type { RoutingSettings } from '../settings.js';
import { type Prepared, SharedLink } from './shared-link.js';

export interface NodeContext extends OpenerContext {
  readonly settings: RoutingSettings;
  readonly problems: Problems;
  /** Resolves with whether Redis will report changes to the keys that are read on the link. */
  startTracking(link: Link, node: Node): Promise<boolean>;
  beforeWrite(batch: readonly Request[]): void;
  report(source: string, error: Error): void;
  /** The node's `outage` or `fault` has changed. */
  onHealthChange(node: Node): void;
  onServer(server: Server): void;
  /** `null` stands for every key. */
  onInvalidate(keys: Bytes[] | null): void;
}

/** One server: its shared link, its other connections, and whether it can be reached. */
export class Node implements Address, Peer {
  readonly host: string;
  readonly port: number;
  readonly address: string;
  readonly pool: Pool;
  readonly links: Set<Link>;
  role: 'master' | 'replica' = 'master';
  /** A slot that it serves, for probes. */
  sampleSlot = 0;
  /** When the map or a redirect last named it. */
  namedAt = 0;
  /** Why it is unreachable. It is probed for as long as this is set. */
  outage: Error | undefined;
  /** Why it does not let us in, such as a wrong password. */
  fault: Error | undefined;
  /** It has restarted without its data. Whoever acts on that clears it. */
  restartedEmpty = false;
  /** When it was last found to have done so, or 0. */
  lostDataAt = 0;
  /** It is a proxy, which may spread keys over several servers and sends a script where its first key lives. */
  proxied = false;
  tookWrite = false;
  /** What it ran when it was last reached. */
  server: Server | undefined;

  readonly #context: NodeContext;
  readonly #opener: LinkOpener;
  readonly #silenceWatch: SilenceWatch;
  readonly #keepAlive: KeepAlive;
  readonly #shared: SharedLink;
  /** The shared link, from before it is ready for requests. */
  #newest: Link | undefined;
  #probing = false;
  #timer: NodeJS.Timeout | undefined;
  #run: string | undefined;
  /** What a standalone server is meant to be. Once the address has led to a primary, that is a primary. */
  #meantRole: Node['role'] | undefined;
  /** The primary that was meant refuses writes. */
  #demoted = false;
  /** Behind a proxy, the key that was refused may be on another server than our own. */
  #refusedKey: Bytes | undefined;
  #trackingFailures = 0;
  #closed = false;

  constructor(address: Address, context: NodeContext) {
    const { settings } = context;
    this.host = address.host;
    this.port = address.port;
    this.address = (settings.standalone && nameOfServer(settings.connection)) || formatAddress(address);
    this.#context = context;
    this.#opener = new LinkOpener(this, context);
    this.links = this.#opener.links;
    this.#shared = new SharedLink(this.address, settings, {
      prepare: () => this.#prepareShared(),
      isDown: () => this.outage !== undefined,
      onDown: (cause) => this.markDown(cause),
      onConnected: () => this.fault && this.#setHealth(undefined, undefined),
    });
    this.pool = new Pool(this.address, () => this.openLink(), settings);
    const shared = (): Link | undefined => this.#shared.link;
    this.#silenceWatch = new SilenceWatch(this.#opener, settings.timeout, shared, (cause) => {
      this.markDown(cause);
      this.closeLinks(cause);
    });
    this.#keepAlive = new KeepAlive(this.links, this.pool, settings.timeout, shared);
  }

  get usable(): boolean {
    return this.outage === undefined && this.fault === undefined;
  }

  /** The shared link, while it is open. */
  get link(): Link | undefined {
    return this.#shared.link;
  }

  get connected(): boolean {
    return this.#shared.link !== undefined;
  }

  /** The id of the link on which Redis reports changed keys, or -1. */
  get trackingLink(): number {
    return this.#shared.link?.tracking ? this.#shared.link.id : -1;
  }

  get inFlight(): number {
    return [...this.links].reduce((total, link) => total + link.inFlight, this.#shared.waiting);
  }

  /** The shared link has requests to answer. */
  get busy(): boolean {
    return this.#shared.waiting > 0 || (this.#shared.link?.inFlight ?? 0) > 0;
  }

  /** Sends on the shared link, which is opened first if need be. */
  send(request: Request): void {
    this.#shared.send(request);
  }

  /** Runs a command of our own on the shared link. */
  call(name: string, ...args: Bytes[]): Promise<Reply> {
    const request = Request.internal(name, args);
    const promise = request.promise();
    this.send(request);
    return promise;
  }

  /** Runs a rare command of our own that the server may ignore, or hang up on. */
  askAside(name: string, ...args: Bytes[]): Promise<Reply> {
    return this.#opener.askAside(name, ...args);
  }

  /** Opens the shared link with a few quick tries, and hands it the waiting requests. Never rejects. */
  connect(): Promise<void> {
    return this.#shared.connect();
  }

  /** For whoever cannot get a connection of its own. Nothing that blocks may be sent on it. */
  async sharedLink(): Promise<Link> {
    await this.connect();
    if (this.#shared.link?.greeting) return this.#shared.link;
    throw this.fault ?? this.outage ?? networkError('ECONNRESET', 'The connection is being replaced');
  }

  /** Opens a connection for one user. It is watched for silence, and closes when the node goes down. */
  openLink(): Promise<Link> {
    return this.#opener.open();
  }

  async #prepareShared(): Promise<Prepared> {
    const link = await this.#opener.open(true);
    this.#newest = link;
    let refusal = link.greeting ? undefined : replyError('BUSY Redis is busy running a script.');
    this.#learnFrom(link);
    // A master that has just restarted stops refusing in mid-batch, which would reorder what we send.
    if (!this.outage) refusal ??= await this.#probeOn(link).then(() => undefined, toError);
    await this.#track(link);
    // Nothing may reach it before the refill, even if its absence went unseen.
    if (this.restartedEmpty && !this.outage && !link.closed) refusal ??= new Error('it restarted empty');
    return { link, refusal };
  }

  #learnFrom(link: Link): void {
    if (!link.greeting) return;
    const { run, beganEmpty, neverSynced, role, proxy } = link.greeting;
    const { standalone, detectRestarts, connection } = this.#context.settings;
    const restartedEmpty = beganEmpty && run && this.#run && run !== this.#run;
    if (restartedEmpty && detectRestarts) this.restartedEmpty = true;
    if (restartedEmpty || (neverSynced && run !== this.#run)) this.lostDataAt = now();
    this.server = link.server ?? this.server;
    if (link.server) this.#context.onServer(link.server);
    this.#run = run;
    this.proxied = proxy;
    if (this.#meantRole !== 'master') this.#meantRole = connection.role === 'slave' ? 'replica' : role;
    // With this, a Valkey that is demoted says where its primary is. Sentinel and connectors find it themselves.
    const dialsAddress = standalone && !connection.sentinels && !connection.Connector && !connection.path;
    if (dialsAddress && this.#meantRole === 'master' && link.server?.name === 'valkey') {
      link.call('client', 'capa', 'redirect').catch(ignore);
    }
  }

  /** A server that has twice hung up on it, or ignored it, is used without. */
  async #track(link: Link): Promise<void> {
    if (link.closed || !link.greeting || this.proxied) return;
    if (this.#trackingFailures < 2) link.tracking = await this.#context.startTracking(link, this).catch(() => false);
    this.#trackingFailures = link.closed ? this.#trackingFailures + 1 : 0;
    this.#keepAlive.review();
  }

  /** A link that stayed READONLY would have a script fail on a master that is demoted, where it should be redirected. */
  setRole(role: Node['role']): void {
    if (role === this.role) return;
    this.role = role;
    this.#newest
      ?.call(role === 'replica' ? 'readonly' : 'readwrite')
      .catch((error) => isOutageReply(error) && this.recycle());
  }

  /** Replaces the shared link once it has answered all that it was sent, so that nothing is overtaken. */
  recycle(): void {
    this.#shared.recycle();
  }

  /** The address now stands for another server, so no link that is open may carry anything new. */
  redial(): void {
    if (this.#closed) return;
    this.#opener.moved();
    for (const link of [...this.links]) {
      if (link !== this.#shared.link && !link.retiring)
        link.close(networkError('ECONNRESET', 'The connection was replaced'));
    }
    this.recycle();
  }

  /** From now on READONLY is an outage, whatever the server was when we first reached it. */
  expectPrimary(): void {
    this.#meantRole = 'master';
  }

  /** Acts on a reply that refuses service or writes. Returns false if this is a replica that the caller chose. */
  refused(error: Error, key?: Bytes): boolean {
    const { settings, dialer } = this.#context;
    const failure = classifyReply(error);
    if (failure.kind !== 'read-only') {
      if (this.proxied) this.#refusedKey = key;
      this.markDown(error);
      return true;
    }
    // A proxy does not tell its role, but one that took writes stood for a primary.
    const meant = this.#meantRole ?? (this.tookWrite ? 'master' : 'replica');
    if (!settings.standalone || meant !== 'master') return false;
    // The reply came on a link that is being replaced.
    if (this.#shared.connecting) return true;
    this.#demoted = true;
    this.#opener.primary = failure.primary && dialer.locate(failure.primary.host, failure.primary.port, this);
    if (failure.primary && this.usable) this.redial();
    else this.markDown(error);
    return true;
  }

  get simulated(): boolean {
    return this.#opener.refusal !== undefined;
  }

  /** Cuts the node off as a dead network would, or ends that. */
  simulate(on: boolean): void {
    if (this.#closed) return;
    const cause = on ? networkError('ECONNREFUSED', 'The outage is simulated') : undefined;
    this.#opener.refusal = cause;
    if (!cause) return;
    this.markDown(cause);
    this.closeLinks(cause);
  }

  /** Records why the node cannot be used, hands back what waits for it, and probes it until it serves again. */
  markDown(cause: Error): void {
    if (!this.#closed) {
      // It may only have seemed to dislike our commands, as it went down.
      if (this.usable) this.#opener.dataOnly = false;
      if (isConfigurationFault(cause)) this.#setHealth(undefined, cause);
      else this.#setHealth(cause, undefined);
      this.#scheduleProbe();
    }
    this.pool.failWaiters(cause);
    this.#shared.handBack(cause);
  }

  #setHealth(outage: Error | undefined, fault: Error | undefined): void {
    const { problems } = this.#context;
    const changed =
      !outage !== !this.outage || !fault !== !this.fault || isClusterDown(outage) !== isClusterDown(this.outage);
    const problem = `maxclients ${this.address}`;
    if (isOutOfConnections(outage)) problems.raise(problem, outOfConnectionsError(this.address, outage));
    else if (!outage) problems.clear(problem);
    this.outage = outage;
    this.fault = fault;
    if (changed) this.#context.onHealthChange(this);
  }

  #scheduleProbe(): void {
    if (this.#probing || this.#closed) return;
    this.#probing = true;
    this.#timer = setTimeout(() => void this.#probe(), jitter(this.#context.settings.checkInterval));
  }

  async #probe(): Promise<void> {
    try {
      // Only a new connection finds out whether the address has moved on to another server.
      if (this.#demoted || this.outage?.message.startsWith('MASTERDOWN')) await this.#retireLinks();
      await this.#probeOn(this.#shared.link ?? (await this.#shared.open()));
      if (!this.#shared.link?.greeting) {
        await this.#retireLinks();
        await this.#probeOn(await this.#shared.open());
      }
      this.#probing = false;
      if (!this.#closed) this.#setHealth(undefined, undefined);
    } catch (thrown) {
      const error = toError(thrown);
      this.#probing = false;
      this.markDown(error);
      if (classifyReply(error).kind === 'read-only') this.refused(error);
    }
  }

  async #probeOn(link: Link): Promise<void> {
    await Promise.all([
      // Redis 6 refuses READONLY while it loads or has lost its master, and would then redirect every read for good.
      this.role === 'replica' && link.call('readonly').catch((error) => isOutageReply(error) && Promise.reject(error)),
      probe(link, this.#refusedKey ?? probeKey(this.sampleSlot), this.#context.settings.standalone),
    ]);
    if (this.#demoted) await probeWrites(link);
    this.#demoted = false;
    this.#refusedKey = undefined;
  }

  async #retireLinks(): Promise<void> {
    const retired = this.#shared.retire();
    this.redial();
    await retired;
  }

  beforeWrite(batch: readonly Request[]): void {
    this.#context.beforeWrite(batch);
  }

  onWait(): void {
    this.#silenceWatch.wake();
    this.#keepAlive.review();
  }

  onClose(link: Link, abandoned: boolean, cause: Error): void {
    const { fences, report } = this.#context;
    this.links.delete(link);
    this.pool.forget(link);
    fences.remove(link, abandoned);
    if (abandoned) this.enforceFences();
    if (cause instanceof NotRedisError) report('connection', cause);
    this.#shared.onClose(link, !this.#closed && !this.#probing && this.role === 'master');
  }

  /** A link that is opened later does this first. Those that are open must do it before their next command. */
  enforceFences(): void {
    for (const link of this.links) void this.#context.fences.enforce(link);
  }

  onPush([kind, keys]: Reply[]): void {
    if (kind === 'invalidate') this.#context.onInvalidate(keys as Bytes[] | null);
  }

  closeLinks(cause: Error): void {
    for (const link of [...this.links]) link.close(cause);
  }

  close(cause: Error): void {
    this.#closed = true;
    this.#opener.refusal = closedError();
    this.outage ??= cause;
    clearTimeout(this.#timer);
    this.#shared.stop();
    this.#keepAlive.stop();
    this.#silenceWatch.stop();
    this.#context.problems.clear(`maxclients ${this.address}`);
    this.closeLinks(cause);
    this.markDown(cause);
  }
}
