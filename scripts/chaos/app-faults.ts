import { setTimeout as sleep } from 'node:timers/promises';
import type { Random } from './random.js';
import type { App, Cut, Stage } from './stage.js';

type Fault = (stage: Stage, random: Random, app: App) => Promise<void>;

/** One shard's master, a whole shard, or every node. The roles are those of the moment. */
async function chooseNodes({ cluster }: Stage, random: Random) {
  const master = random.pick(await cluster.masters());
  return random.pick([[master], [master], [master, ...(await cluster.replicasOf(master))], cluster.nodes]);
}

function cut(kind: string, how: Cut, least: number, most: number): Fault {
  return async (stage, random, { name, network }) => {
    const nodes = await chooseNodes(stage, random);
    const length = random.between(least, most);
    await network.cut(nodes, how, () => {
      stage.record(kind, `${name} and ${nodes.map(({ address }) => address).join(', ')} for ${length} ms`);
      return sleep(length);
    });
  };
}

export const NETWORK_FAULTS: Fault[] = [
  cut('client refused', 'refuse', 100, 2000),
  cut('client cut off in silence', 'blackhole', 600, 2500),
  cut('replies dropped', 'drop-replies', 20, 1600),
  cut('connections reset', 'refuse', 0, 0),
  cut('link slow', 'slow', 800, 3000),
  cut('link stalling', 'stall', 800, 3000),
  // Several apps go through one outage, and come back in any order.
  async (stage, random) => {
    const nodes = await chooseNodes(stage, random);
    stage.record('all apps refused', nodes.map(({ address }) => address).join(', '));
    const lengths = stage.apps.map(() => random.between(800, 3000));
    await Promise.all(stage.apps.map(({ network }, app) => network.cut(nodes, 'refuse', () => sleep(lengths[app]))));
  },
];

/** After the longest pause, a sibling has usually adopted the journal. */
async function restart(stage: Stage, random: Random, { name, supervisor }: App): Promise<void> {
  await sleep(random.pick([0, 0, 300, 3500]));
  await supervisor.start();
  stage.note(`${name} started`);
}

export const PROCESS_FAULTS: Fault[] = [
  async (stage, random, app) => {
    stage.record('app killed', app.name);
    await app.supervisor.kill();
    await restart(stage, random, app);
  },

  async (stage, random, app) => {
    const how = random.pick(['refuse', 'blackhole'] as const);
    await app.network.cut(await chooseNodes(stage, random), how, async () => {
      await sleep(random.between(1100, 1800));
      stage.record('app killed in an outage', `${app.name} (${how})`);
      await app.supervisor.kill();
      await restart(stage, random, app);
      await sleep(random.between(0, 1200));
    });
  },

  // The dead app's last writes arrive only after a sibling has had time to adopt its journal and replay it.
  async (stage, random, app) => {
    await app.network.cut(stage.cluster.nodes, 'blackhole', async () => {
      // One timeout for the master and one for its replica pass before a write in doubt is journaled.
      await sleep(random.between(2400, 3000));
      stage.record('app killed with writes on the way', app.name);
      await app.supervisor.kill();
      await sleep(4500);
    });
    await restart(stage, random, app);
  },

  async (stage, random, app) => {
    await app.network.cut(stage.cluster.nodes, 'refuse', () => sleep(random.between(800, 1500)));
    const replaying = await app.supervisor.untilNotice('replaying', 1500);
    stage.record(replaying ? 'app killed mid-replay' : 'app killed', app.name);
    await app.supervisor.kill();
    await restart(stage, random, app);
  },

  async (stage, random, app) => {
    await app.network.cut(await chooseNodes(stage, random), 'refuse', async () => {
      await sleep(random.between(200, 800));
      await app.supervisor.kill();
    });
    await app.supervisor.start();
    await sleep(random.between(0, 150));
    stage.record('app killed as it restarts', app.name);
    await app.supervisor.kill();
    await restart(stage, random, app);
  },

  // The old process closes with writes pending, after the new one has begun to overwrite and delete their keys.
  async (stage, random, app) => {
    await app.network.cut(await chooseNodes(stage, random), 'refuse', async () => {
      await sleep(random.between(200, 800));
      stage.record('overlapping deploy in an outage', app.name);
      await app.supervisor.deploy(() => sleep(random.between(0, 600)));
      await sleep(random.between(200, 1500));
    });
  },

  async (stage, random, { name, supervisor }) => {
    const length = random.between(500, 3500);
    stage.record('app paused', `${name} for ${length} ms`);
    supervisor.signal('SIGSTOP');
    await sleep(length);
    supervisor.signal('SIGCONT');
  },
];
