import type { Redis as Ioredis } from 'ioredis';
import { parseRedirect } from '../../commands/failure.js';
import { type Address, formatAddress, mapAddress } from '../../connection/settings.js';
import { toError } from '../../errors.js';
import { connectNode } from '../target/access.js';
import type { Target } from '../target/target.js';
import { type Findings, type Ledger, sumFindings } from './ledger.js';

const PAGE = 10_000;
const MAX_REDIRECTS = 8;

/** Reads and deletes the check's keys on plain ioredis connections, so that the client never vouches for itself. */
export class Witness {
  readonly #target: Target;
  readonly #connections = new Map<string, Promise<Ioredis>>();
  #entrance: Promise<Address> | undefined;

  constructor(target: Target) {
    this.#target = target;
  }

  /** Rejects if any key cannot be read. */
  async judge(ledgers: Ledger[]): Promise<Findings> {
    const all: Findings[] = [];
    for (const ledger of ledgers) {
      if (ledger.kind === 'list') all.push(await ledger.judgeElements(this.#pagesOf(ledger.key)));
      else all.push(ledger.judgeTotal(Number(await this.#call('get', ledger.key))));
    }
    return sumFindings(all);
  }

  /** Resolves with how many of the keys could not be deleted. */
  async remove(keys: string[]): Promise<number> {
    const results = await Promise.allSettled(keys.map((key) => this.#call('del', key)));
    return results.filter(({ status }) => status === 'rejected').length;
  }

  async close(): Promise<void> {
    await Promise.allSettled(
      [...this.#connections.values()].map(async (connection) => (await connection).disconnect()),
    );
  }

  async *#pagesOf(key: string): AsyncGenerator<string[]> {
    for (let start = 0; ; start += PAGE) {
      const page = (await this.#call('lrange', key, start, start + PAGE - 1)) as string[];
      yield page;
      if (page.length < PAGE) return;
    }
  }

  async #call(command: string, ...args: (string | number)[]): Promise<unknown> {
    this.#entrance ??= this.#findEntrance();
    let address = await this.#entrance;
    for (let redirects = 0, asking = false; ; redirects++) {
      const connection = await this.#connectionTo(address);
      try {
        return (await Promise.all([asking && connection.asking(), connection.call(command, ...args)]))[1];
      } catch (error) {
        const redirect = parseRedirect(error);
        if (!redirect || redirects === MAX_REDIRECTS) throw error;
        address = mapAddress(this.#target.connection.natMap, {
          host: redirect.host || address.host,
          port: redirect.port,
        });
        asking = redirect.type === 'ASK';
      }
    }
  }

  /** The startup nodes may have died since the check began. */
  #findEntrance(): Promise<Address> {
    const attempts = this.#target.seeds.map((seed) =>
      this.#connectionTo(seed).then((node) => node.ping().then(() => seed)),
    );
    return Promise.any(attempts).catch(({ errors }: AggregateError) => Promise.reject(toError(errors[0])));
  }

  #connectionTo(address: Address): Promise<Ioredis> {
    const name = formatAddress(address);
    const connection = this.#connections.get(name) ?? this.#connect(address);
    this.#connections.set(name, connection);
    return connection;
  }

  async #connect(address: Address): Promise<Ioredis> {
    const connection = await connectNode(this.#target, address);
    try {
      if (this.#target.db) await connection.select(this.#target.db);
      return connection;
    } catch (error) {
      connection.disconnect();
      throw error;
    }
  }
}
