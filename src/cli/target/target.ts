import type { Redis as Ioredis } from 'ioredis';
import { Cluster } from '../../client/cluster.js';
import type { ClientOptions } from '../../client/options/options.js';
import { Redis } from '../../client/redis.js';
import { isConfigurationFault } from '../../commands/failure.js';
import { isReplyError } from '../../commands/reply.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import { FallbackError, toError } from '../../errors.js';
import { CommandError, EXIT } from '../exit.js';
import { type Access, connectNode, describeFailure } from './access.js';
import { ENCODING_HINT } from './addresses.js';

/** The Redis that a command works on, once one of its nodes has answered. */
export interface Target extends Access {
  kind: 'cluster' | 'standalone';
  /** The seed that answered first, or the master that Sentinel named. */
  reached: Address;
}

async function askKind(node: Ioredis): Promise<Target['kind'] | 'sentinel'> {
  try {
    await node.call('cluster', 'slots');
    return 'cluster';
  } catch (error) {
    if (!isReplyError(error) || isConfigurationFault(error)) throw error;
    if (/cluster support disabled/i.test(error.message)) return 'standalone';
    // HELLO needs no rights, and works while the node is loading. A proxy may know neither command.
    const hello = (await node.call('hello', '2').catch(() => [])) as unknown[];
    const mode = hello[hello.indexOf('mode') + 1];
    return mode === 'cluster' || mode === 'sentinel' ? mode : 'standalone';
  }
}

function explainFault(name: string, fault: Error, { connection }: Access): string {
  const message = fault.message.trim();
  if (fault instanceof FallbackError) {
    return message
      .replace('sentinelUsername and sentinelPassword', 'REDIS_SENTINEL_PASSWORD and --sentinel-user')
      .replace('the name option', '--sentinel')
      .replace('the tls option', '--tls');
  }
  if (!isReplyError(fault)) return `${name}: ${message} (check --tls-ca, --tls-servername and --tls-cert)`;
  const { REDIS_PASSWORD, REDISCLI_AUTH } = process.env;
  const isFromUrl = connection.password && ![REDIS_PASSWORD, REDISCLI_AUTH].includes(connection.password);
  return `${name}: ${message} (check REDIS_PASSWORD and --user)${isFromUrl ? `. ${ENCODING_HINT}` : ''}`;
}

function explain(access: Access, errors: Error[]): CommandError {
  const { path, name, sentinels } = access.connection;
  const nameOf = (index: number): string =>
    sentinels ? `the master of ${name}` : (path ?? formatAddress(access.seeds[index] as Address));
  const index = errors.findIndex(isConfigurationFault);
  const fault = errors[index];
  if (fault) return new CommandError(EXIT.usage, explainFault(nameOf(index), fault, access), fault);
  const reasons = errors.map((error, each) => `${nameOf(each)} ${describeFailure(error)}`).join('; ');
  return new CommandError(EXIT.unfinished, `No node answered: ${reasons}.`, errors[0]);
}

/** Asks the first node that answers whether it is part of a cluster. */
export async function findTarget(access: Access): Promise<Target> {
  const { db, connection } = access;
  const entrances = connection.sentinels ? access.seeds.slice(0, 1) : access.seeds;
  const answers = entrances.map(async (seed) => {
    const node = await connectNode(access, seed);
    const { host = seed.host, port = seed.port } = node.options;
    return { reached: { host, port }, kind: await askKind(node).finally(() => node.disconnect()) };
  });
  const { reached, kind } = await Promise.any(answers).catch(({ errors }: AggregateError) => {
    throw explain(access, errors.map(toError));
  });
  const name = formatAddress(reached);
  if (kind === 'sentinel')
    throw new CommandError(EXIT.usage, `${name} is a sentinel. Add --sentinel with its master's name.`);
  if (kind === 'cluster' && db) throw new CommandError(EXIT.usage, `A cluster has only database 0, not ${db}.`);
  if (kind === 'standalone' && new Set(entrances.map(formatAddress)).size > 1) {
    throw new CommandError(EXIT.usage, `${name} is a standalone server, so --nodes must name it alone.`);
  }
  return { ...access, kind, reached };
}

/** A client that has begun to connect. It logs nothing unless the options say so. */
export function createClient(
  { kind, seeds, reached, db, connection }: Target,
  options: ClientOptions,
): Cluster | Redis {
  const quiet: ClientOptions = options.log ? options : { logger: false, ...options };
  if (kind === 'standalone') return new Redis({ ...quiet, ...connection, ...reached, db: db ?? 0 });
  const { natMap, ...redisOptions } = connection;
  return new Cluster(seeds, { ...quiet, natMap, redisOptions });
}

/** Resolves with the client once it is ready, and closes it if it cannot be. */
export async function whenReady(client: Cluster | Redis): Promise<Cluster | Redis> {
  try {
    await client.ready();
    return client;
  } catch (error) {
    await client.close().catch(() => {});
    throw error;
  }
}
