import { now } from '../clock.js';
import type { Bytes } from '../commands/bytes.js';
import type { Reply } from '../commands/reply.js';
import { FallbackError } from '../errors.js';
import type { Engine } from '../fallback/engine.js';
import { describeOutage, isFinalReply } from '../routing/failure.js';
import type { Node } from '../routing/node.js';
import { Request } from '../routing/request.js';
import { unavailableError } from '../routing/unavailable.js';
import type { Scripts } from './scripts.js';

const WAIT_SPELL = 10;

/** Rejects with Redis's own verdict, or with a typed error if the node could not give one. */
async function askNode({ router }: Engine, node: Node, request: Request, args = request.args): Promise<Reply> {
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
async function askEveryMaster(engine: Engine, request: Request, ask = askNode): Promise<Reply[]> {
  const { topology, fallback, diverted } = engine;
  const slot = topology.owners.findIndex((owner, index) => !owner?.usable || diverted[index] !== 0);
  if (slot >= 0) {
    const advice = `${request.title} needs every master.`;
    const typed = diverted[slot] ? fallback?.localTier.slotError('SLOT_UNAVAILABLE', slot, advice) : undefined;
    throw topology.faultOf(slot) ?? typed ?? unavailableError(topology, slot, topology.outageOf(slot) as Error, advice);
  }
  request.sent = true;
  const masters = [...new Set(topology.owners as Node[])];
  if (request.write) engine.broadcasts++;
  const results = await Promise.allSettled(masters.map((master) => ask(engine, master, request)));
  if (request.write) engine.broadcasts--;
  request.sent = results.some(({ status }) => status === 'fulfilled');
  return results.map((result) => {
    if (result.status === 'rejected') throw result.reason;
    return result.value;
  });
}

/** Asks the nodes that can be reached. Those that turn out to be away are left out. */
export async function askReachable(engine: Engine, nodes: Node[], request: Request): Promise<Reply[]> {
  const asked = nodes.filter((node) => !node.outage).map((node) => askNode(engine, node, request));
  const results = await Promise.allSettled(asked);
  return results.flatMap((result) => {
    if (result.status === 'fulfilled') return [result.value];
    if (result.reason instanceof FallbackError && result.reason.code !== 'CLOSED') return [];
    throw result.reason;
  });
}

export async function onEveryMaster(engine: Engine, request: Request): Promise<Reply> {
  return (await askEveryMaster(engine, request))[0] as Reply;
}

export async function sumOverMasters(engine: Engine, request: Request): Promise<Reply> {
  return (await askEveryMaster(engine, request)).reduce<number>((total, reply) => total + Number(reply), 0);
}

/** WAIT must use the link whose writes it concerns. In short spells, it lets other calls by and cannot hide an outage. */
async function waitOnNode(engine: Engine, node: Node, request: Request): Promise<Reply> {
  const wanted = request.args.slice(0, -1);
  const timeout = request.args.at(-1) ?? '';
  if (!/^\d+$/.test(timeout)) return askNode(engine, node, request);
  const deadline = now() + (Number(timeout) || Number.POSITIVE_INFINITY);
  for (;;) {
    const spell = Math.max(1, Math.ceil(Math.min(deadline - now(), WAIT_SPELL)));
    const reply = await askNode(engine, node, request, [...wanted, `${spell}`]);
    const satisfied = [reply].flat().every((count, index) => Number(count) >= Number(wanted[index]));
    if (satisfied || request.settled || now() >= deadline) return reply;
  }
}

/** WAIT and WAITAOF: the least that any master can vouch for. */
export async function leastOverMasters(engine: Engine, request: Request): Promise<Reply> {
  const least = (a: Reply, b: Reply): Reply =>
    Array.isArray(a) ? a.map((item, i) => least(item, (b as Reply[])[i] as Reply)) : Math.min(Number(a), Number(b));
  return (await askEveryMaster(engine, request, waitOnNode)).reduce(least);
}

/** The subcommands of SCRIPT that concern every master. */
export function runScriptCommand(engine: Engine, request: Request, scripts: Scripts): Promise<Reply> | undefined {
  const [action = '', ...rest] = request.args;
  const { masters, nodes } = engine.topology;
  switch (action.toLowerCase()) {
    case 'load':
      return rest.length === 1 ? loadScript(engine, request, scripts, rest[0] as Bytes) : undefined;
    case 'flush':
      scripts.clear();
      return askReachable(engine, [...nodes.values()], request).then(() => 'OK');
    case 'exists':
      return askReachable(engine, masters, request).then((replies) =>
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
async function loadScript(engine: Engine, request: Request, scripts: Scripts, source: Bytes): Promise<Reply> {
  const { sha } = scripts.keep(source, true);
  try {
    const fault = engine.topology.faultOf(0);
    if (fault) throw fault;
    await askReachable(engine, engine.topology.masters, request);
    return sha;
  } catch (error) {
    scripts.forget(sha);
    throw error;
  }
}
