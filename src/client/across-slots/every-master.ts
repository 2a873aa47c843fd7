import type { Bytes } from '../../commands/bytes.js';
import { describeOutage, isFinalReply } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import { FallbackError } from '../../errors.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import type { Node } from '../../routing/topology/node.js';
import { unavailableError } from '../../routing/topology/unavailable.js';
import { now } from '../../time/clock.js';
import type { Scripts } from '../calls/scripts.js';

const WAIT_SPELL = 10;

/** Rejects with Redis's own verdict, or with a typed error if the node could not give one. */
async function askNode({ router }: Dispatcher, node: Node, request: Request, args = request.args): Promise<Reply> {
  const { spec, title } = request;
  try {
    return await router.ask(node, Request.internal(spec.name, args));
  } catch (thrown) {
    const cause = thrown as Error;
    if (cause instanceof FallbackError || node.fault) throw cause;
    if (isFinalReply(cause)) throw cause;
    const message = `${title} needs ${node.address}, which ${describeOutage(cause)}.`;
    throw new FallbackError('SLOT_UNAVAILABLE', message, { cause, node: node.address });
  }
}

/** Sends nothing unless every slot is healthy: a flush, for one, must not be overtaken by older pending writes. */
async function askEveryMaster(dispatcher: Dispatcher, request: Request, ask = askNode): Promise<Reply[]> {
  const { topology, fallback, diverted } = dispatcher;
  const slot = topology.owners.findIndex((owner, index) => !owner?.usable || diverted[index] !== 0);
  if (slot >= 0) {
    const advice = `${request.title} needs every master.`;
    const typed = diverted[slot] ? fallback?.localTier.slotError('SLOT_UNAVAILABLE', slot, advice) : undefined;
    throw topology.faultOf(slot) ?? typed ?? unavailableError(topology, slot, topology.outageOf(slot) as Error, advice);
  }
  request.sent = true;
  const masters = [...new Set(topology.owners as Node[])];
  if (request.write) dispatcher.broadcasts++;
  const results = await Promise.allSettled(masters.map((master) => ask(dispatcher, master, request)));
  if (request.write) dispatcher.broadcasts--;
  request.sent = results.some(({ status }) => status === 'fulfilled');
  return results.map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

/** Asks the nodes that can be reached. Those that turn out to be away are left out. */
export async function askReachable(dispatcher: Dispatcher, nodes: Node[], request: Request): Promise<Reply[]> {
  const asked = nodes.filter((node) => !node.outage).map((node) => askNode(dispatcher, node, request));
  const results = await Promise.allSettled(asked);
  return results.flatMap((result) => {
    if (result.status === 'fulfilled') return [result.value];
    if (result.reason instanceof FallbackError && result.reason.code !== 'CLOSED') return [];
    throw result.reason;
  });
}

export async function onEveryMaster(dispatcher: Dispatcher, request: Request): Promise<Reply> {
  return (await askEveryMaster(dispatcher, request))[0] as Reply;
}

export async function sumOverMasters(dispatcher: Dispatcher, request: Request): Promise<Reply> {
  return (await askEveryMaster(dispatcher, request)).reduce<number>((total, reply) => total + Number(reply), 0);
}

/** WAIT must use the link whose writes it concerns. In short spells, it lets other calls by and cannot hide an outage. */
async function waitOnNode(dispatcher: Dispatcher, node: Node, request: Request): Promise<Reply> {
  const wanted = request.args.slice(0, -1);
  const timeout = request.args.at(-1) ?? '';
  if (!/^\d+$/.test(timeout)) return askNode(dispatcher, node, request);
  const deadline = now() + (Number(timeout) || Number.POSITIVE_INFINITY);
  for (;;) {
    const spell = Math.max(1, Math.ceil(Math.min(deadline - now(), WAIT_SPELL)));
    const reply = await askNode(dispatcher, node, request, [...wanted, `${spell}`]);
    const satisfied = [reply].flat().every((count, index) => Number(count) >= Number(wanted[index]));
    if (satisfied || request.settled || now() >= deadline) return reply;
  }
}

/** WAIT and WAITAOF: the least that any master can vouch for. */
export async function leastOverMasters(dispatcher: Dispatcher, request: Request): Promise<Reply> {
  const least = (a: Reply, b: Reply): Reply =>
    Array.isArray(a) ? a.map((item, i) => least(item, (b as Reply[])[i] as Reply)) : Math.min(Number(a), Number(b));
  return (await askEveryMaster(dispatcher, request, waitOnNode)).reduce(least);
}

/** The subcommands of SCRIPT that concern every master. */
export function runScriptCommand(
  dispatcher: Dispatcher,
  request: Request,
  scripts: Scripts,
): Promise<Reply> | undefined {
  const [action = '', ...rest] = request.args;
  const { masters, nodes } = dispatcher.topology;
  switch (action.toLowerCase()) {
    case 'load':
      return rest.length === 1 ? loadScript(dispatcher, request, scripts, rest[0] as Bytes) : undefined;
    case 'flush':
      scripts.clear();
      return askReachable(dispatcher, [...nodes.values()], request).then(() => 'OK');
    case 'exists':
      return askReachable(dispatcher, masters, request).then((replies) =>
        rest.map((sha, index) => {
          const everywhere = replies.length > 0 && replies.every((reply) => (reply as Reply[])[index] === 1);
          return Number(everywhere || scripts.find(sha) !== undefined);
        }),
      );
    default:
      return undefined;
  }
}

/** It succeeds while nodes are down: the source is kept, and goes to each node with the first call that needs it. */
async function loadScript(dispatcher: Dispatcher, request: Request, scripts: Scripts, source: Bytes): Promise<Reply> {
  const { sha } = scripts.keep(source, true);
  try {
    const fault = dispatcher.topology.faultOf(0);
    if (fault) throw fault;
    await askReachable(dispatcher, dispatcher.topology.masters, request);
    return sha;
  } catch (error) {
    scripts.forget(sha);
    throw error;
  }
}
