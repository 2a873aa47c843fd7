import { isConfigurationFault, networkError } from '../../commands/failure.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import { HASH_SLOTS } from '../../commands/slot.js';
import type { Dialer } from '../../connection/dialing/dialer.js';
import { firstAnswer } from '../../connection/dialing/first-answer.js';
import { destroyConnection } from '../../connection/dialing/ioredis-internals.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import { FallbackError } from '../../errors.js';
import { within } from '../../time/stopwatch.js';
import type { RoutingSettings } from '../settings.js';
import type { Node } from './node.js';

/** One line of CLUSTER SLOTS, with addresses as we must dial them. */
export interface Assignment {
  first: number;
  last: number;
  master: Address;
  replicas: Address[];
}

/** How long one node has to itself before the next is asked as well. */
const HEAD_START = 50;

/** Fetches the slot map from whoever answers first, so that a silent node holds nothing up. */
export class Discovery {
  readonly #settings: RoutingSettings;
  readonly #dialer: Dialer;

  constructor(settings: RoutingSettings, dialer: Dialer) {
    this.#settings = settings;
    this.#dialer = dialer;
  }

  /** Asks the nodes in the order given, then the startup nodes, whose names are looked up afresh. */
  fetch(nodes: Node[]): Promise<Assignment[]> {
    const known = nodes.map((node) => () => this.#ask(node, node.call('cluster', 'SLOTS')));
    return firstMap([...known, ...this.#settings.seeds.map((seed) => () => this.#askSeed(seed))]);
  }

  async #askSeed(seed: Address): Promise<Assignment[]> {
    const addresses = await this.#limit(this.#dialer.resolve(seed));
    return firstMap(addresses.map((address) => () => this.#askStranger(address)));
  }

  async #askStranger(address: Address): Promise<Assignment[]> {
    const connection = await this.#dialer.open(address);
    try {
      return await this.#ask(address, connection.call('cluster', 'SLOTS') as Promise<Reply>);
    } finally {
      destroyConnection(connection);
    }
  }

  async #ask(address: Address, question: Promise<Reply>): Promise<Assignment[]> {
    const reply = await this.#limit(question).catch((error: Error) => {
      throw explain(error, formatAddress(address));
    });
    const locate = (node: Reply): Address => {
      const [host, port] = node as [string | null, number];
      return this.#dialer.locate(host, Number(port), address);
    };
    const assignments = (reply as Reply[][]).map(([first, last, master, ...replicas]) => ({
      first: Number(first),
      last: Number(last),
      master: locate(master as Reply),
      replicas: replicas.map(locate),
    }));
    // A node that has been reset, or has not met the others yet, must not wipe out a good map.
    if (assignments.length === 0) throw new Error(`${formatAddress(address)} knows of no assigned slot`);
    if (assignments.every(({ first, last }) => first >= 0 && first <= last && last < HASH_SLOTS)) return assignments;
    throw new Error(`${formatAddress(address)} sent a slot map that is out of range`);
  }

  #limit<T>(work: Promise<T>): Promise<T> {
    const limit = this.#settings.slotsRefreshTimeout;
    return within(limit, work, () => networkError('ETIMEDOUT', `No slot map within ${limit} ms`));
  }
}

function explain(cause: Error, node: string): Error {
  if (!isReplyError(cause)) return cause;
  if (/cluster support disabled|unknown command/i.test(cause.message)) {
    const message = `${node} is a standalone server, not a Redis Cluster. Use the Redis class for it, not Cluster.`;
    return new FallbackError('INVALID_OPTION', message, { cause, node });
  }
  if (!cause.message.startsWith('NOPERM')) return cause;
  const message = `${node} does not let this user read the slot map. Grant it +cluster|slots.`;
  return new FallbackError('INVALID_OPTION', message, { cause, node });
}

/** When all fail, a configuration fault is the error worth telling. */
function firstMap(questions: (() => Promise<Assignment[]>)[]): Promise<Assignment[]> {
  return firstAnswer(
    questions,
    HEAD_START,
    (errors) => errors.find(isConfigurationFault) ?? errors.at(-1) ?? new Error('No address was found for the name'),
  );
}
