import type { RedisKey } from 'ioredis';
import { type Entrance, HANDLE } from '../client/calls/commands.js';
import { keyToBytes } from '../client/keys.js';
import type { Lifecycle } from '../client/lifecycle.js';
import { checkGroup, invalidOption } from '../client/options/checks.js';
import type { ClientMethods } from '../client/surface.js';
import { formatAddress } from '../connection/settings.js';
import type { Dispatcher } from '../fallback/dispatcher.js';
import type { Node } from '../routing/topology/node.js';
import { sleep } from '../time/timers.js';

/** What goes away. With neither `keys` nor `node`, everything does. */
export interface OutageTarget {
  /** The masters of these keys, with their replicas. All other keys of those masters degrade too. */
  keys?: RedisKey | readonly RedisKey[];
  /** One node, as `host:port` or `{ host, port }`. A master's replicas go on answering reads. */
  node?: string | { host: string; port: number };
}

export interface SimulatedOutage {
  /** Lets the client reach the nodes again, and resolves when their slots and subscriptions are back. Repeatable. */
  end(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

const isKey = (key: unknown): boolean => typeof key === 'string' || Buffer.isBuffer(key);
const RULES = {
  keys: {
    expected: 'a key or an array of at least one key',
    test: (keys: unknown) => [keys].flat().length > 0 && [keys].flat().every(isKey),
  },
  node: {
    expected: '"host:port" or { host, port }',
    test: (node: unknown) => typeof node === 'string' || (typeof node === 'object' && node !== null && 'port' in node),
  },
};
/** In ms. A test should hear why a resync does not end, rather than run into its own time limit. */
const RESYNC_LIMIT = 30_000;

/** Outages may overlap, so a node comes back when the last one that holds it ends. */
const holds = new WeakMap<Node, number>();

function hold(node: Node, change: 1 | -1): void {
  const count = (holds.get(node) ?? 0) + change;
  holds.set(node, count);
  node.simulate(count > 0);
}

/** The addresses of the nodes that go away, or undefined for all. */
function choose({ topology }: Dispatcher, { keys, node }: OutageTarget, { prefix }: Lifecycle): string[] | undefined {
  if (keys === undefined && node === undefined) return undefined;
  const masters = [keys ?? []]
    .flat()
    .flatMap((key) => topology.owners[topology.slotOf(prefix + keyToBytes(key))] ?? []);
  const chosen = masters.flatMap((master) => [master, ...topology.replicasOf(master)]).map(({ address }) => address);
  if (node === undefined) return chosen;
  const address = typeof node === 'string' ? node : formatAddress(node);
  if (topology.nodes.has(address)) return [...chosen, address];
  const known = [...topology.nodes.keys()].join(', ');
  throw invalidOption(`simulateOutage.node is not one of this client's nodes, which are: ${known}.`);
}

/** Whether all that the nodes serve is back, but for what another outage holds. */
function hasRecovered({ dispatchers, subscriptions, dispatcherListeners }: Lifecycle, nodes: Set<Node>): boolean {
  if (subscriptions?.hasGap && dispatcherListeners.size === 0) return false;
  return dispatchers.every((dispatcher) =>
    dispatcher.topology.owners.every(
      (owner, slot) => !owner || !nodes.has(owner) || holds.get(owner) || dispatcher.slotState(slot) === 'healthy',
    ),
  );
}

/**
 * Cuts one client off from nodes, as a network would, and resolves when it has noticed. The servers and other clients
 * are not touched.
 *
 * ```ts
 * const outage = await simulateOutage(redis, { keys: ['cart:1'] });
 * await redis.set('cart:1', 'kettle'); // journaled
 * await outage.end(); // replayed
 * ```
 */
export async function simulateOutage(
  client: Pick<ClientMethods, 'ready' | 'whenSynced'>,
  target?: OutageTarget,
): Promise<SimulatedOutage> {
  const lifecycle = (client as Partial<Entrance> | undefined)?.[HANDLE]?.lifecycle;
  if (!lifecycle) throw invalidOption('simulateOutage needs a Cluster or Redis from redis-cluster-fallback.');
  const checked = checkGroup<OutageTarget>('simulateOutage', target, RULES);
  // Without the fallback, a client that another outage has cut off is not ready.
  if (lifecycle.dispatcherListeners.size === 0) await client.ready();
  const addresses = choose(lifecycle.requireDispatcher(), checked, lifecycle);
  const nodes = new Set<Node>();
  const cut = (node: Node): void => {
    if (nodes.has(node) || (addresses && !addresses.includes(node.address))) return;
    nodes.add(node);
    hold(node, 1);
    lifecycle.subscriptions?.drop(node, node.outage as Error);
  };
  // `select()` and a new `connect()` make connections of their own.
  const follow = ({ topology }: Dispatcher): void => {
    topology.on('added', cut);
    topology.nodes.forEach(cut);
  };
  lifecycle.dispatcherListeners.add(follow);
  lifecycle.dispatchers.forEach(follow);

  const recover = async (): Promise<void> => {
    lifecycle.dispatcherListeners.delete(follow);
    for (const { topology } of lifecycle.dispatchers) topology.off('added', cut);
    for (const node of nodes) hold(node, -1);
    for (let waited = 0; !hasRecovered(lifecycle, nodes); waited += 10) {
      if (waited >= RESYNC_LIMIT) return client.whenSynced({ timeout: 0 });
      await sleep(10);
    }
  };
  let ending: Promise<void> | undefined;
  const end = (): Promise<void> => {
    ending ??= recover();
    return ending;
  };
  return { end, [Symbol.asyncDispose]: end };
}
