import { Cluster, type ClusterOptions } from 'ioredis';
import { HASH_SLOTS } from '../../commands/slot.js';
import { assertStable, type Member, readMembers } from './cluster-view.js';
import type { LocalNode } from './local-node.js';
import { type Launch, type ServerOptions, startNodes } from './start-nodes.js';
import { waitFor } from './wait-for.js';

export interface LocalClusterOptions extends ServerOptions {
  /** Default: 3. */
  masters?: number;
  /** Per master. Default: 1. */
  replicas?: number;
  /** `cluster-node-timeout`, in ms. Default: 1000. */
  nodeTimeout?: number;
  /** False: replicas never promote themselves, though `failover()` still works. Default: true. */
  failover?: boolean;
}

export interface Migration {
  readonly source: LocalNode;
  readonly target: LocalNode;
  /** Moves these keys, or all that the source still holds. */
  moveKeys(keys?: (string | Buffer)[]): Promise<void>;
  /** Moves the remaining keys, hands the slot over, and waits until every live node knows. */
  finish(): Promise<void>;
}

const SETTLE_TIMEOUT = 60_000;

/** Starts a real cluster on free loopback ports, and resolves when every node agrees on the map. */
export async function launchCluster(options: LocalClusterOptions, launch: Launch): Promise<LocalCluster> {
  const { masters = 3, replicas = 1, nodeTimeout = 1000, failover = true } = options;
  if (!Number.isInteger(masters) || masters < 1 || !Number.isInteger(replicas) || replicas < 0) {
    throw new Error(`A cluster needs 1 or more masters and 0 or more replicas, not ${masters} and ${replicas}.`);
  }
  const nodes = await startNodes(
    masters * (1 + replicas),
    {
      ...options,
      config: {
        'cluster-enabled': 'yes',
        'cluster-announce-ip': options.host ?? '127.0.0.1',
        'cluster-node-timeout': String(nodeTimeout),
        'cluster-require-full-coverage': 'no',
        'cluster-replica-no-failover': failover ? 'no' : 'yes',
        'cluster-replica-validity-factor': '0',
        'cluster-allow-replica-migration': 'no',
        ...options.config,
      },
    },
    launch,
  );
  const cluster = new LocalCluster(nodes, options.password);
  try {
    await form(nodes, masters);
    await cluster.whenStable();
    return cluster;
  } catch (error) {
    await cluster.stop();
    throw error;
  }
}

async function form(nodes: LocalNode[], masterCount: number): Promise<void> {
  const masters = nodes.slice(0, masterCount);
  const slots = Array.from({ length: HASH_SLOTS }, (_, slot) => slot);
  const boundary = (index: number) => Math.round((index * HASH_SLOTS) / masterCount);
  await Promise.all(nodes.map((node, index) => node.call('CLUSTER', 'SET-CONFIG-EPOCH', index + 1)));
  await Promise.all(
    masters.map((node, index) =>
      node.call('CLUSTER', 'ADDSLOTS', ...slots.slice(boundary(index), boundary(index + 1))),
    ),
  );
  // Introducing every pair spares the rounds of gossip. A handshake expires on a busy machine, so it is repeated.
  await waitFor(
    async () => {
      const strangers = await Promise.all(
        nodes.map(async (node, index) => {
          const known = new Set((await readMembers(node)).map(({ id }) => id));
          const unknown = nodes.slice(0, index).filter(({ id }) => !known.has(id));
          await Promise.all(unknown.map(({ host, port }) => node.call('CLUSTER', 'MEET', host, port)));
          return unknown;
        }),
      );
      return strangers.flat().length === 0;
    },
    { timeout: SETTLE_TIMEOUT, interval: 100, message: 'the nodes to meet' },
  );
  await Promise.all(
    masters.flatMap((master, shard) =>
      nodes
        .slice(masterCount)
        .filter((_, index) => index % masterCount === shard)
        .map((replica) => replica.call('CLUSTER', 'REPLICATE', master.id)),
    ),
  );
}

/** A running cluster. Questions about roles are put to the nodes that are neither dead nor frozen. */
export class LocalCluster {
  /** The first masters in slot order, then their replicas in the same order. */
  readonly nodes: LocalNode[];
  readonly startupNodes: { host: string; port: number }[];
  /** With `tls`, the certificate of the authority to trust. */
  readonly ca: string | undefined;
  readonly #password: string | undefined;
  readonly #clients: Cluster[] = [];

  constructor(nodes: LocalNode[], password: string | undefined) {
    this.nodes = nodes;
    this.startupNodes = nodes.map(({ host, port }) => ({ host, port }));
    this.ca = nodes[0]?.ca;
    this.#password = password;
  }

  /** The masters in order of their first slot. A dead one counts for as long as it owns slots. */
  async masters(): Promise<LocalNode[]> {
    const firstSlot = ({ ranges }: Member) => ranges[0]?.[0] ?? HASH_SLOTS;
    return (await this.#members())
      .filter(({ id, masterId, ranges }) => !masterId && (ranges.length > 0 || this.#node(id).running))
      .sort((one, other) => firstSlot(one) - firstSlot(other))
      .map(({ id }) => this.#node(id));
  }

  async masterOf(slot: number): Promise<LocalNode> {
    const [owner] = (await this.#members()).filter((member) => owns(member, slot)).sort((a, b) => b.epoch - a.epoch);
    if (!owner) throw new Error(`No master owns slot ${slot}.`);
    return this.#node(owner.id);
  }

  async replicasOf(master: LocalNode): Promise<LocalNode[]> {
    const ids = (await this.#members()).filter(({ masterId }) => masterId === master.id).map(({ id }) => id);
    return this.nodes.filter(({ id }) => ids.includes(id));
  }

  /** Promotes `replica`, and resolves when every live node knows. A dead master takes `force` or `takeover`. */
  async failover(replica: LocalNode, mode?: 'force' | 'takeover'): Promise<void> {
    const isPromoted = async () => (await replica.call<string[]>('ROLE'))[0] === 'master';
    // Redis gives a manual failover up after five seconds, for example when it lost the vote.
    const attempts = 5;
    for (let attempt = 1; !(await isPromoted()); attempt++) {
      await replica.call('CLUSTER', 'FAILOVER', ...(mode ? [mode] : []));
      await waitFor(isPromoted, { timeout: 5500, message: `${replica.address} to be promoted` }).catch((error) => {
        if (attempt === attempts) throw error;
      });
    }
    await this.#whenAllSee(`${replica.address} as a master`, ({ id, masterId }) => id === replica.id && !masterId);
  }

  /** Marks `slot` as migrating to `target`, and moves no key yet. */
  async beginMigration(slot: number, target: LocalNode): Promise<Migration> {
    const source = await this.masterOf(slot);
    if (source === target) throw new Error(`${target.address} already owns slot ${slot}.`);
    await this.#whenEpochsSettle(target);
    await target.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', source.id);
    await source.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', target.id);

    const auth = this.#password === undefined ? [] : ['AUTH', this.#password];
    const migrate = async (keys: (string | Buffer)[]) => {
      if (keys.length > 0)
        await source.call('MIGRATE', target.host, target.port, '', 0, 10_000, ...auth, 'KEYS', ...keys);
      return keys.length;
    };
    const moveKeys = async (keys?: (string | Buffer)[]) => {
      if (keys) await migrate(keys);
      else while (await migrate(await source.callBuffer<Buffer[]>('CLUSTER', 'GETKEYSINSLOT', slot, 500)));
    };
    const finish = async () => {
      await moveKeys();
      // The target goes first: the other way round, each would redirect to the other.
      for (const node of new Set([target, source, ...(await this.masters())])) {
        if (isLive(node)) await node.call('CLUSTER', 'SETSLOT', slot, 'NODE', target.id);
      }
      // The target takes a new epoch without a vote. If another master's is as high, its claim may lose.
      await target.call('CLUSTER', 'BUMPEPOCH');
      await this.#whenAllSee(
        `slot ${slot} on ${target.address}`,
        (member) => member.id === target.id && owns(member, slot),
      );
    };
    return { source, target, moveKeys, finish };
  }

  /** Moves `slot` and its keys to `target`, unless it is there already. */
  async moveSlot(slot: number, target: LocalNode): Promise<void> {
    if ((await this.masterOf(slot)) !== target) await (await this.beginMigration(slot, target)).finish();
  }

  /** Resolves when the live nodes serve, agree on the map, and list every live replica of a live master. */
  async whenStable(): Promise<void> {
    await waitFor(() => assertStable(this.nodes.filter(isLive)).then(() => true), {
      timeout: SETTLE_TIMEOUT,
      interval: 25 + 2 * this.nodes.length,
      message: 'a stable cluster',
    });
  }

  /** Thaws the frozen nodes, restarts the dead ones, and waits until the cluster is stable. */
  async heal(): Promise<void> {
    await Promise.all(this.nodes.map((node) => (node.running ? node.thaw() : node.restart())));
    await this.whenStable();
  }

  /** A plain ioredis client, for checks that must not depend on this package. `stop()` closes it. */
  connect(options: ClusterOptions = {}): Cluster {
    const tls = this.ca ? { ca: this.ca, servername: 'localhost' } : undefined;
    // Live nodes come first, so that a frozen one does not hold up the connection.
    const nodes = this.nodes.toSorted((one, other) => Number(isLive(other)) - Number(isLive(one)));
    const client = new Cluster(
      nodes.map(({ host, port }) => ({ host, port })),
      { ...options, redisOptions: { password: this.#password, tls, ...options.redisOptions } },
    );
    // Dead nodes are routine here, and a call that fails says why.
    client.on('error', () => {});
    this.#clients.push(client);
    return client;
  }

  async stop(): Promise<void> {
    for (const client of this.#clients.splice(0)) client.disconnect();
    await Promise.all(this.nodes.map((node) => node.stop()));
  }

  /** Gossip lags, so the view with the newest epochs is the one to believe. */
  async #members(): Promise<Member[]> {
    const results = await Promise.allSettled(this.nodes.filter(isLive).map(readMembers));
    const newness = (members: Member[]) =>
      members.reduce((sum, { epoch, ranges }) => sum + (ranges.length > 0 ? epoch : 0), 0);
    const [newest] = results
      .flatMap((result) => (result.status === 'fulfilled' ? [result.value] : []))
      .sort((one, other) => newness(other) - newness(one));
    if (!newest) throw new Error('No node is up to be asked about the cluster.');
    return newest.filter((member) => this.nodes.some(({ id }) => id === member.id));
  }

  /**
   * The target of a migration outbids the epochs that it knows of. If the source's is as high, a late heartbeat from
   * the source takes the slot back, and the two redirect to each other for good.
   */
  async #whenEpochsSettle(target: LocalNode): Promise<void> {
    const settled = async () => {
      const known = await readMembers(target);
      const views = await Promise.all(this.nodes.filter(isLive).map(readMembers));
      const masters = views.flat().filter(({ flags, masterId }) => flags.includes('myself') && !masterId);
      const isKnown = ({ id, epoch }: Member) => known.some((member) => member.id === id && member.epoch >= epoch);
      return masters.every(isKnown) && new Set(masters.map(({ epoch }) => epoch)).size === masters.length;
    };
    await waitFor(settled, { timeout: SETTLE_TIMEOUT, message: `${target.address} to know every master's epoch` });
  }

  async #whenAllSee(what: string, matches: (member: Member) => boolean): Promise<void> {
    const allSee = async () => {
      const views = await Promise.all(this.nodes.filter(isLive).map(readMembers));
      return views.every((members) => members.some(matches));
    };
    await waitFor(allSee, { timeout: SETTLE_TIMEOUT, message: `every node to see ${what}` });
  }

  #node(id: string): LocalNode {
    const node = this.nodes.find((candidate) => candidate.id === id);
    if (!node) throw new Error(`Node ${id} is not part of this cluster.`);
    return node;
  }
}

function isLive(node: LocalNode): boolean {
  return node.running && !node.frozen;
}

function owns({ ranges }: Member, slot: number): boolean {
  return ranges.some(([first, last]) => slot >= first && slot <= last);
}
