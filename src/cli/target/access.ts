import type { Command } from 'commander';
import type { Redis as Ioredis, RedisOptions } from 'ioredis';
import { describeOutage } from '../../commands/failure.js';
import { Dialer } from '../../connection/dialing/dialer.js';
import type { Address } from '../../connection/settings.js';
import { CommandError, EXIT } from '../exit.js';
import { append, wholeNumber } from '../output.js';
import { parseNatMap, parseSeeds, parseSocket, type Seed } from './addresses.js';
import { readTlsOptions, type TlsOptions } from './certificates.js';

/** What `addTargetOptions` puts among a command's options. */
export interface TargetOptions extends TlsOptions {
  nodes: string[];
  user?: string;
  db?: number;
  tls?: boolean;
  natMap?: string[];
  sentinel?: string;
  sentinelUser?: string;
  sentinelTls?: boolean;
  connectTimeout?: number;
}

/** How to reach and enter the Redis that the options name. */
export interface Access {
  /** Behind Sentinel these are the sentinels. For a Unix socket there is one, which means nothing. */
  seeds: Address[];
  /** Undefined unless the user chose one. */
  db: number | undefined;
  connection: Omit<RedisOptions, 'replyMapping'>;
  timeout: number;
}

const CONNECT_TIMEOUT = 5000;

export function addTargetOptions(command: Command): Command {
  return command
    .requiredOption('--nodes <list>', "host:port or redis[s]:// URLs, separated by commas, or a socket's path", append)
    .option('--user <name>', 'ACL user (default: $REDIS_USERNAME); the password is read from $REDIS_PASSWORD')
    .option('--db <number>', 'database of a standalone server', wholeNumber(0, 2 ** 31 - 1))
    .option('--tls', 'connect with TLS, as rediss:// does')
    .option('--tls-ca <file>', 'PEM file of the authority to trust; implies --tls')
    .option('--tls-cert <file>', 'PEM file of the client certificate; implies --tls')
    .option('--tls-key <file>', 'PEM file of its key, if the first does not hold it')
    .option('--tls-servername <name>', "name expected in the nodes' certificates; implies --tls")
    .option('--nat-map <list>', 'announced-host:port=host:port, separated by commas', append)
    .option('--sentinel <master>', '--nodes are sentinels, which watch a master of this name')
    .option('--sentinel-user <name>', 'ACL user of the sentinels; the password is read from $REDIS_SENTINEL_PASSWORD')
    .option('--sentinel-tls', 'the sentinels use TLS')
    .option('--connect-timeout <ms>', 'how long a node has to answer', wholeNumber(1, 600_000), CONNECT_TIMEOUT);
}

function firstOf<Name extends keyof Seed>(seeds: Seed[], name: Name): Seed[Name] | undefined {
  return seeds.find((seed) => seed[name])?.[name];
}

/** Reads the options and the environment. A URL speaks for the server that it names, which may be a sentinel. */
export function readAccess(options: TargetOptions): Access {
  const { REDIS_USERNAME, REDIS_PASSWORD, REDISCLI_AUTH, REDIS_SENTINEL_PASSWORD } = process.env;
  const { sentinel: name, sentinelUser, sentinelTls } = options;
  if (!name && (name === '' || sentinelUser || sentinelTls)) {
    throw new CommandError(EXIT.usage, "Give the master's name with --sentinel.");
  }
  const path = name ? undefined : parseSocket(options.nodes);
  const given = path ? [{ host: 'localhost', port: 6379 }] : parseSeeds(options.nodes, name ? 26379 : 6379);
  const seeds = given.map(({ host, port }) => ({ host, port }));
  const servers = name ? [] : given;
  const trust = readTlsOptions(options);
  const tls = trust ?? (options.tls || firstOf(servers, 'tls') ? {} : undefined);
  const viaSentinel = name && {
    name,
    sentinels: seeds,
    sentinelUsername: sentinelUser || firstOf(given, 'username'),
    sentinelPassword: firstOf(given, 'password') || REDIS_SENTINEL_PASSWORD || undefined,
    sentinelTLS: sentinelTls || firstOf(given, 'tls') ? { ...trust } : undefined,
    enableTLSForSentinelMode: Boolean(tls),
  };
  const connection = {
    username: options.user || firstOf(servers, 'username') || REDIS_USERNAME || undefined,
    password: firstOf(servers, 'password') || REDIS_PASSWORD || REDISCLI_AUTH || undefined,
    tls,
    path,
    natMap: options.natMap && parseNatMap(options.natMap),
    ...viaSentinel,
  };
  const db = options.db ?? (given as Seed[]).find((seed) => seed.db !== undefined)?.db;
  return { seeds, db, connection, timeout: options.connectTimeout ?? CONNECT_TIMEOUT };
}

/** Completes "127.0.0.1:7000 ...", for a failure of `connectNode` or its connection. */
export function describeFailure(error: Error): string {
  return error.message === 'Command timed out' ? 'is silent' : describeOutage(error);
}

/** A RESP2 connection, dialed as a client would, that never reconnects. Behind Sentinel it leads to the master. */
export async function connectNode({ connection, seeds, timeout }: Access, address: Address): Promise<Ioredis> {
  const dialer = new Dialer({
    standalone: Boolean(connection.sentinels || connection.path),
    seeds,
    connection: {
      ...connection,
      protocol: 2,
      disableClientInfo: true,
      disconnectTimeout: 0,
      failoverDetector: false,
      sentinelRetryStrategy: () => 0,
    },
    connectTimeout: timeout,
  });
  const node = await dialer.open(address).finally(() => dialer.close());
  node.options.commandTimeout = timeout;
  return node;
}
