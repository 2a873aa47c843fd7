/** The names of ioredis's options and ours, and where each belongs. */
import { FALLBACK_RULES, LIMIT_RULES, MEMORY_RULES } from './checks.js';

const names = (list: string): string[] => list.split(/\s+/);

const CONNECTION_NUMBERS = names(`port db family protocol connectTimeout commandTimeout socketTimeout disconnectTimeout
  keepAlive maxRetriesPerRequest maxLoadingRetryTime blockingTimeout sentinelCommandTimeout sentinelMaxConnections`);
const CLUSTER_NUMBERS = names(`maxRedirections retryDelayOnMoved retryDelayOnTryAgain retryDelayOnFailover
  retryDelayOnClusterDown slotsRefreshTimeout slotsRefreshInterval shardedSubscriberHealthCheckInterval`);
const NUMBERS = new Set([...CONNECTION_NUMBERS, ...CLUSTER_NUMBERS]);

/** ioredis takes these at either level of a cluster's options. */
const EITHER = names(`keyPrefix lazyConnect enableOfflineQueue enableReadyCheck enableAutoPipelining natMap scripts
  autoPipeliningIgnoredCommands showFriendlyErrorStack himportFieldsets`);
const CONNECTION = [
  ...CONNECTION_NUMBERS,
  ...names(`host path username password credentials tls connectionName noDelay readOnly stringNumbers replyMapping
    retryStrategy reconnectOnError autoResubscribe autoResendUnfulfilledCommands disableClientInfo clientInfoTag
    Connector monitor sentinels name role sentinelUsername sentinelPassword sentinelTLS enableTLSForSentinelMode
    sentinelRetryStrategy sentinelReconnectStrategy preferredSlaves updateSentinels failoverDetector`),
];
const CLUSTER = [
  ...CLUSTER_NUMBERS,
  ...names(`redisOptions scaleReads clusterRetryStrategy clusterNodeRetryStrategy dnsLookup useSRVRecords resolveSrv
    shardedSubscribers subscriberNodeRole`),
];
const OWN_OPTIONS = names('fallback memory limits readFrom logger log');

/** The options that belong in a group, each with its full name. */
const GROUPED = Object.entries({ fallback: FALLBACK_RULES, memory: MEMORY_RULES, limits: LIMIT_RULES }).flatMap(
  ([group, rules]) => Object.keys(rules).map((name) => `${group}.${name}`),
);
const SERVER_PLACES = [...OWN_OPTIONS, ...EITHER, ...CONNECTION, ...GROUPED];
const CLUSTER_PLACES = [
  ...OWN_OPTIONS,
  ...EITHER,
  ...CLUSTER,
  ...[...CONNECTION, ...EITHER].map((name) => `redisOptions.${name}`),
  ...GROUPED,
];

/** A copy in which ioredis's numbers are numbers, though a URL or the environment gave them as text. */
export function withNumbers<Options extends object>(options: Options): Options {
  const convert = ([name, value]: [string, unknown]): [string, unknown] => {
    if (typeof value !== 'string' || !NUMBERS.has(name)) return [name, value];
    if (value.trim() === '') return [name, undefined];
    return [name, Number.isNaN(Number(value)) ? value : Number(value)];
  };
  return Object.fromEntries(Object.entries(options).map(convert)) as Options;
}

/** Whether so many slips of the hand turn one word into the other: a letter added, dropped, changed or swapped. */
function isWithin(slips: number, a: string, b: string): boolean {
  if (a === b) return true;
  if (slips === 0 || Math.abs(a.length - b.length) > slips) return false;
  if (a[0] === b[0]) return isWithin(slips, a.slice(1), b.slice(1));
  const near = (dropA: number, dropB: number): boolean => isWithin(slips - 1, a.slice(dropA), b.slice(dropB));
  return near(1, 0) || near(0, 1) || near(1, 1) || (a[0] === b[1] && a[1] === b[0] && near(2, 2));
}

const lastPart = (place: string): string => place.slice(place.indexOf('.') + 1);

/** Libraries pass options of their own through to ioredis, so a name that resembles none of ours is left alone. */
function findMeant(name: string, places: string[]): string[] {
  const exact = places.filter((place) => lastPart(place) === name);
  const ungrouped = exact.filter((place) => !GROUPED.includes(place));
  if (exact.length > 0) return ungrouped.length > 0 ? ungrouped.slice(0, 1) : exact;
  const word = name.toLowerCase().replace(/[_-]/g, '');
  const slips = word.length < 5 ? 0 : word.length < 7 ? 1 : 2;
  return places.filter((place) => isWithin(slips, word, lastPart(place).toLowerCase())).slice(0, 1);
}

function checkPlaces(options: object, prefix: string, places: string[]): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (value === undefined || value === null || places.includes(prefix + name)) return [];
    const meant = findMeant(name, places).map((place) => (place.includes('.') ? place : `${place}, at the top level`));
    return meant.length > 0 ? `The option ${prefix}${name} has no effect. Did you mean ${meant.join(' or ')}?` : [];
  });
}

/** A warning for each option of a cluster that is misspelt or at the wrong level. */
export function findMisplacedInCluster(options: { redisOptions?: object }): string[] {
  return [
    ...checkPlaces(options, '', CLUSTER_PLACES),
    ...checkPlaces(options.redisOptions ?? {}, 'redisOptions.', CLUSTER_PLACES),
  ];
}

export function findMisplacedInServer(options: object): string[] {
  const lost = 'url' in options && !['host', 'port', 'path', 'sentinels'].some((name) => name in options);
  return [
    ...checkPlaces(options, '', SERVER_PLACES),
    ...checkPlaces((options as { redisOptions?: object }).redisOptions ?? {}, 'redisOptions.', SERVER_PLACES),
    ...(lost ? ['The option url has no effect. Give the URL as the first argument.'] : []),
  ];
}
