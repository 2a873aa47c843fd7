import type { Cluster } from '../../client/cluster.js';
import type { Redis } from '../../client/redis.js';
import { HASH_SLOTS, tagOf } from '../../commands/slot.js';
import { FallbackError, toError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { sleep } from '../../time/timers.js';
import { type Findings, Ledger, sumFindings } from './ledger.js';

/** Writes to one key that are in flight together. With one, nothing could be reordered. */
const DEPTH = 4;
/** Errors come at once, so a caller that meets them must not spin. */
const REST_AFTER_ERROR = 20;
/** Time lost in a stall is not made up for in a burst. */
const MAX_CATCH_UP = 100;

export interface TrafficOptions {
  prefix: string;
  concurrency: number;
  /** Writes a second, or 0 for no limit. */
  rate: number;
}

/** Callers that each write to a counter and a list of their own, and read them back. */
export class Traffic {
  readonly ledgers: Ledger[];
  /** By code. */
  readonly errors: Record<string, number> = {};
  reads = 0;
  /** An ACL refusal, which ends the run. */
  denial: Error | undefined;
  readonly #client: Cluster | Redis;
  /** A local reply is an estimate, so only Redis's are compared with the ledgers. */
  readonly #redisOnly: Cluster | Redis;
  readonly #options: TrafficOptions;
  readonly #latest = new Map<Ledger, Findings>();
  #nextTurn = 0;

  constructor(client: Cluster | Redis, options: TrafficOptions) {
    const { prefix, concurrency } = options;
    this.#client = client;
    this.#redisOnly = client.withOptions({ fallback: false });
    this.#options = options;
    // Evenly spaced slots reach every master.
    this.ledgers = Array.from({ length: 2 * concurrency }, (_, index) => {
      const kind = index % 2 === 0 ? 'counter' : 'list';
      return new Ledger(`${prefix}{${tagOf(Math.floor((index * HASH_SLOTS) / (2 * concurrency)))}}:${kind}`, kind);
    });
  }

  get writes(): number {
    return this.ledgers.reduce((sum, { acknowledged }) => sum + acknowledged, 0);
  }

  /** By each key's last read from Redis. */
  get findings(): Findings {
    return sumFindings([...this.#latest.values()]);
  }

  /** Resolves when `stop` has been signalled and every call has settled. */
  async run(stop: AbortSignal): Promise<void> {
    const callers = Array.from({ length: this.#options.concurrency }, async (_, caller) => {
      for (let round = caller; !this.denial; round++) {
        await this.#awaitTurn(stop);
        if (stop.aborted) return;
        await this.#exercise(this.ledgers[2 * caller + (round % 2)] as Ledger);
      }
    });
    await Promise.all(callers);
  }

  async #awaitTurn(signal: AbortSignal): Promise<void> {
    if (this.#options.rate === 0) return;
    const turn = Math.max(this.#nextTurn, now() - MAX_CATCH_UP);
    this.#nextTurn = turn + (1000 * DEPTH) / this.#options.rate;
    // It rejects only when the run is stopped.
    if (turn > now()) await sleep(turn - now(), undefined, { signal }).catch(() => {});
  }

  async #exercise(ledger: Ledger): Promise<void> {
    const succeeded = await Promise.all(Array.from({ length: DEPTH }, () => this.#write(ledger)));
    await this.#read(ledger);
    if (succeeded.includes(false)) await sleep(REST_AFTER_ERROR);
  }

  async #write(ledger: Ledger): Promise<boolean> {
    const write = ledger.issue();
    try {
      await (ledger.kind === 'counter' ? this.#client.incr(ledger.key) : this.#client.rpush(ledger.key, write));
      ledger.settle(write, 'acknowledged');
      return true;
    } catch (error) {
      ledger.settle(write, this.#count(toError(error)) === 'OUTCOME_UNKNOWN' ? 'unknown' : 'rejected');
      return false;
    }
  }

  async #read(ledger: Ledger): Promise<void> {
    const ask = (client: Cluster | Redis): Promise<unknown> =>
      ledger.kind === 'counter' ? client.get(ledger.key) : client.llen(ledger.key);
    try {
      await ask(this.#redisOnly).then(
        (total) => this.#latest.set(ledger, ledger.judgeTotal(Number(total))),
        (error) =>
          error instanceof FallbackError && error.code === 'SLOT_UNAVAILABLE'
            ? ask(this.#client)
            : Promise.reject(error),
      );
      this.reads++;
    } catch (error) {
      this.#count(toError(error));
    }
  }

  #count(error: Error): string {
    const code = error instanceof FallbackError ? error.code : (/^[A-Z]+\b/.exec(error.message)?.[0] ?? 'OTHER');
    this.errors[code] = (this.errors[code] ?? 0) + 1;
    if (code === 'NOPERM') this.denial ??= error;
    return code;
  }
}
