import type { Redis, RedisOptions } from 'ioredis';
import { isConfigurationFault, isSilence, networkError } from '../../../commands/failure.js';
import { isReplyError } from '../../../commands/reply.js';
import { closedError, ignore } from '../../../commands/request.js';
import { FallbackError, toError } from '../../../errors.js';
import { now } from '../../../time/clock.js';
import { within } from '../../../time/stopwatch.js';
import { sleep } from '../../../time/timers.js';
import { type Address, type DialSettings, formatAddress, sentinelsOf } from '../../settings.js';
import { firstAnswer } from '../first-answer.js';
import { Opener } from '../ioredis-handshake.js';
import { destroyConnection } from '../ioredis-internals.js';
import { type News, SentinelWatch } from './failover-watch.js';
import { askRole, askSentinel, type Candidate, type Sentinel, type SentinelAnswer } from './questions.js';

export interface SentinelContext {
  /** Opens a connection to a server that a sentinel named. */
  dial(address: Address, overrides?: RedisOptions): Promise<Redis>;
  /** The connections that are open lead to a server that is no longer the one to use. */
  onFailover(): void;
  /** One of ioredis's events, for the client to emit. */
  notify(event: string, ...args: unknown[]): void;
  report(source: string, error: Error): void;
}

/** What has been tried for one connection. */
interface Search {
  readonly overrides: RedisOptions | undefined;
  /** Most sentinels name the same server, which is dialed once. */
  readonly dials: Map<string, Promise<Redis>>;
  /** Why the last server that was named would not do. */
  failure?: Error;
  ended: boolean;
}

/** The most that one sentinel has to itself before the next is asked as well. */
const HEAD_START = 250;
/** The longest that a failover that has begun keeps us from the old master. A sentinel's election ends as soon. */
const FAILOVER_LIMIT = 10_000;
/** Sentinels tell each other of a new master every two seconds. Until then some name the old one. */
const STALE_FOR = 5000;
const POLL_INTERVAL = 10;

/**
 * Finds the server to use by asking sentinels, and follows their failovers. A master that is being replaced goes on
 * acknowledging writes that its successor will never have, so it is left as soon as a failover begins.
 */
export class Sentinels {
  readonly #options: RedisOptions;
  readonly #timeout: number;
  readonly #context: SentinelContext;
  readonly #opener: Opener;
  readonly #given: Set<string>;
  /** The one that last led to a server comes first. */
  #known: Sentinel[];
  readonly #watches = new Map<string, SentinelWatch>();
  /** The sentinels that are replacing the master, and until when each is waited for. */
  readonly #replacing = new Map<string, number>();
  #replaced: { address: string; until: number } | undefined;
  #current: Candidate | undefined;
  /** Counts announcements that make a search under way worthless. */
  #changes = 0;
  #everFound = false;
  #failedRounds = 0;
  /** What `sentinelRetryStrategy` said when no sentinel answered. */
  #pause: { error: Error; until: number } | undefined;
  #closed = false;

  constructor({ connection, connectTimeout }: DialSettings, context: SentinelContext) {
    this.#options = connection;
    this.#timeout = connectTimeout;
    this.#context = context;
    this.#opener = new Opener(connectTimeout);
    this.#known = sentinelsOf(connection);
    this.#given = new Set(this.#known.map(formatAddress));
  }

  get known(): Sentinel[] {
    return this.#known;
  }

  /** A connection to the master, or to a replica if `role` asks for one. A failover is waited for, within the timeout. */
  async open(overrides?: RedisOptions): Promise<Redis> {
    const deadline = now() + this.#timeout;
    while (!this.#closed) {
      if (this.#pause && now() < this.#pause.until) throw this.#pause.error;
      if ([...this.#replacing.values()].some((until) => now() < until)) {
        if (now() >= deadline) throw networkError('ETIME', 'Sentinel is replacing the master');
        await sleep(POLL_INTERVAL);
        continue;
      }
      const connection = await this.#search(overrides);
      if (connection) return connection;
    }
    throw closedError();
  }

  /** Gives nothing if a failover was announced meanwhile. */
  async #search(overrides: RedisOptions | undefined): Promise<Redis | undefined> {
    const changes = this.#changes;
    const search: Search = { overrides, dials: new Map(), ended: false };
    const questions = this.#known.map((sentinel) => () => this.#follow(sentinel, search));
    const headStart = Math.min(this.#timeout / (questions.length + 1), HEAD_START);
    let chosen: Redis | undefined;
    try {
      const found = await firstAnswer(questions, headStart, (errors) => {
        const error = search.failure ?? this.#explain(errors);
        // A search that waited for a silent sentinel is not one to repeat at once.
        const waited = errors.some(({ cause }) => isSilence(toError(cause))) && !isConfigurationFault(error);
        return waited ? networkError('ETIME', error.message) : error;
      });
      if (changes !== this.#changes || this.#closed) return undefined;
      chosen = found.connection;
      this.#adopt(found.candidate, found.sentinel, found.others);
      return chosen;
    } catch (error) {
      if (changes === this.#changes) throw error;
      return undefined;
    } finally {
      search.ended = true;
      for (const dial of search.dials.values())
        dial.then((other) => other === chosen || destroyConnection(other), ignore);
    }
  }

  /** Asks one sentinel, and connects to what it names. */
  async #follow(sentinel: Sentinel, search: Search) {
    const { candidates, others } = await this.#ask(sentinel, search);
    this.#failedRounds = 0;
    // A client's connections stay on one replica, so that its reads do not go back in time.
    const isCurrent = (each: Candidate): number => Number(each.role === 'slave' && this.#isCurrent(each));
    search.failure ??= new Error(`Sentinel knows no live replica of ${JSON.stringify(this.#options.name)}`);
    for (const candidate of candidates.sort((a, b) => isCurrent(b) - isCurrent(a))) {
      if (search.ended) break;
      const name = `${candidate.role} ${formatAddress(candidate)}`;
      const dial = search.dials.get(name) ?? this.#dial(candidate, search.overrides);
      search.dials.set(name, dial);
      try {
        return { connection: await dial, candidate, sentinel, others };
      } catch (error) {
        search.failure = toError(error);
      }
    }
    throw search.failure;
  }

  async #ask(sentinel: Sentinel, search: Search): Promise<SentinelAnswer> {
    const limit = this.#options.sentinelCommandTimeout || this.#timeout;
    let connection: Redis | undefined;
    try {
      connection = await this.#connect(sentinel);
      if (search.ended) throw closedError();
      const silent = (): Error => networkError('ETIMEDOUT', 'Command timed out');
      return await within(limit, askSentinel(connection, this.#options), silent);
    } catch (thrown) {
      const cause = toError(thrown);
      const node = formatAddress(sentinel);
      const hint = isReplyError(cause) ? ' Check sentinelUsername and sentinelPassword.' : '';
      const error = isConfigurationFault(cause)
        ? new FallbackError('INVALID_OPTION', `Sentinel ${node}: ${cause.message.replace(/\.$/, '')}.${hint}`, {
            cause,
            node,
          })
        : new Error(`failed to connect to sentinel ${node} because ${cause.message}`, { cause });
      if (!this.#closed && !(search.ended && connection)) this.#context.notify('sentinelError', error);
      throw error;
    } finally {
      if (connection) destroyConnection(connection);
    }
  }

  #connect({ host, port, family }: Sentinel): Promise<Redis> {
    const { sentinelUsername: username, sentinelPassword: password, sentinelTLS: tls, protocol } = this.#options;
    const options = { host, port, family: family ?? this.#options.family, username, password, tls, protocol };
    return this.#opener.open({ host, port }, { ...options, disableClientInfo: true });
  }

  async #dial(candidate: Candidate, overrides: RedisOptions | undefined): Promise<Redis> {
    const address = formatAddress(candidate);
    if (candidate.role === 'master' && address === this.#replaced?.address && now() < this.#replaced.until) {
      throw new Error(`Sentinel has replaced ${address}`);
    }
    const connection = await this.#context.dial(candidate, overrides);
    try {
      const silent = (): Error => networkError('ETIMEDOUT', `No reply for ${this.#timeout} ms`);
      const role = (await within(this.#timeout, askRole(connection), silent)) ?? candidate.role;
      if (role === candidate.role) return connection;
      throw new Error(`Sentinel names ${address} as a ${candidate.role}, but it is a ${role}`);
    } catch (error) {
      destroyConnection(connection);
      throw error;
    }
  }

  /** No sentinel named a server. One sentinel's mistake does not make a fault of the others' outage. */
  #explain(errors: Error[]): Error {
    const faults = errors.filter(isConfigurationFault);
    if (faults[0] && (faults.length === errors.length || !this.#everFound)) return faults[0];
    if (this.#closed) return closedError();
    // Searches that ran side by side count as one round.
    if (this.#pause && now() < this.#pause.until) return this.#pause.error;
    const delay = this.#options.sentinelRetryStrategy?.(++this.#failedRounds);
    const last = `Last error: ${toError(errors.at(-1)?.cause).message}`;
    if (typeof delay !== 'number') {
      const error = new FallbackError('INVALID_OPTION', `All sentinels are unreachable and retry is disabled. ${last}`);
      this.#pause = { error, until: Number.POSITIVE_INFINITY };
      return error;
    }
    const error = new Error(`All sentinels are unreachable. Retrying from scratch after ${delay}ms. ${last}`);
    this.#pause = { error, until: now() + delay };
    this.#context.notify('error', error);
    return error;
  }

  #isCurrent(address: Address): boolean {
    return this.#current !== undefined && formatAddress(address) === formatAddress(this.#current);
  }

  #adopt(server: Candidate, sentinel: Sentinel, others: SentinelAnswer['others']): void {
    if (this.#everFound && !this.#isCurrent(server)) {
      this.#leave();
      this.#context.notify('replaced');
    }
    this.#current = server;
    this.#everFound = true;
    // A sentinel that was learned is forgotten when its peers forget it.
    const listed = new Set([...this.#given, ...(others ?? this.#known).map(formatAddress)]);
    const kept = this.#known.filter((each) => listed.has(formatAddress(each)));
    this.#rank([sentinel, ...kept, ...(others ?? []).filter(({ connected }) => connected)]);
    if (this.#options.failoverDetector !== false) this.#watchKnown();
  }

  #rank(sentinels: Sentinel[]): void {
    const names = sentinels.map(formatAddress);
    this.#known = sentinels.filter((each, index) => names.indexOf(formatAddress(each)) === index);
  }

  #leave(): void {
    if (!this.#current) return;
    this.#current = undefined;
    this.#context.onFailover();
  }

  #watchKnown(): void {
    const known = new Map(this.#known.map((sentinel) => [formatAddress(sentinel), sentinel]));
    for (const [name, watch] of this.#watches) if (!known.has(name) && this.#watches.delete(name)) watch.close();
    const { notify, report } = this.#context;
    let announced = false;
    for (const [name, sentinel] of known) {
      if (this.#watches.has(name) || this.#watches.size >= (this.#options.sentinelMaxConnections ?? 10)) continue;
      const watch = new SentinelWatch({
        options: this.#options,
        timeout: this.#timeout,
        open: () => this.#connect(sentinel),
        onNews: (news) => this.#onNews(sentinel, news),
        onSubscribed() {
          if (!announced) notify('failoverSubscribed');
          announced = true;
        },
        onReconnecting: () => notify('sentinelReconnecting'),
        onRefused: ({ message }) => report('sentinel', new Error(`Failovers cannot be heard from ${name}: ${message}`)),
      });
      this.#watches.set(name, watch);
    }
  }

  #onNews(sentinel: Sentinel, news: News): void {
    if (news.kind === 'stale') {
      this.open().then(destroyConnection, ignore);
    } else if (news.kind === 'abandoned') {
      this.#replacing.delete(formatAddress(sentinel));
    } else if (news.kind === 'replacing') {
      const isOld = formatAddress(news.master) === this.#replaced?.address && !this.#isCurrent(news.master);
      if (isOld || this.#options.role === 'slave' || this.#current?.role === 'slave') return;
      this.#replacing.set(formatAddress(sentinel), now() + FAILOVER_LIMIT);
      this.#changes++;
      this.#leave();
    } else if (this.#current?.role !== 'master' || !this.#isCurrent(news.by)) {
      this.#replacing.clear();
      this.#replaced = { address: formatAddress(news.master), until: now() + STALE_FOR };
      this.#rank([sentinel, ...this.#known]);
      this.#changes++;
      this.#leave();
    }
  }

  close(): void {
    this.#closed = true;
    this.#opener.close();
    for (const watch of this.#watches.values()) watch.close();
  }
}
