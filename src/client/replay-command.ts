import { isIPv6 } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { type Address, sentinelsOf } from '../connection/settings.js';
import type { DispatcherSettings } from '../fallback/settings.js';

type Settings = Pick<DispatcherSettings, 'routing' | 'fallback'>;

/** One word for a POSIX shell. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

function listAddresses(addresses: Address[]): string {
  return addresses.map(({ host, port }) => `${isIPv6(host) ? `[${host}]` : host}:${port}`).join(',');
}

function accessOf({ routing }: Settings) {
  const connection = { ...routing.connection, ...routing.login?.changed };
  const viaSentinel = routing.standalone && Boolean(connection.sentinels);
  const secure = !viaSentinel || connection.enableTLSForSentinelMode;
  return {
    connection,
    viaSentinel,
    tls: (secure ? connection.tls : undefined) as ConnectionOptions | undefined,
    natMap: viaSentinel ? connection.natMap : routing.natMap,
  };
}

/** The shell line that replays a closed client's journal. It holds no secret. */
export function replayCommand(settings: Settings): string {
  const { routing, fallback } = settings;
  const { connection, viaSentinel, tls, natMap } = accessOf(settings);
  const direct = (routing.standalone && connection.path) || listAddresses(routing.seeds);
  const mappings = Object.entries(natMap ?? {}).map(([from, to]) => `${from}=${listAddresses([to])}`);
  const flags = {
    dir: fallback?.dir,
    name: fallback?.name,
    nodes: viaSentinel ? listAddresses(sentinelsOf(connection)) : direct,
    sentinel: viaSentinel && connection.name,
    'sentinel-user': viaSentinel && connection.sentinelUsername,
    'sentinel-tls': viaSentinel && Boolean(connection.sentinelTLS),
    'nat-map': mappings.join(','),
    user: connection.username,
    tls: Boolean(tls),
    'tls-servername': tls?.servername,
    conflict: fallback?.conflict === 'remote-wins' && fallback.conflict,
  };
  const words = Object.entries(flags).flatMap(([flag, value]) => {
    if (!value) return [];
    return value === true ? `--${flag}` : `--${flag} ${shellWord(value)}`;
  });
  return `npx redis-cluster-fallback replay ${words.join(' ')}`;
}

/** What that line needs and cannot hold, as words that follow "run": " with REDIS_PASSWORD set", or none. */
export function replayNeeds(settings: Settings): string {
  const { connection, viaSentinel, tls, natMap } = accessOf(settings);
  const needs = [
    (connection.password || 'credentials' in connection) && 'REDIS_PASSWORD set',
    viaSentinel && connection.sentinelPassword && 'REDIS_SENTINEL_PASSWORD set',
    (tls?.ca || (viaSentinel && connection.sentinelTLS?.ca)) && '--tls-ca added',
    tls?.cert && '--tls-cert and --tls-key added',
    typeof natMap === 'function' && '--nat-map added',
  ].filter(Boolean);
  return needs.length > 0 ? ` with ${needs.join(', and ')}` : '';
}
