import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalNode } from '../cluster/index.js';
import type { Random } from './random.js';
import type { Stage } from './stage.js';
import { SLOTS } from './workload.js';

// These run one at a time, each on a stable cluster. No slot migrates to or from a shard that is failing over: Redis
// does not replicate a migration's state, and would lose keys for reasons that say nothing about a client.

type Fault = (stage: Stage, random: Random) => Promise<void>;

/** Some end before a replica is promoted, some after, and some just as it is. */
function outageLength(random: Random): number {
  return random.between(200, 3200);
}

async function killFor(stage: Stage, master: LocalNode, meanwhile: () => Promise<unknown>): Promise<void> {
  await master.kill();
  await meanwhile();
  stage.note(`restarting ${master.address}`);
  await master.restart();
}

async function chooseMove({ cluster }: Stage, random: Random) {
  const slot = random.pick(SLOTS);
  const source = await cluster.masterOf(slot);
  const others = (await cluster.masters()).filter((master) => master !== source);
  const [target, bystander] = (random.between(0, 1) ? others : others.reverse()) as [LocalNode, LocalNode];
  return { slot, source, target, bystander };
}

/** Leaves the slot's keys split between the two masters for a while. */
async function migrate(stage: Stage, random: Random, slot: number, target: LocalNode): Promise<void> {
  const from = Date.now();
  const migration = await stage.cluster.beginMigration(slot, target);
  const keys = await migration.source.call<string[]>('CLUSTER', 'GETKEYSINSLOT', slot, 100_000);
  const parity = random.between(0, 1);
  await migration.moveKeys(keys.filter((_, index) => index % 2 === parity));
  await sleep(random.between(0, 400));
  await migration.finish();
  stage.migrations.push({ slot, from, to: Date.now() });
  stage.note(`slot ${slot} is on ${target.address} after ${Date.now() - from} ms`);
  // The next fault must not take the moved keys down with their master.
  await Promise.all([migration.source, target].map((node) => node.call('WAIT', 1, 10_000)));
}

/** Gives an app a backlog for the master, and resolves when it is part replayed, unless other faults prevent that. */
async function provokeReplay({ apps }: Stage, random: Random, master: LocalNode): Promise<string> {
  const { network, supervisor } = random.pick(apps);
  await network.cut([master], 'refuse', () => sleep(random.between(600, 1500)));
  return (await supervisor.untilNotice('replaying', 600)) ? 'in a replay' : 'after an outage';
}

function failover(kind: string, modes: ('force' | 'takeover' | undefined)[]): Fault {
  return async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    const replica = random.pick(await stage.cluster.replicasOf(master));
    const mode = random.pick(modes);
    stage.record(kind, `${master.address} to ${replica.address}${mode ? ` by ${mode}` : ''}`);
    await stage.cluster.failover(replica, mode);
  };
}

export const CLUSTER_FAULTS: Fault[] = [
  async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    stage.record('master killed', master.address);
    await killFor(stage, master, () => sleep(outageLength(random)));
  },

  async (stage, random) => {
    const masters = await stage.cluster.masters();
    const spared = random.pick(masters);
    const victims = masters.filter((master) => master !== spared);
    stage.record('two masters killed', victims.map(({ address }) => address).join(' and '));
    const outages = victims.map((master) => ({ master, length: outageLength(random) }));
    await Promise.all(outages.map(({ master, length }) => killFor(stage, master, () => sleep(length))));
  },

  async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    stage.record('master frozen', master.address);
    const from = Date.now();
    await master.freeze();
    await sleep(outageLength(random) + 500);
    stage.note(`thawing ${master.address}`);
    await master.thaw();
    stage.freezes.push({ from, to: Date.now() });
  },

  async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    stage.record('master flapping', master.address);
    for (let flaps = random.between(2, 3); flaps > 0; flaps--) {
      await killFor(stage, master, () => sleep(random.between(20, 300)));
      // A restarted master refuses service for two seconds. The longer stays let a replay begin.
      if (flaps > 1) await sleep(random.pick([100, 2100, 2300]) + random.between(0, 200));
    }
  },

  failover('failover', [undefined]),
  failover('forced failover', ['force', 'takeover']),

  async (stage, random) => {
    const { slot, source, target, bystander } = await chooseMove(stage, random);
    const move = `slot ${slot} from ${source.address} to ${target.address}`;
    if (random.between(0, 2) === 0) {
      stage.record('migration in an outage', `${move}, with ${bystander.address} killed`);
      await killFor(stage, bystander, () => migrate(stage, random, slot, target));
      return;
    }
    const { name, network } = random.pick(stage.apps);
    const unreachable = random.pick([source, target]);
    const how = random.pick(['refuse', 'blackhole'] as const);
    await network.cut([unreachable], how, async () => {
      stage.record('migration in an outage', `${move}, with ${name} cut off from ${unreachable.address} (${how})`);
      await sleep(random.between(100, 1300));
      await migrate(stage, random, slot, target);
      await sleep(random.between(0, 500));
    });
  },

  async (stage, random) => {
    const { slot, source, target } = await chooseMove(stage, random);
    const moment = await provokeReplay(stage, random, source);
    stage.record(`migration ${moment}`, `slot ${slot} from ${source.address} to ${target.address}`);
    await migrate(stage, random, slot, target);
  },

  async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    const replica = random.pick(await stage.cluster.replicasOf(master));
    const moment = await provokeReplay(stage, random, master);
    stage.record(`takeover ${moment}`, `${master.address} to ${replica.address}`);
    await stage.cluster.failover(replica, 'takeover');
  },

  async (stage, random) => {
    const master = random.pick(await stage.cluster.masters());
    const moment = await provokeReplay(stage, random, master);
    stage.record(`master killed ${moment}`, master.address);
    await killFor(stage, master, () => sleep(outageLength(random)));
  },
];
