import type { Bytes } from '../commands/bytes.js';
import { classifyReply, isConfigurationFault } from '../commands/failure.js';
import { isReplyError, type Reply, replyError } from '../commands/reply.js';
import { FallbackError, isError } from '../errors.js';
import type { Dialer } from './dialing/dialer.js';
import type { Fences } from './fences.js';
import type { Link } from './link.js';
import type { ConnectionSettings } from './settings.js';

export interface HandshakeContext {
  readonly settings: ConnectionSettings;
  readonly dialer: Dialer;
  readonly fences: Fences;
  report(source: string, error: Error): void;
}

/** Gives an error reply as a value, since servers and ACLs differ in what they allow. Anything worse is thrown. */
async function optional(reply: Promise<Reply>): Promise<Reply> {
  try {
    return await reply;
  } catch (error) {
    if (!isReplyError(error) || isConfigurationFault(error) || classifyReply(error).kind === 'refusing') throw error;
    return error;
  }
}

export function notStandaloneError(address: string): FallbackError {
  const message = `${address} is a node of a Redis Cluster. Use the Cluster class for it, not Redis.`;
  return new FallbackError('INVALID_OPTION', message, { node: address });
}

/** What every link does before it carries requests, in one round trip. */
export async function prepareLink(link: Link, { settings, fences }: HandshakeContext): Promise<void> {
  const [, info, cluster] = await Promise.all([
    fences.enforce(link),
    optional(link.call('client', 'info')),
    settings.standalone && optional(link.call('info', 'cluster')),
  ]);
  if (String(cluster).includes('cluster_enabled:1')) throw notStandaloneError(link.peer.address);
  if (isError(info)) fences.deny(info);
  else fences.add(link, String(info));
}

/** Returns whether the server will now push invalidations to this link. */
export async function startTracking(link: Link, { dialer, report }: HandshakeContext): Promise<boolean> {
  const reply = dialer.protocol === 3 ? await optional(link.call('client', 'tracking', 'on')) : new Error('no RESP3');
  if (!isError(reply)) return true;
  report('tracking', new Error(`memory.serveReads is off for ${link.peer.address}: ${reply.message}`));
  return false;
}

/** The server's run id, and whether it began this run with no data. */
export async function readRun(link: Link): Promise<{ id: string; beganEmpty: boolean } | undefined> {
  const info = String(await optional(link.call('info')));
  const id = /^run_id:(\w+)/m.exec(info)?.[1];
  const loadedNothing = /^aof_enabled:0/m.test(info) && /^rdb_last_load_keys_loaded:0/m.test(info);
  const holdsNothing = /^loading:0/m.test(info) && !/^db\d+:keys=/m.test(info);
  return id ? { id, beganEmpty: holdsNothing || (loadedNothing && /^loading:0/m.test(info)) } : undefined;
}

/** Rejects unless the node serves keys. PING proves nothing: a restarted master answers it while it refuses them. */
export async function probe(link: Link, key: Bytes, standalone: boolean): Promise<void> {
  const [, info] = await Promise.all([
    optional(link.call('exists', key)),
    // With cluster-allow-reads-when-down, a read succeeds although writes would not.
    !standalone && link.peer.role === 'master' && optional(link.call('cluster', 'info')),
  ]);
  if (String(info).includes('cluster_state:fail')) throw replyError('CLUSTERDOWN The cluster is down');
}
