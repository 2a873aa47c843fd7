import { EventEmitter } from 'node:events';
import { FallbackError } from '../errors.js';
import { type Client, checkClient, clearUnder, entriesUnder, store } from './key-space.js';

/** Without a namespace the store still keeps to a prefix, so that `clear` cannot reach the app's other keys. */
const DEFAULT_NAMESPACE = 'keyv';

// This is the store interface of Keyv 5. Keyv 6 wraps such a store, and leaves namespaces to it only if every
// `...Many` method is there and each method is declared `async`.

/** A store for Keyv 5 and 6, and so for cache-manager. The client stays yours to close. */
export class KeyvStore extends EventEmitter {
  /** Set by Keyv. A key is stored as `<namespace>::<key>`. */
  namespace: string | undefined = undefined;
  /** Keyv 5 offers `iterator()` only for the dialects that it knows. */
  readonly opts: Record<string, unknown> = { dialect: 'redis', url: '' };
  readonly #client: Client;

  constructor(client: Client) {
    super();
    this.#client = checkClient(client, 'new KeyvStore(client)');
  }

  get #prefix(): string {
    return `${this.namespace || DEFAULT_NAMESPACE}::`;
  }

  async get<Value = string>(key: string): Promise<Value | undefined> {
    return ((await this.#client.get(this.#prefix + key)) ?? undefined) as Value | undefined;
  }

  async getMany<Value = string>(keys: string[]): Promise<(Value | undefined)[]> {
    const values = keys.length === 0 ? [] : await this.#client.mget(keys.map((key) => this.#prefix + key));
    return values.map((value) => (value ?? undefined) as Value | undefined);
  }

  /** `ttl` is in ms. Without one, or with 0, the key does not expire. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    if (typeof value !== 'string') {
      throw new FallbackError('INVALID_VALUE', "KeyvStore stores strings, so Keyv's serialization must stay on.");
    }
    await store(this.#client, this.#prefix + key, value, ttl || undefined);
    return true;
  }

  // Keyv 5 declares that this gives nothing, and yet passes the result on to its caller as one boolean for each entry.
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<void>;
  async setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<unknown> {
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  async has(key: string): Promise<boolean> {
    return (await this.#client.exists(this.#prefix + key)) === 1;
  }

  async hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  async delete(key: string): Promise<boolean> {
    return (await this.#client.del(this.#prefix + key)) === 1;
  }

  /** True if every key existed. */
  async deleteMany(keys: string[]): Promise<boolean> {
    if (keys.length === 0) return true;
    return (await this.#client.del(keys.map((key) => this.#prefix + key))) === new Set(keys).size;
  }

  /** Deletes this namespace. While a master is away it deletes what it can, and rejects with `KEY_UNKNOWN`. */
  async clear(): Promise<void> {
    await clearUnder(this.#client, this.#prefix);
  }

  async *iterator<Value = string>(): AsyncGenerator<(string | Awaited<Value>)[], void> {
    yield* entriesUnder(this.#client, this.#prefix);
  }
}
