import type { Redis as Ioredis } from 'ioredis';
import { isReplyError } from '../../commands/reply.js';
import { HASH_SLOTS, toRanges } from '../../commands/slot.js';
import { type Address, formatAddress, mapAddress } from '../../connection/settings.js';
import { toError } from '../../errors.js';
import { formatRanges } from '../output.js';
import { connectNode } from '../target/access.js';
import type { Target } from '../target/target.js';
import { type Finding, ok, orElse, problem, warning } from './finding.js';

/** A node as the cluster announces it, and what came of connecting to it there. */
export interface Visit {
  address: string;
  location: Address;
  role: 'master' | 'replica';
  /** The slots of a master. */
  slots: number[];
  replicas: string[];
  connection?: Ioredis;
  failure?: Error;
}

type Announced = [host: string | null, port: number];
type SlotsLine = [first: number, last: number, master: Announced, ...replicas: Announced[]];

async function readMap(target: Target): Promise<SlotsLine[]> {
  const { host, port } = target.reached;
  if (target.kind === 'standalone') return [[0, HASH_SLOTS - 1, [host, port]]];
  const node = await connectNode(target, target.reached);
  return (await node.call('cluster', 'slots').finally(() => node.disconnect())) as SlotsLine[];
}

/** Connects to every node of the slot map. The caller disconnects. */
export async function visitNodes(target: Target): Promise<Visit[]> {
  const visits = new Map<string, Visit>();
  const connecting: Promise<unknown>[] = [];
  const visit = ([host, port]: Announced, role: Visit['role']): Visit => {
    const announced = { host: !host || host === '?' ? target.reached.host : host, port };
    const location = target.kind === 'cluster' ? mapAddress(target.connection.natMap, announced) : announced;
    const address = target.connection.path ?? formatAddress(location);
    const known = visits.get(address);
    if (known) return known;
    const node: Visit = { address, location, role, slots: [], replicas: [] };
    visits.set(address, node);
    const attempt = connectNode(target, location).then(
      (connection) => ({ connection }),
      (error) => ({ failure: toError(error) }),
    );
    connecting.push(attempt.then((result) => Object.assign(node, result)));
    return node;
  };
  for (const [first, last, announced, ...replicas] of await readMap(target)) {
    const master = visit(announced, 'master');
    for (let slot = first; slot <= last; slot++) master.slots.push(slot);
    master.replicas = replicas.map((replica) => visit(replica, 'replica').address);
  }
  await Promise.all(connecting);
  return [...visits.values()];
}

/** Undefined if the node was not reached or refuses the command. */
async function ask({ connection }: Visit, command: string, ...args: string[]): Promise<unknown> {
  return connection?.call(command, ...args).catch((error) => {
    if (!isReplyError(error)) throw error;
  });
}

async function readInfo(node: Visit, section: string): Promise<string | undefined> {
  return (await ask(node, 'info', section)) as string | undefined;
}

function list(nodes: Visit[]): string {
  return nodes.map(({ address }) => address).join(', ');
}

export async function checkCoverage(nodes: Visit[]): Promise<Finding[]> {
  const setting = 'cluster-require-full-coverage';
  const reached = nodes.filter(({ connection }) => connection);
  const replies = await Promise.all(reached.map((node) => ask(node, 'config', 'get', setting)));
  const values = replies.map((reply) => (Array.isArray(reply) ? reply[1] : undefined));
  const strict = reached.filter((_, index) => values[index] === 'yes');
  const owned = new Set(nodes.flatMap(({ slots }) => slots));
  const orphans = Array.from({ length: HASH_SLOTS }, (_, slot) => slot).filter((slot) => !owned.has(slot));
  return orElse(
    [
      strict.length > 0 &&
        problem(
          'coverage',
          `${setting} is yes on ${list(strict)}: one dead master will make every slot degrade.`,
          `On each node run CONFIG SET ${setting} no, and put it in redis.conf or the provider's parameter group.`,
        ),
      (reached.length === 0 || values.includes(undefined)) &&
        warning(
          'coverage',
          `${setting} could not be read with CONFIG GET.`,
          "Make sure that it is no, in redis.conf or the provider's parameter group.",
        ),
      orphans.length > 0 &&
        problem('coverage', `No master owns slots ${formatRanges(toRanges(orphans))}.`, 'Run redis-cli --cluster fix.'),
    ],
    ok('coverage', `Every slot has a master, and ${setting} is no.`),
  );
}

export async function checkReplicas(nodes: Visit[], kind: Target['kind']): Promise<Finding[]> {
  const masters = nodes.filter(({ role }) => role === 'master');
  const infos = await Promise.all(masters.map((master) => readInfo(master, 'replication')));
  const lonely = masters.filter(({ replicas }, index) => !(infos[index]?.includes('state=online') ?? replicas.length));
  if (kind === 'standalone' && infos[0]?.includes('role:slave')) {
    return [
      problem('replicas', `${list(masters)} is a replica, and refuses writes.`, 'Point the client at its master.'),
    ];
  }
  if (lonely.length === 0) return [ok('replicas', 'Every master has a live replica.')];
  const [loss, command] =
    kind === 'cluster'
      ? ['Nothing can take over, and an outage knows only the keys in memory.', 'CLUSTER REPLICATE']
      : ['If the server loses its data, replayed writes go with it.', 'REPLICAOF'];
  return [warning('replicas', `No live replica for ${list(lonely)}. ${loss}`, `Add one with ${command}.`)];
}

export async function checkEviction(nodes: Visit[]): Promise<Finding[]> {
  const reached = nodes.filter(({ connection }) => connection);
  const infos = await Promise.all(reached.map((node) => readInfo(node, 'memory')));
  const policies = infos.map((info) =>
    info && /^maxmemory:0\s/m.test(info) ? 'noeviction' : /^maxmemory_policy:(\S+)/m.exec(info ?? '')?.[1],
  );
  const fix = 'Set maxmemory-policy to noeviction, or keep well below maxmemory, if counters and lists must be exact.';
  const findings = [...new Set(reached.length > 0 ? policies : [undefined])].map((policy) => {
    if (policy === undefined) return warning('eviction', 'The eviction policy could not be read with INFO.', fix);
    const affected = list(reached.filter((_, index) => policies[index] === policy));
    const risk = 'a replay mark can be evicted, and a batch that is sent again would then apply twice';
    return (
      policy !== 'noeviction' && warning('eviction', `maxmemory-policy is ${policy} on ${affected}: ${risk}.`, fix)
    );
  });
  return orElse(findings, ok('eviction', 'No node evicts keys.'));
}
