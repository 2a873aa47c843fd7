import type { Bytes } from '../../commands/bytes.js';
import type { Snapshot } from '../../commands/operation.js';
import { Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import { toSnapshot } from '../../local/snapshot.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { nextTurn } from '../../time/timers.js';
import type { Backlog } from '../backlog/backlog.js';
import { rebuildCommands } from '../replay/steps.js';
import type { Bases } from '../serving/bases.js';

const WRITE_IF_ABSENT = scriptOf(`
if redis.call('EXISTS', KEYS[1]) == 1 then return 0 end
for _, command in ipairs(cjson.decode(ARGV[1])) do redis.call(unpack(command)) end
return 1
`);

const KEYS_PER_TURN = 256;

export interface RefillParts {
  topology: Topology;
  router: Router;
  backlog: Backlog;
  bases: Bases;
}

function toCommands(snapshot: Snapshot): Bytes[][] {
  const { key, deadline = Infinity } = snapshot;
  const left = Math.floor(deadline - now());
  const commands = left > 0 ? rebuildCommands(snapshot, now()) : [];
  return commands.length === 0 || left === Infinity ? commands : [...commands, ['pexpire', key, `${left}`]];
}

/** Of a key with pending writes, Redis must get the value from before them, alive for as long as they make it. */
async function baseOf(key: Bytes, backlog: Backlog): Promise<Snapshot | undefined> {
  const first = await backlog.withHistory(key, async ({ chunks }) => {
    for await (const [record] of chunks()) if (record) return record;
    return undefined;
  });
  const base = first?.bases?.find((snapshot) => snapshot.key === key);
  if (!first || !base) return undefined;
  const { deadline } = backlog.lifetimes.endOfBase(first, base);
  return { ...base, deadline: Number.isFinite(deadline) ? deadline : undefined };
}

/** Writes remembered values back to a master that restarted empty. It runs before the replay, which builds on it. */
export async function refill(node: Node, { topology, router, backlog, bases }: RefillParts): Promise<void> {
  const refillKey = async (key: Bytes): Promise<void> => {
    const slot = topology.slotOf(key);
    if (topology.owners[slot] !== node) return;
    const snapshot = backlog.hasKey(key) ? await baseOf(key, backlog) : toSnapshot(bases.remembered(key, slot));
    const commands = snapshot ? toCommands(snapshot) : [];
    if (commands.length > 0)
      await router.ask(node, Request.script(WRITE_IF_ABSENT, [key], [JSON.stringify(commands)], slot));
  };

  const keys = [...bases.keys()];
  for (let start = 0; start < keys.length; start += KEYS_PER_TURN) {
    await Promise.all(keys.slice(start, start + KEYS_PER_TURN).map(refillKey));
    await nextTurn();
  }
}
