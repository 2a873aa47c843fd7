import { isReplyError, type Reply, replyError } from '../commands/reply.js';
import { FallbackError } from '../errors.js';
import { tagOf } from '../routing/slot.js';
import type { NodeContext } from '../routing/topology/node.js';
import { classifyReply, isConfigurationFault } from './failure.js';
import type { Link } from './link.js';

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
export async function prepareLink(link: Link, { settings, fences }: NodeContext): Promise<void> {
  const [, info, cluster] = await Promise.all([
    fences.enforce(link),
    optional(link.call('client', 'info')),
    settings.standalone && optional(link.call('info', 'cluster')),
  ]);
  if (String(cluster).includes('cluster_enabled:1')) throw notStandaloneError(link.node.address);
  if (info instanceof Error) fences.deny(info);
  else fences.add(link, String(info));
}

/** Returns whether the server will now push invalidations to this link. */
export async function startTracking(link: Link, { dialer, report }: NodeContext): Promise<boolean> {
  const reply = dialer.protocol === 3 ? await optional(link.call('client', 'tracking', 'on')) : new Error('no RESP3');
  if (!(reply instanceof Error)) return true;
  report('tracking', new Error(`memory.serveReads is off for ${link.node.address}: ${reply.message}`));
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
export async function probe(link: Link, slot: number, standalone: boolean): Promise<void> {
  const [, info] = await Promise.all([
    optional(link.call('exists', `__rcf:{${tagOf(slot)}}:probe`)),
    // With cluster-allow-reads-when-down, a read succeeds although writes would not.
    !standalone && link.node.role === 'master' && optional(link.call('cluster', 'info')),
  ]);
  if (String(info).includes('cluster_state:fail')) throw replyError('CLUSTERDOWN The cluster is down');
}
