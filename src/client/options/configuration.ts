import { resolveSrv } from 'node:dns';
import { resolve } from 'node:path';
import type { ClusterNode, RedisOptions as IoredisOptions } from 'ioredis';
import type { Scope } from '../../commands/request.js';
import { type Address, formatAddress } from '../../connection/settings.js';
import type { DispatcherSettings, FallbackSettings, MemorySettings } from '../../fallback/settings.js';
import { heapLimit } from '../../heap.js';
import { HAS_RESP3 } from '../../ioredis-version.js';
import type { RoutingSettings } from '../../routing/settings.js';
import { checkAddress, checkSentinels, parseAddress } from './address.js';
import {
  check,
  checkGroup,
  FALLBACK_RULES,
  invalidOption,
  LIMIT_RULES,
  MEMORY_RULES,
  milliseconds,
  oneOf,
  READ_FROM,
  show,
  wholeNumber,
} from './checks.js';
import { findMisplacedInCluster, findMisplacedInServer, withNumbers } from './names.js';
import type {
  ClientOptions,
  ClusterOptions,
  FallbackOptions,
  LimitOptions,
  MemoryOptions,
  RedisOptions,
} from './options.js';

const MIB = 1024 * 1024;
/** Without the fallback, a slow reply is better than an error, so a node gets longer. */
const PLAIN_TIMEOUT = 10_000;
const WHY_RESP2 = HAS_RESP3 ? 'protocol is 2' : 'ioredis 5 has only RESP2. Install ioredis 6';
const PROTOCOL = HAS_RESP3 ? {} : { protocol: 2 as const };

/** The caller's options, checked and completed. */
export interface Configuration {
  readonly dispatcher: Omit<DispatcherSettings, 'pickReader'>;
  readonly scope: Scope;
  /** About the options that were given and have no effect. */
  readonly warnings: string[];
}

type Seed = Address & IoredisOptions;

function parseSeed(node: ClusterNode): Seed {
  const subject = 'A startup node';
  const isText = typeof node !== 'object' || node instanceof URL;
  if (node === null || node === undefined || Array.isArray(node)) {
    throw invalidOption(`${subject} must be { host, port }, a port, "host:port" or a URL, but it is ${show(node)}.`);
  }
  const { db: _db, ...options } = withNumbers<IoredisOptions>(isText ? parseAddress(subject, String(node)) : node);
  checkAddress(subject, options);
  const { host, port, username, password, tls, family } = options;
  const own = Object.entries({ username, password, tls, family }).filter(([, value]) => value);
  return { ...(isText ? Object.fromEntries(own) : options), host: host || '127.0.0.1', port: port || 6379 };
}

/** One object from the arguments of `new Redis()`. As in ioredis, the first to give an option wins. */
export function mergeArguments(args: unknown[]): RedisOptions {
  const options: Record<string, unknown> = {};
  for (const arg of args) {
    if (typeof arg === 'number') options.port = arg;
    else if (arg === null || arg === undefined) continue;
    else if (Array.isArray(arg)) throw invalidOption('Redis takes one address. Use the Cluster class for a list.');
    else if (typeof arg !== 'string' && typeof arg !== 'object') throw invalidOption(`Invalid argument ${show(arg)}`);
    else {
      const part = typeof arg === 'string' || arg instanceof URL ? parseAddress('The address', arg) : arg;
      for (const [name, value] of Object.entries(part)) {
        // A rediss:// URL only turns TLS on: its settings may follow.
        if (options[name] === undefined || (name === 'tls' && options.tls === true && value !== undefined)) {
          options[name] = value;
        }
      }
    }
  }
  return withNumbers(options);
}

function findIgnored(options: ClusterOptions & IoredisOptions, connection: IoredisOptions): string[] {
  const given = { ...connection, ...options };
  const isSet = {
    retryStrategy: given.retryStrategy !== undefined,
    clusterRetryStrategy: given.clusterRetryStrategy !== undefined,
    clusterNodeRetryStrategy: Boolean(given.clusterNodeRetryStrategy),
    maxRetriesPerRequest: typeof given.maxRetriesPerRequest === 'number',
    autoResendUnfulfilledCommands: given.autoResendUnfulfilledCommands === true,
    retryDelayOnClusterDown: given.retryDelayOnClusterDown !== undefined,
    maxLoadingRetryTime: given.maxLoadingRetryTime !== undefined,
    himportFieldsets: Boolean(given.himportFieldsets?.length),
    maintNotifications: given.maintNotifications === 'enabled',
    monitor: given.monitor === true,
  };
  return Object.entries(isSet).flatMap(([name, set]) => (set ? ignored(name) : []));
}

function ignored(name: string): string {
  return `The ioredis option ${name} has no effect here. docs/options.md says what replaces it.`;
}

function toFallbackSettings(
  given: FallbackOptions,
  limits: LimitOptions,
  defaultName: string,
  waitsForRedis: boolean,
): FallbackSettings {
  return {
    // Resolved now, so that a later change of the working folder does not move the journal.
    dir: resolve(given.dir ?? '.redis-fallback'),
    name: given.name ?? defaultName,
    durability: given.durability ?? 'fsync',
    flushInterval: given.flushInterval ?? 3000,
    maxQueue: given.maxQueue ?? 1000,
    maxBytes: given.maxBytes ?? 1024 * MIB,
    onClusterDown: given.onClusterDown ?? 'degrade',
    inDoubt: given.inDoubt ?? 'reject',
    conflict: given.conflict ?? 'local-wins',
    waitForReplicas: given.waitForReplicas ?? 1,
    waitsForRedis,
    localValueBytes: limits.localValueBytes ?? 64 * MIB,
    baseValueBytes: limits.baseValueBytes ?? MIB,
  };
}

function toMemorySettings({ memory, fallback }: ClientOptions, connection: IoredisOptions): MemorySettings {
  const given = checkGroup<MemoryOptions>('memory', typeof memory === 'boolean' ? undefined : memory, MEMORY_RULES);
  const {
    maxBytes = Math.min(64 * MIB, Math.floor(heapLimit() / 4)),
    maxAge = 300_000,
    serveReads = false,
    track = false,
    refill = false,
  } = given;
  if (serveReads && connection.protocol === 2) throw invalidOption(`memory.serveReads needs RESP3, but ${WHY_RESP2}.`);
  if (refill && fallback === false) throw invalidOption('memory.refill needs the fallback, but fallback is false.');
  return {
    remember: memory !== false && (fallback !== false || serveReads),
    maxBytes,
    pooled: given.maxBytes === undefined,
    maxAge,
    serveReads,
    track,
    trackedPrefixes: new Set(),
    refill,
  };
}

/** ioredis would find these mistakes only on connecting, where they would pass for an outage. */
function checkConnection({ natMap, dnsLookup, resolveSrv }: ClusterOptions, connection: IoredisOptions): void {
  const { protocol, replyMapping, db, credentials } = connection as RedisOptions;
  const callable = { expected: 'a function', test: (value: unknown) => typeof value === 'function' };
  check('protocol', protocol, { expected: '2 or 3', test: (value) => value === 2 || value === 3 });
  check('replyMapping', replyMapping, oneOf('legacy', 'resp3'));
  if (replyMapping === 'resp3' && protocol === 2)
    throw invalidOption(`replyMapping "resp3" needs protocol 3, but ${WHY_RESP2}.`);
  check('db', db ?? undefined, wholeNumber(0));
  // Not `check`, which would show a token.
  if (credentials && !callable.test(credentials))
    throw invalidOption('credentials must be a function that gives them.');
  check('dnsLookup', dnsLookup ?? undefined, callable);
  check('resolveSrv', resolveSrv ?? undefined, callable);
  if (connection.sentinels) checkSentinels(connection);
  for (const [name, target] of Object.entries(natMap ?? {})) {
    checkAddress('A natMap entry', target ?? {});
    check(`natMap[${show(name)}].port`, Number(target?.port), wholeNumber(1, 65535));
  }
}

function configure(options: ClusterOptions, seeds: Seed[], connection: IoredisOptions, standalone: boolean) {
  const enabled = options.fallback !== false;
  const group = typeof options.fallback === 'boolean' ? undefined : options.fallback;
  const fallback = checkGroup<FallbackOptions>('fallback', group, FALLBACK_RULES);
  const limits = checkGroup<LimitOptions>('limits', options.limits, LIMIT_RULES);
  const memory = toMemorySettings(options, connection);
  checkConnection(options, connection);
  const delay = (name: keyof ClusterOptions, fallbackValue: number): number =>
    check(name, (options[name] ?? undefined) as number | undefined, milliseconds(0)) ?? fallbackValue;
  const timeout = fallback.timeout ?? (connection.socketTimeout || (enabled ? 1000 : PLAIN_TIMEOUT));
  for (const { port } of connection.path ? [] : seeds)
    check("A startup node's port", Number(port), wholeNumber(1, 65535));

  const routing: RoutingSettings = {
    standalone,
    seeds,
    connection,
    natMap: standalone ? undefined : options.natMap,
    dnsLookup: options.dnsLookup,
    resolveSrv: options.useSRVRecords ? (options.resolveSrv ?? resolveSrv) : undefined,
    timeout,
    connectTimeout: Math.min(connection.connectTimeout || timeout, enabled ? timeout : Number.POSITIVE_INFINITY),
    maxRetries: fallback.maxRetries ?? 3,
    checkInterval: fallback.checkInterval ?? 250,
    maxRedirections: check('maxRedirections', options.maxRedirections, wholeNumber(0)) ?? 16,
    retryDelayOnMoved: delay('retryDelayOnMoved', 0),
    retryDelayOnTryAgain: delay('retryDelayOnTryAgain', 100),
    retryDelayOnFailover: enabled || options.enableOfflineQueue === false ? 0 : delay('retryDelayOnFailover', 100),
    slotsRefreshTimeout: delay('slotsRefreshTimeout', 1000) || 1000,
    slotsRefreshInterval: Math.max(
      check('slotsRefreshInterval', options.slotsRefreshInterval, milliseconds(-1)) ?? 5000,
      0,
    ),
    detectRestarts: memory.refill,
    queuedCommands: limits.queuedCommands ?? 1_000_000,
    dedicatedConnections: limits.dedicatedConnections ?? 128,
    dedicatedWait: limits.dedicatedWait ?? 5000,
  };
  const { scaleReads = 'master' } = options;
  const scope: Scope = {
    readFrom:
      check('readFrom', options.readFrom, READ_FROM) ??
      (scaleReads === 'master' ? 'master' : scaleReads === 'slave' ? 'replica' : 'any'),
    unknownKeys: fallback.unknownKeys ?? 'miss',
    exclusive: fallback.exclusive ?? 'reject',
    scripts: fallback.scripts ?? 'reject',
    commandTimeout: check('commandTimeout', connection.commandTimeout ?? undefined, milliseconds(0)) ?? 0,
    followRedirects: true,
    fallback: enabled,
  };
  const queues = options.enableOfflineQueue !== false && connection.enableOfflineQueue !== false;
  const name = enabled ? nameOf(seeds, connection) : '';
  return {
    dispatcher: { routing, memory, fallback: enabled ? toFallbackSettings(fallback, limits, name, queues) : undefined },
    scope,
  };
}

function nameOf(seeds: Seed[], { path, sentinels, name }: IoredisOptions): string {
  if (sentinels) return `sentinel:${name}`;
  return path || [...new Set(seeds.map(formatAddress))].sort().join(',');
}

export function noStartupNodes(given: unknown): Error {
  const shown = typeof given === 'string' ? 'a string' : show(given);
  return invalidOption(`The startup nodes must be an array of at least one node, but they are ${shown}.`);
}

export function configureCluster(startupNodes: ClusterNode[], options: ClusterOptions): Configuration {
  if (!Array.isArray(startupNodes) || (startupNodes.length === 0 && !options.lazyConnect)) {
    throw noStartupNodes(startupNodes);
  }
  check('redisOptions', options.redisOptions ?? undefined, {
    expected: 'an object',
    test: (value) => typeof value === 'object',
  });
  const seeds = startupNodes.map(parseSeed);
  // The nodes that are discovered need the credentials and TLS of a startup URL as much as the startup node does.
  const { username, password, tls } = seeds.find((seed) => seed.password || seed.tls) ?? {};
  const connection: IoredisOptions = { ...options.redisOptions, ...PROTOCOL, db: 0 };
  connection.username ??= username;
  connection.password ??= password;
  connection.tls ??= tls;
  for (const seed of seeds) if ((seed.tls as unknown) === true) seed.tls = connection.tls;
  const warnings = [...findIgnored(options, connection), ...findMisplacedInCluster(options)];
  if (options.redisOptions?.db) warnings.push(ignored('db'));
  return { ...configure(options, seeds, connection, false), warnings };
}

/** `given` is what the caller set, and `parsed` has ioredis's defaults too. */
export function configureServer(parsed: IoredisOptions, given: IoredisOptions & ClientOptions): Configuration {
  const { host = 'localhost', port = 6379 } = parsed;
  const connection = {
    ...parsed,
    ...PROTOCOL,
    connectTimeout: given.connectTimeout,
    failoverDetector: given.failoverDetector,
    scripts: undefined,
  };
  checkAddress('The address', parsed);
  const warnings = [...findIgnored(given, {}), ...findMisplacedInServer(given)];
  return { ...configure(given, [{ host, port }], connection, true), warnings };
}

/** Each database of a standalone server has a connection and a journal of its own. */
export function forDatabase(settings: DispatcherSettings, db: number): DispatcherSettings {
  const { routing, fallback } = settings;
  if (!routing.standalone) return settings;
  return {
    ...settings,
    routing: { ...routing, connection: { ...routing.connection, db } },
    fallback: fallback && { ...fallback, name: `${fallback.name}/${db}` },
  };
}
