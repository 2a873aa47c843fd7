import { networkError } from '../../commands/failure.js';
import { FallbackError, toError } from '../../errors.js';
import type { Problems } from '../../problems.js';
import { within } from '../../time/stopwatch.js';

/** Who a connection logs in as. Without `username`, the option of that name applies. */
export interface Credentials {
  username?: string;
  password: string;
}

/** Is asked for each new connection, so that it can give a short-lived token. */
export type CredentialsProvider = () => Credentials | Promise<Credentials>;

interface LoginOptions {
  username?: string;
  password?: string;
  credentials?: CredentialsProvider;
}

/** Where trouble goes that no caller is waiting for. */
export interface Trouble {
  readonly problems: Problems;
  report(source: string, error: Error): void;
}

function checked(answer: Partial<Credentials> | undefined): Credentials {
  const { username, password } = answer ?? {};
  if (typeof password === 'string' && typeof (username ?? '') === 'string') {
    return username ? { username, password } : { password };
  }
  // The answer is not shown, as it may be a token.
  throw new Error('it must give { password } or { username, password }, as strings');
}

/** What one client's next connection logs in with, as its options change, AUTH is called and tokens expire. */
export class Login {
  readonly #read: () => LoginOptions | undefined;
  #seen: LoginOptions;
  #changed: Partial<Credentials> = {};
  #lastAnswer: Credentials | undefined;

  /** `read` gives the client's options as they are now. */
  constructor(read: () => LoginOptions | undefined) {
    this.#read = read;
    const { username, password } = read() ?? {};
    this.#seen = { username, password };
  }

  /** What has replaced the `username` and `password` that the client began with. The latest change wins. */
  get changed(): Partial<Credentials> {
    for (const name of ['username', 'password'] as const) {
      const value = this.#read()?.[name];
      if (value !== this.#seen[name]) this.#changed = { ...this.#changed, [name]: value };
      this.#seen[name] = value;
    }
    return this.#changed;
  }

  replace(credentials: Credentials): void {
    this.#changed = { ...this.changed, ...credentials };
  }

  /**
   * Options to lay over a new connection's own, within `limit` ms. A token mostly outlives a failure of the service
   * that made it, so the last answer stands in for one that fails or is late.
   */
  async next(limit: number, trouble?: Trouble): Promise<Partial<Credentials>> {
    const provider = this.#read()?.credentials;
    if (!provider) return this.changed;
    const wait = this.#lastAnswer ? limit / 2 : limit;
    const late = (): Error => networkError('ETIME', `The credentials function gave no answer within ${wait} ms.`);
    try {
      const answer = await within(wait, this.#ask(provider), late);
      trouble?.problems.clear('credentials');
      return { ...this.changed, ...answer };
    } catch (thrown) {
      const error = toError(thrown);
      if (!this.#lastAnswer) {
        // A fault is reported as one. Lateness passes for an outage, which must not hide it.
        if (!(error instanceof FallbackError)) trouble?.problems.raise('credentials', error);
        throw error;
      }
      trouble?.problems.clear('credentials');
      trouble?.report('credentials', new Error(`${error.message} Its last answer is used.`, { cause: error }));
      return { ...this.changed, ...this.#lastAnswer };
    }
  }

  /** An answer that comes too late for its own connection serves the next. */
  async #ask(provider: CredentialsProvider): Promise<Credentials> {
    try {
      this.#lastAnswer = checked(await provider());
      return this.#lastAnswer;
    } catch (cause) {
      throw new FallbackError('INVALID_OPTION', `The credentials function failed (${toError(cause).message}).`, {
        cause,
      });
    }
  }
}
