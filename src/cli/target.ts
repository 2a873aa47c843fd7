import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import type { Command } from 'commander';
import { Redis as Ioredis } from 'ioredis';
import { Cluster } from '../client/cluster.js';
import type { ClientOptions } from '../client/options/options.js';
import { Redis } from '../client/redis.js';
import { describeOutage, isConfigurationFault, networkError } from '../commands/failure.js';
import { isReplyError } from '../commands/reply.js';
import { type Address, formatAddress } from '../connection/settings.js';
import { toError } from '../errors.js';
import { within } from '../stopwatch.js';
import { CommandError, EXIT } from './exit.js';
import { wholeNumber } from './output.js';

/** What `addTargetOptions` puts among a command's options. */
export interface TargetOptions {
  nodes: string[];
  user?: string;
  db?: number;
  tls?: boolean;
  tlsCa?: string;
  tlsServername?: string;
  connectTimeout?: number;
}

/** The Redis that a command works on, once one of its nodes has answered. */
export interface Target {
  kind: 'cluster' | 'standalone';
  seeds: Address[];
  /** The seed that answered first. */
  reached: Address;
  /** Undefined unless the user chose one. */
  db: number | undefined;
  connection: { username?: string; password?: string; tls?: { ca?: string; servername?: string } };
  timeout: number;
}

type Access = Pick<Target, 'connection' | 'timeout'>;
type Seed = Address & { username?: string; password?: string; db?: number; tls?: boolean };

const CONNECT_TIMEOUT = 5000;

export function addTargetOptions(command: Command): Command {
  const append = (list: string, earlier: string[] = []): string[] => [...earlier, list];
  return command
    .requiredOption('--nodes <list>', 'host:port or redis[s]:// URLs, separated by commas; may be repeated', append)
    .option('--user <name>', 'ACL user (default: $REDIS_USERNAME); the password is read from $REDIS_PASSWORD')
    .option('--db <number>', 'database of a standalone server', wholeNumber(0, 2 ** 31 - 1))
    .option('--tls', 'connect with TLS, as rediss:// does')
    .option('--tls-ca <file>', 'PEM file of the authority to trust; implies --tls')
    .option('--tls-servername <name>', "name expected in the nodes' certificates; implies --tls")
    .option('--connect-timeout <ms>', 'how long a node has to answer', wholeNumber(1, 600_000), CONNECT_TIMEOUT);
}

function parseUrl(text: string): Seed | undefined {
  if (!URL.canParse(text)) return undefined;
  const { protocol, hostname, port, username, password, pathname, search, hash } = new URL(text);
  if (!/^rediss?:$/.test(protocol) || !hostname || !/^\/?\d*$/.test(pathname) || search || hash) return undefined;
  try {
    return {
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port || 6379),
      username: decodeURIComponent(username) || undefined,
      password: decodeURIComponent(password) || undefined,
      db: pathname.length > 1 ? Number(pathname.slice(1)) : undefined,
      tls: protocol === 'rediss:',
    };
  } catch {
    return undefined;
  }
}

function parseAddress(text: string): Seed | undefined {
  const [, host = '', port] = /^\[?(.+?)\]?:(\d+)$/.exec(text) ?? [];
  return isIP(host) || /^[\w.-]+$/.test(host) ? { host, port: Number(port) } : undefined;
}

function parseSeeds(lists: string[]): Seed[] {
  const entries = lists.flatMap((list) => list.split(/[\s,]+/)).filter(Boolean);
  if (entries.length === 0) throw new CommandError(EXIT.usage, '--nodes is empty. Give at least one host:port.');
  return entries.map((text, index) => {
    const seed = text.includes('://') ? parseUrl(text) : parseAddress(text);
    if (seed && seed.port >= 1 && seed.port <= 65535) return seed;
    // The text is not shown, as it may hold a password.
    const forms = 'host:port or redis[s]://[user:password@]host[:port][/db]';
    throw new CommandError(EXIT.usage, `Entry ${index + 1} of --nodes is not ${forms}.`);
  });
}

function readAuthority(file: string): string {
  let text: string;
  try {
    text = readFileSync(file, 'utf8');
  } catch (cause) {
    throw new CommandError(EXIT.usage, `--tls-ca cannot be read: ${toError(cause).message}`, cause);
  }
  if (text.includes('CERTIFICATE-----')) return text;
  throw new CommandError(EXIT.usage, `--tls-ca must be a PEM certificate, and ${file} is not one.`);
}

function connectionOf(seeds: Seed[], { user, tls, tlsCa, tlsServername }: TargetOptions): Target['connection'] {
  const { REDIS_USERNAME, REDIS_PASSWORD, REDISCLI_AUTH } = process.env;
  const secure = tls || tlsCa !== undefined || tlsServername !== undefined || seeds.some((seed) => seed.tls);
  const trust = { ...(tlsCa && { ca: readAuthority(tlsCa) }), ...(tlsServername && { servername: tlsServername }) };
  return {
    username: user || seeds.find((seed) => seed.username)?.username || REDIS_USERNAME || undefined,
    password: seeds.find((seed) => seed.password)?.password || REDIS_PASSWORD || REDISCLI_AUTH || undefined,
    tls: secure ? trust : undefined,
  };
}

/** Completes "127.0.0.1:7000 ...", for a failure of `connectNode` or its connection. */
export function describeFailure(error: Error): string {
  return error.message === 'Command timed out' ? 'is silent' : describeOutage(error);
}

/** A plain RESP2 connection that never reconnects. The caller disconnects it. */
export async function connectNode({ connection, timeout }: Access, { host, port }: Address): Promise<Ioredis> {
  const node = new Ioredis({
    ...connection,
    tls: connection.tls && { ...(isIP(host) ? {} : { servername: host }), ...connection.tls },
    host,
    port,
    protocol: 2,
    lazyConnect: true,
    retryStrategy: null,
    enableReadyCheck: false,
    disableClientInfo: true,
    commandTimeout: timeout,
    disconnectTimeout: 0,
  });
  // ioredis rejects with "Connection is closed", and gives the reason only as an event.
  const failed = new Promise<never>((_, reject) => node.on('error', reject));
  try {
    const silent = (): Error => networkError('ETIMEDOUT', `No answer within ${timeout} ms`);
    await within(timeout, Promise.race([failed, node.connect()]), silent);
    return node;
  } catch (error) {
    node.disconnect();
    throw error;
  }
}

async function askKind(node: Ioredis): Promise<Target['kind']> {
  try {
    await node.call('cluster', 'slots');
    return 'cluster';
  } catch (error) {
    if (!isReplyError(error) || isConfigurationFault(error)) throw error;
    if (/cluster support disabled|unknown command/i.test(error.message)) return 'standalone';
    // HELLO needs no rights, and works while the node is loading.
    const hello = (await node.call('hello', '2')) as unknown[];
    return hello[hello.indexOf('mode') + 1] === 'cluster' ? 'cluster' : 'standalone';
  }
}

function explain(seeds: Address[], errors: Error[]): CommandError {
  const nameOf = (index: number): string => formatAddress(seeds[index] as Address);
  const index = errors.findIndex(isConfigurationFault);
  const fault = errors[index];
  if (fault) {
    const fix = isReplyError(fault) ? 'REDIS_PASSWORD and --user' : '--tls-ca and --tls-servername';
    return new CommandError(EXIT.usage, `${nameOf(index)}: ${fault.message.trim()} (check ${fix})`, fault);
  }
  const reasons = errors.map((error, each) => `${nameOf(each)} ${describeFailure(error)}`).join('; ');
  return new CommandError(EXIT.unfinished, `No node answered: ${reasons}.`, errors[0]);
}

/** Reads the options, and asks the first node that answers whether it is part of a cluster. */
export async function findTarget(options: TargetOptions): Promise<Target> {
  const given = parseSeeds(options.nodes);
  const seeds = given.map(({ host, port }) => ({ host, port }));
  const access = { connection: connectionOf(given, options), timeout: options.connectTimeout ?? CONNECT_TIMEOUT };
  const db = options.db ?? given.find((seed) => seed.db !== undefined)?.db;
  const answers = seeds.map(async (reached) => {
    const node = await connectNode(access, reached);
    return { reached, kind: await askKind(node).finally(() => node.disconnect()) };
  });
  const { reached, kind } = await Promise.any(answers).catch(({ errors }: AggregateError) => {
    throw explain(seeds, errors.map(toError));
  });
  if (kind === 'cluster' && db) throw new CommandError(EXIT.usage, `A cluster has only database 0, not ${db}.`);
  if (kind === 'standalone' && new Set(seeds.map(formatAddress)).size > 1) {
    const message = `${formatAddress(reached)} is a standalone server, so --nodes must name it alone.`;
    throw new CommandError(EXIT.usage, message);
  }
  return { kind, seeds, reached, db, ...access };
}

/** A client that has begun to connect. It logs nothing unless the options say so. */
export function createClient(
  { kind, seeds, reached, db, connection }: Target,
  options: ClientOptions,
): Cluster | Redis {
  const quiet: ClientOptions = options.log ? options : { logger: false, ...options };
  if (kind === 'cluster') return new Cluster(seeds, { ...quiet, redisOptions: { ...connection } });
  return new Redis({ ...quiet, ...connection, ...reached, db: db ?? 0 });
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
