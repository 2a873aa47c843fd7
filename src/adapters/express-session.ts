import { type SessionData, Store } from 'express-session';
import { type Entrance, HANDLE } from '../client/calls/commands.js';
import { checkGroup, FALLBACK_RULES, type Rule, wholeNumber } from '../client/options/checks.js';
import { toBytes } from '../commands/bytes.js';
import { FallbackError, quote } from '../errors.js';
import { wallClock } from '../time/clock.js';
import { nextTick } from '../time/timers.js';
import { type Client, checkClient, clearUnder, entriesUnder, keysUnder, store } from './key-space.js';

export interface SessionStoreOptions {
  client: Client;
  /** Goes before each session id. Default: `'sess:'`. */
  prefix?: string;
  /** How long a session whose cookie has no expiry lives after its last use, in ms. Default: one day. */
  maxAge?: number;
  /** `true` stops requests that change nothing from renewing the session. Default: false. */
  disableTouch?: boolean;
  /** A session that is unknown in an outage is an error (`'reject'`, the default), or a logout (`'miss'`). */
  unknownKeys?: 'miss' | 'reject';
}

type Settings = Omit<SessionStoreOptions, 'client'>;
type Callback<Result> = (error: unknown, result?: Result) => void;

const ONE_DAY = 24 * 3600 * 1000;

const RULES: Record<keyof Settings, Rule> = {
  // With an empty prefix, `clear` would delete every key in Redis.
  prefix: { expected: 'a string that is not empty', test: (value) => typeof value === 'string' && value !== '' },
  maxAge: wholeNumber(1),
  disableTouch: { expected: 'true or false', test: (value) => typeof value === 'boolean' },
  unknownKeys: FALLBACK_RULES.unknownKeys,
};

/** The callback runs outside the promise, so that what it throws is not taken for a failure of the store. */
function answer<Result>(work: Promise<Result>, callback: Callback<Result> = () => {}): void {
  work.then(
    (result) => nextTick(callback, null, result),
    (error) => nextTick(callback, error),
  );
}

/** Has Redis report changes to the sessions, so that an outage does not bring back one that was ended elsewhere. */
function track(client: Client, prefix: string): void {
  const { lifecycle } = (client as unknown as Entrance)[HANDLE];
  lifecycle.settings.memory.trackedPrefixes.add(lifecycle.prefix + toBytes(prefix));
  for (const { tracker } of lifecycle.dispatchers) tracker?.update();
}

/** A store for express-session that keeps logins through an outage. The client stays yours to close. */
export class SessionStore extends Store {
  readonly #client: Client;
  readonly #prefix: string;
  readonly #maxAge: number;
  readonly #renews: boolean;
  /** The ids of loaded sessions, by their cookies, which a shallow copy of a session shares. */
  readonly #loaded = new WeakMap<object, string>();

  constructor(options: SessionStoreOptions) {
    super();
    const { client, ...rest } = { ...options };
    checkClient(client, 'new SessionStore({ client })');
    const settings = checkGroup<Settings>('SessionStore', rest, RULES);
    // A replica that lags would undo a login or a logout on the very next request.
    this.#client = client.withOptions({ unknownKeys: settings.unknownKeys ?? 'reject', readFrom: 'master' });
    this.#prefix = settings.prefix ?? 'sess:';
    this.#maxAge = settings.maxAge ?? ONE_DAY;
    this.#renews = !settings.disableTouch;
    track(client, this.#prefix);
  }

  override get(id: string, callback: Callback<SessionData | null>): void {
    const load = async (): Promise<SessionData | null> => {
      const text = await this.#client.get(this.#prefix + id);
      return text === null ? null : this.#noteLoaded(id, this.#parse(text));
    };
    answer(load(), callback);
  }

  /** express-session calls this with what `get` gave, and saves the result. */
  override createSession(...[request, data]: Parameters<Store['createSession']>): ReturnType<Store['createSession']> {
    return this.#noteLoaded(request.sessionID, super.createSession(request, data));
  }

  #noteLoaded<Data extends SessionData>(id: string, session: Data): Data {
    if (Object(session?.cookie) === session?.cookie) this.#loaded.set(session.cookie, id);
    return session;
  }

  /** A session that was loaded is saved only if it still exists: it may have been destroyed during the request. */
  override set(id: string, session: SessionData, callback?: Callback<void>): void {
    const save = async (): Promise<void> => {
      const [key, text, left] = [this.#prefix + id, JSON.stringify(session), this.#timeLeft(session)];
      const loaded = this.#loaded.get(session.cookie) === id;
      if (loaded && left > 0) await this.#client.set(key, text, 'PX', Math.ceil(left), 'XX');
      else await store(this.#client, key, text, left);
    };
    answer(save(), callback);
  }

  /** Moves only the expiry, so that it can never bring back a session that was destroyed meanwhile. */
  override touch(id: string, session: SessionData, callback?: Callback<void>): void {
    const renew = async (): Promise<void> => {
      if (this.#renews) await this.#client.pexpire(this.#prefix + id, this.#timeLeft(session));
    };
    answer(renew(), callback);
  }

  override destroy(id: string, callback?: Callback<void>): void {
    const remove = async (): Promise<void> => void (await this.#client.del(this.#prefix + id));
    answer(remove(), callback);
  }

  override all(callback: Callback<Record<string, SessionData>>): void {
    const list = async (): Promise<Record<string, SessionData>> => {
      const sessions: [string, SessionData][] = [];
      for await (const [id, text] of entriesUnder(this.#client, this.#prefix)) sessions.push([id, this.#parse(text)]);
      return Object.fromEntries(sessions);
    };
    answer(list(), callback);
  }

  override length(callback: Callback<number>): void {
    const count = async (): Promise<number> => {
      let total = 0;
      for await (const keys of keysUnder(this.#client, this.#prefix)) total += keys.length;
      return total;
    };
    answer(count(), callback);
  }

  /** While a master is away it destroys the sessions that it can list, and fails with `KEY_UNKNOWN`. */
  override clear(callback?: Callback<void>): void {
    answer(clearUnder(this.#client, this.#prefix), callback);
  }

  #timeLeft({ cookie }: SessionData): number {
    return cookie?.expires ? new Date(cookie.expires).getTime() - wallClock() : this.#maxAge;
  }

  /** Neither the id nor the parser's message, which quotes the text, may reach a log. */
  #parse(text: string): SessionData {
    try {
      return JSON.parse(text);
    } catch {
      const message = `A session under ${quote(toBytes(this.#prefix))} is not JSON. Give the store a prefix of its own.`;
      throw new FallbackError('INVALID_VALUE', message);
    }
  }
}
