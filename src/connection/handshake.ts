import type { Bytes } from '../commands/bytes.js';
import { classifyReply, isConfigurationFault, isOutageReply } from '../commands/failure.js';
import { isReplyError, type Reply, replyError } from '../commands/reply.js';
import { parseServer } from '../commands/server.js';
import { probeKey } from '../commands/slot.js';
import { FallbackError, isError } from '../errors.js';
import type { Fences } from './fences.js';
import type { Link } from './link.js';

/** Gives an error reply as a value, since servers and ACLs differ in what they allow. Anything worse is thrown. */
async function optional(reply: Promise<Reply>): Promise<Reply> {
  try {
    return await reply;
  } catch (error) {
    if (!isReplyError(error) || isConfigurationFault(error) || isOutageReply(error)) throw error;
    return error;
  }
}

export function notStandaloneError(address: string): FallbackError {
  const message = `${address} is a node of a Redis Cluster. Use the Cluster class for it, not Redis.`;
  return new FallbackError('INVALID_OPTION', message, { node: address });
}

/** What every link does before it carries requests: it learns who is there, and fences older links. */
export async function greet(link: Link, fences: Fences, standalone: boolean): Promise<void> {
  const [client, info] = await Promise.all([optional(link.call('client', 'info')), optional(link.call('info'))]);
  // No ACL denies HELLO.
  const hello = isError(info) ? await optional(link.call('hello')) : undefined;
  const field = (name: string): string | undefined =>
    Array.isArray(hello)
      ? hello.find((_, index) => hello[index - 1] === name)?.toString()
      : new RegExp(`^${name}:(\\S+)`, 'm').exec(String(info))?.[1];
  if (standalone && (field('cluster_enabled') === '1' || field('mode') === 'cluster')) {
    throw notStandaloneError(link.peer.address);
  }
  const [, id, address] = /\bid=(\d+) addr=(.+?) (?:laddr|fd)=/.exec(String(client)) ?? [];
  const run = field('run_id');
  const role = field('role');
  link.server = parseServer(hello ?? info);
  link.greeting = {
    run,
    beganEmpty: beganEmpty(String(info)),
    neverSynced: field('master_link_down_since_seconds') === '-1' && !/^db\d+:keys=/m.test(String(info)),
    role: role === undefined ? undefined : role === 'master' ? 'master' : 'replica',
    client: id && address ? { id, address } : undefined,
    proxy: !run && !id && !String(info).includes('NOPERM'),
  };
  if (isError(client)) fences.deny(client);
  fences.add(link);
  await fences.enforce(link);
}

/** Whether INFO shows a server that began its run with no data. */
function beganEmpty(info: string): boolean {
  const has = (line: string): boolean => new RegExp(`^${line}`, 'm').test(info);
  // A promoted replica got its data from its master, whatever it loaded.
  if (!has('loading:0') || has('master_replid2:0*[1-9a-f]') || has('role:slave')) return false;
  return !has('db\\d+:keys=') || (has('aof_enabled:0') && has('rdb_last_load_keys_loaded:0'));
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

/** Rejects unless a standalone server takes writes. */
export async function probeWrites(link: Link): Promise<void> {
  const reply = await optional(link.call('del', probeKey(0)));
  if (!isError(reply)) return;
  if (classifyReply(reply).kind === 'read-only') throw reply;
  if (link.greeting?.role === 'replica') throw replyError("READONLY You can't write against a read only replica.");
}
