import type { Redis, RedisOptions } from 'ioredis';
import { networkError } from '../../../commands/failure.js';
import { isReplyError } from '../../../commands/reply.js';
import { toError } from '../../../errors.js';
import { jitter, within } from '../../../time/stopwatch.js';
import { clearTimeout, setTimeout } from '../../../time/timers.js';
import { type Address, mapAddress } from '../../settings.js';
import { destroyConnection } from '../ioredis-internals.js';

/** What one sentinel says of our master. */
export type News =
  /** It is about to promote a replica in place of `master`. */
  | { kind: 'replacing'; master: Address }
  | { kind: 'replaced'; master: Address; by: Address }
  /** It has given the failover up, or can no longer be heard. */
  | { kind: 'abandoned' }
  /** Something may have changed unheard, or there is a new sentinel to learn. */
  | { kind: 'stale' };

export interface WatchContext {
  readonly options: RedisOptions;
  readonly timeout: number;
  open(): Promise<Redis>;
  onNews(news: News): void;
  onSubscribed(): void;
  onReconnecting(): void;
  onRefused(error: Error): void;
}

const SWITCH = '+switch-master';
const ABORTS = ['not-elected', 'no-good-slave', 'slave-timeout'].map((reason) => `-failover-abort-${reason}`);
const CHANNELS = [SWITCH, '+try-failover', '+promoted-slave', '+sentinel', ...ABORTS];
const PING_INTERVAL = 5000;

/**
 * A switch reads `<name> <old ip> <old port> <ip> <port>`. The others read `master <name> <ip> <port>`, or
 * `<type> <id> <ip> <port> @ <name> <master's ip> <master's port>`.
 */
function readNews(channel: string, message: string, { name, natMap }: RedisOptions): News | undefined {
  const words = message.split(' ');
  const addressAt = (index: number): Address =>
    mapAddress(natMap, { host: words.at(index) as string, port: Number(words.at(index + 1)) });
  const named = channel === SWITCH ? words.slice(0, -4) : words.slice(words[0] === 'master' ? 1 : 5, -2);
  if (named.join(' ') !== name) return undefined;
  if (channel === SWITCH) return { kind: 'replaced', master: addressAt(-4), by: addressAt(-2) };
  if (channel === '+promoted-slave') return { kind: 'replaced', master: addressAt(-2), by: addressAt(2) };
  if (channel === '+try-failover') return { kind: 'replacing', master: addressAt(-2) };
  return { kind: channel === '+sentinel' ? 'stale' : 'abandoned' };
}

/** Listens to one sentinel's announcements, and reconnects as `sentinelReconnectStrategy` says. */
export class SentinelWatch {
  readonly #context: WatchContext;
  #connection: Redis | undefined;
  #timer: NodeJS.Timeout | undefined;
  #failures = 0;
  #closed = false;

  constructor(context: WatchContext) {
    this.#context = context;
    void this.#listen();
  }

  async #listen(): Promise<void> {
    const { options, open, onNews, onSubscribed, onRefused } = this.#context;
    try {
      const connection = await open();
      this.#connection = connection;
      if (this.#closed) return this.close();
      connection.on('message', (channel: string, message: string) => {
        const news = readNews(channel, message, options);
        if (news) onNews(news);
      });
      // One at a time, since a user whose rights were made for ioredis may have only the first.
      const [first, ...others] = CHANNELS.map((channel) => connection.subscribe(channel));
      await this.#limit(Promise.all([first, Promise.allSettled(others)]));
      if (this.#closed) return;
      connection.once('end', () => this.#retry());
      if (this.#failures > 0) onNews({ kind: 'stale' });
      this.#failures = 0;
      this.#pingLater(connection);
      onSubscribed();
    } catch (error) {
      if (isReplyError(error)) onRefused(toError(error));
      this.#retry();
    }
  }

  #limit(work: Promise<unknown>): Promise<unknown> {
    const { timeout } = this.#context;
    return within(timeout, work, () => networkError('ETIMEDOUT', `No reply for ${timeout} ms`));
  }

  #pingLater(connection: Redis): void {
    const ping = async (): Promise<void> => {
      const answered = await this.#limit(connection.ping()).then(() => true, isReplyError);
      if (!answered) destroyConnection(connection);
      else if (connection === this.#connection) this.#pingLater(connection);
    };
    this.#timer = setTimeout(() => void ping(), jitter(PING_INTERVAL));
  }

  #retry(): void {
    if (this.#closed) return;
    this.#disconnect();
    this.#context.onNews({ kind: 'abandoned' });
    const delay = this.#context.options.sentinelReconnectStrategy?.(++this.#failures);
    if (typeof delay !== 'number') return;
    this.#timer = setTimeout(() => void this.#listen(), delay);
    this.#context.onReconnecting();
  }

  #disconnect(): void {
    clearTimeout(this.#timer);
    if (this.#connection) destroyConnection(this.#connection);
    this.#connection = undefined;
  }

  close(): void {
    this.#closed = true;
    this.#disconnect();
  }
}
