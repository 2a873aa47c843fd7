import type { LocalNode } from './local-node.js';

/** One line of CLUSTER NODES. */
export interface Member {
  readonly id: string;
  readonly flags: string[];
  /** Undefined for a master. */
  readonly masterId: string | undefined;
  readonly epoch: number;
  readonly connected: boolean;
  readonly ranges: [first: number, last: number][];
}

/** The cluster as `node` sees it, in order of id. */
export async function readMembers(node: LocalNode): Promise<Member[]> {
  const lines = (await node.call<string>('CLUSTER', 'NODES')).trim().split('\n');
  return lines.sort().map((line) => {
    const [id = '', , flags = '', masterId, , , epoch, link, ...slots] = line.trim().split(' ');
    return {
      id,
      flags: flags.split(','),
      masterId: masterId === '-' ? undefined : masterId,
      epoch: Number(epoch),
      connected: link === 'connected',
      // Entries in brackets are migrations, not ownership.
      ranges: slots
        .filter((entry) => !entry.startsWith('['))
        .map((entry) => {
          const [first, last = first] = entry.split('-');
          return [Number(first), Number(last)];
        }),
    };
  });
}

type SlotsEntry = [first: number, last: number, ...nodes: [host: string, port: number, id: string][]];

/** Throws, with the reason, unless all `live` nodes agree on the map, serve, and list every live replica. */
export async function assertStable(live: LocalNode[]): Promise<void> {
  const liveIds = new Set(live.map((node) => node.id));
  // This is cheap and the last to come true, so a large cluster is spared the rest on most polls.
  for (const node of live) {
    const info = await node.call<string>('CLUSTER', 'INFO');
    if (!info.includes('cluster_state:ok')) throw new Error(`${node.address} says the cluster is down`);
  }
  const maps = await Promise.all(live.map((node) => checkedMap(node, liveIds)));
  if (new Set(maps).size > 1) throw new Error('the nodes disagree on the slot map');
}

async function checkedMap(node: LocalNode, liveIds: Set<string>): Promise<string> {
  const [members, slots, info] = await Promise.all([
    readMembers(node),
    node.call<SlotsEntry[]>('CLUSTER', 'SLOTS'),
    node.call<string>('INFO'),
  ]);
  const check = (holds: boolean, problem: string) => {
    if (!holds) throw new Error(`${node.address} ${problem}`);
  };
  const listed = new Set(slots.flatMap(([, , ...nodes]) => nodes.map(([, , id]) => id)));
  const owners = new Set(members.filter(({ ranges }) => ranges.length > 0).map(({ id }) => id));
  const live = members.filter(({ id }) => liveIds.has(id));
  check(live.length === liveIds.size, 'has not met every node');
  for (const { id, flags, connected, masterId } of live) {
    check(connected && !flags.some((flag) => flag.startsWith('fail')), `doubts that ${id} is up`);
    if (masterId === undefined || !liveIds.has(masterId)) continue;
    check(!owners.has(masterId) || listed.has(id), `does not list the replica ${id}`);
    if (id === node.id) check(info.includes('master_link_status:up'), 'has not synced with its master');
  }
  // A replica killed before its first rewrite ends would restart with no data.
  check(!/aof_rewrite_(in_progress|scheduled):1/.test(info), 'is rewriting its append-only file');
  return JSON.stringify(
    members
      .filter(({ id }) => liveIds.has(id) || owners.has(id))
      .map(({ id, masterId, ranges }) => [id, masterId, ranges]),
  );
}
