import { isReplyError, type Reply } from '../commands/reply.js';
import { Request } from '../commands/request.js';
import { isError, toError } from '../errors.js';
import type { Router } from '../routing/router.js';
import type { Topology } from '../routing/topology/topology.js';
import { unavailableError } from '../routing/topology/unavailable.js';

export function killsScript({ spec: { name }, args }: Request): boolean {
  return (name === 'script' || name === 'function') && args[0]?.toLowerCase() === 'kill';
}

/**
 * SCRIPT KILL is the way out of an outage in which a server answers BUSY, so it goes to every master, whatever is
 * thought of them. The caller hears from one that had a script to kill.
 */
export async function killScript({ spec, args, title }: Request, topology: Topology, router: Router): Promise<Reply> {
  const replies: Reply[] = [];
  const asked = topology.masters.map(async (master) => {
    const request = Request.internal(spec.name, args);
    request.write = false;
    const reply = await router.ask(master, request).catch(toError);
    replies.push(reply);
    if (isError(reply)) throw reply;
    return reply;
  });
  try {
    return await Promise.any(asked);
  } catch {
    const conflicts = replies.filter((reply) => isReplyError(reply));
    const verdict = conflicts.find(({ message }) => !message.startsWith('NOTBUSY')) ?? conflicts[0];
    const cause = (replies[0] ?? topology.outageOf(0)) as Error;
    return verdict ?? topology.faultOf(0) ?? unavailableError(topology, 0, cause, `${title} KILL reached no master.`);
  }
}
