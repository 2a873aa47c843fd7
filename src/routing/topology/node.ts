import { now } from '../../clock.js';
import type { Bytes } from '../../commands/bytes.js';
import { isClusterDown, isConfigurationFault, networkError } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { closedError, ignore, Request } from '../../commands/request.js';
import { tagOf } from '../../commands/slot.js';
import { takeSocket } from '../../connection/dialing/ioredis-internals.js';
import { type HandshakeContext, prepareLink, probe, readRun, startTracking } from '../../connection/handshake.js';
import { Link, lose, type Peer } from '../../connection/link.js';
import { Pool } from '../../connection/pool.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import { FallbackError, toError } from '../../errors.js';
import { jitter } from '../../stopwatch.js';
import { clearTimeout, setTimeout, sleep } from '../../timers.js';
import type { RoutingSettings } from '../settings.js';

export interface NodeContext extends HandshakeContext {
  readonly settings: RoutingSettings;
  /** The node's `outage` or `fault` has changed. */
  onHealthChange(node: Node): void;
  /** `null` stands for every key. */
  onInvalidate(keys: Bytes[] | null): void;
}

/** A link that closes sooner than this is not reopened until something needs it, or the next check. */
const STABLE_AFTER = 1000;

/** One server: its shared link, its other connections, and whether it can be reached. */
export class Node implements Address, Peer {
  readonly host: string;
  readonly port: number;
  readonly address: string;
  readonly pool: Pool;
  readonly links = new Set<Link>();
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
  /** The id of the link on which Redis reports changed keys, or -1. */
  trackingLink = -1;

  readonly #context: NodeContext;
  #link: Link | undefined;
  #linkOpenedAt = 0;
  #waiting: Request[] = [];
  #opening: Promise<Link> | undefined;
  #connecting = false;
  #probing = false;
  #timer: NodeJS.Timeout | undefined;
  #sinceHeartbeat = 0;
  #runId: string | undefined;
  #closed = false;

  constructor(address: Address, context: NodeContext) {
    this.host = address.host;
    this.port = address.port;
    this.address = (context.settings.standalone && context.settings.connection.path) || formatAddress(address);
    this.#context = context;
    this.pool = new Pool(this.address, () => this.openLink(), context.settings);
  }

  get usable(): boolean {
    return this.outage === undefined && this.fault === undefined;
  }

  get #probeKey(): Bytes {
    return `__rcf:{${tagOf(this.sampleSlot)}}:probe`;
  }

  get connected(): boolean {
    return this.#link !== undefined;
  }

  get inFlight(): number {
    return [...this.links].reduce((total, link) => total + link.inFlight, this.#waiting.length);
  }

  /** The shared link has requests to answer. */
  get busy(): boolean {
    return this.#waiting.length > 0 || (this.#link?.inFlight ?? 0) > 0;
  }

  /** Sends on the shared link, which is opened first if need be. */
  send(request: Request): void {
    const link = this.#link;
    const { queuedCommands } = this.#context.settings;
    if ((link ? link.inFlight : this.#waiting.length) >= queuedCommands) {
      lose(request, queueFullError(this.address, queuedCommands));
    } else if (link) {
      link.send(request);
    } else {
      this.#waiting.push(request);
      void this.connect();
    }
  }

  /** Runs a command of our own on the shared link. */
  call(name: string, ...args: Bytes[]): Promise<Reply> {
    const request = Request.internal(name, args);
    const promise = request.promise();
    this.send(request);
    return promise;
  }

  /** Opens the shared link with a few quick tries, and hands it the waiting requests. Never rejects. */
  async connect(after?: Promise<unknown>): Promise<void> {
    if (this.#link || this.#connecting) return;
    this.#connecting = true;
    await after;
    let failure: Error | undefined;
    for (let retries = 0; !this.#link && !failure; retries++) {
      try {
        await this.#openShared();
      } catch (thrown) {
        const error = toError(thrown);
        const silent = (error as NodeJS.ErrnoException).code === 'ETIMEDOUT';
        const hopeless = silent || this.#closed || this.outage !== undefined || isConfigurationFault(error);
        if (hopeless || retries >= this.#context.settings.maxRetries) failure = error;
        else await sleep(retries * 5);
      }
    }
    this.#connecting = false;
    if (failure) this.markDown(failure);
    else if (this.fault) this.#setHealth(undefined, undefined);
  }

  /** Opens a connection for one user. It is watched for silence, and closes when the node goes down. */
  async openLink(): Promise<Link> {
    const { dialer, settings } = this.#context;
    const { socket, protocol } = takeSocket(await dialer.open(this));
    const { replyMapping, stringNumbers = false } = settings.connection;
    dialer.protocol = protocol;
    const link = new Link(socket, { resp3: protocol === 3 && replyMapping === 'resp3', stringNumbers }, this);
    this.links.add(link);
    try {
      if (this.#closed) throw closedError();
      await prepareLink(link, this.#context);
      return link;
    } catch (error) {
      link.close(toError(error));
      throw error;
    }
  }

  #openShared(): Promise<Link> {
    this.#opening ??= this.#prepareShared().finally(() => {
      this.#opening = undefined;
    });
    return this.#opening;
  }

  async #prepareShared(): Promise<Link> {
    const { settings } = this.#context;
    const link = await this.openLink();
    let refusal: Error | undefined;
    try {
      const [tracking, run] = await Promise.all([
        settings.tracking && startTracking(link, this.#context),
        settings.detectRestarts ? readRun(link) : undefined,
        // A master that has just restarted stops refusing in mid-batch, which would reorder what we send.
        this.outage ??
          probe(link, this.#probeKey, settings.standalone).catch((error) => {
            refusal = error;
          }),
      ]);
      if (link.closed) throw networkError('ECONNRESET', 'The server closed the connection');
      if (run?.beganEmpty && this.#runId !== undefined && run.id !== this.#runId) {
        this.restartedEmpty = true;
        // Nothing may reach it before the refill, even if its absence went unseen.
        if (!this.outage) refusal ??= new Error('it restarted empty');
      }
      this.#runId = run?.id;
      link.tracking = tracking;
      this.trackingLink = tracking ? link.id : -1;
    } catch (error) {
      link.close(toError(error));
      throw error;
    }
    this.#link = link;
    this.#linkOpenedAt = now();
    if (this.role === 'replica') link.call('readonly').catch(ignore);
    if (refusal) this.markDown(refusal);
    for (const request of this.#waiting.splice(0)) {
      // It may have timed out while it waited, and a rejected write must never be applied.
      if (request.settled) lose(request, closedError());
      else link.send(request);
    }
    return link;
  }

  setRole(role: Node['role']): void {
    if (role !== this.role) this.#link?.call(role === 'replica' ? 'readonly' : 'readwrite').catch(ignore);
    this.role = role;
  }

  /** Replaces the shared link once it has answered all that it was sent, so that nothing is overtaken. */
  recycle(): void {
    const link = this.#link;
    if (!link || this.#connecting) return;
    this.#forgetShared();
    const close = (): void => link.close(networkError('ECONNRESET', 'The connection was replaced'));
    void this.connect(link.call('ping').then(close, close));
  }

  /** Records why the node cannot be used, hands back what waits for it, and probes it until it serves again. */
  markDown(cause: Error): void {
    if (!this.#closed) {
      if (isConfigurationFault(cause)) this.#setHealth(undefined, cause);
      else this.#setHealth(cause, undefined);
      this.#scheduleProbe();
    }
    this.pool.failWaiters(cause);
    for (const request of this.#waiting.splice(0)) lose(request, cause);
  }

  #setHealth(outage: Error | undefined, fault: Error | undefined): void {
    const changed =
      !outage !== !this.outage || !fault !== !this.fault || isClusterDown(outage) !== isClusterDown(this.outage);
    this.outage = outage;
    this.fault = fault;
    if (changed) this.#context.onHealthChange(this);
  }

  #scheduleProbe(): void {
    if (this.#probing || this.#closed) return;
    this.#probing = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void this.#probe(), jitter(this.#context.settings.checkInterval));
  }

  async #probe(): Promise<void> {
    try {
      await probe(this.#link ?? (await this.#openShared()), this.#probeKey, this.#context.settings.standalone);
      this.#probing = false;
      if (!this.#closed) this.#setHealth(undefined, undefined);
    } catch (error) {
      this.#probing = false;
      this.markDown(toError(error));
    }
  }

  /** Looks for silence. Called several times per `timeout`. */
  beat(elapsed: number): void {
    const { timeout } = this.#context.settings;
    this.pool.beat(elapsed);
    for (const link of this.links) {
      if (!link.isSilent(elapsed, timeout)) continue;
      const cause = networkError('ETIMEDOUT', `No reply for ${timeout} ms`);
      this.markDown(cause);
      this.closeLinks(cause);
      return;
    }
    // Blocked commands and tracked keys depend on the node while asking it nothing, so its silence would go unseen.
    this.#sinceHeartbeat += elapsed;
    if (this.#sinceHeartbeat < timeout / 4 || !this.usable) return;
    this.#sinceHeartbeat = 0;
    const relied = this.trackingLink >= 0 || this.pool.lent > 0;
    if (relied && !this.#link?.inFlight) this.call('ping').catch(ignore);
  }

  onClose(link: Link, abandoned: boolean): void {
    const { fences, settings } = this.#context;
    this.links.delete(link);
    this.pool.forget(link);
    fences.remove(link, abandoned);
    if (abandoned) this.enforceFences();
    if (link !== this.#link) return;
    this.#forgetShared();
    if (this.#closed || this.#probing || this.role === 'replica') return;
    // Reconnecting is how an idle connection that the server closed is told from a server that died.
    const delay = now() - this.#linkOpenedAt < STABLE_AFTER ? settings.checkInterval : 0;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => void this.connect(), delay);
  }

  /** A link that is opened later does this first. Those that are open must do it before their next command. */
  enforceFences(): void {
    for (const link of this.links) void this.#context.fences.enforce(link);
  }

  #forgetShared(): void {
    this.#link = undefined;
    this.trackingLink = -1;
  }

  onPush([kind, keys]: Reply[]): void {
    if (kind === 'invalidate') this.#context.onInvalidate(keys as Bytes[] | null);
  }

  closeLinks(cause: Error): void {
    for (const link of [...this.links]) link.close(cause);
  }

  close(cause: Error): void {
    this.#closed = true;
    this.outage ??= cause;
    clearTimeout(this.#timer);
    this.closeLinks(cause);
    this.markDown(cause);
  }
}

export function queueFullError(place: string, limit: number): FallbackError {
  const message = `${limit} commands are already queued for ${place}. Slow down, or raise limits.queuedCommands.`;
  return new FallbackError('SLOT_UNAVAILABLE', message);
}
