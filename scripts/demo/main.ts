import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster, HASH_SLOTS } from '../../src/index.js';
import { type LocalCluster, startCluster, temporaryFolder } from '../cluster/index.js';
import { Display, formatCount } from './display.js';
import { Traffic } from './traffic.js';

/** Runs traffic through the death and the return of one master. */
async function playOutage(cluster: LocalCluster): Promise<Traffic> {
  const redis = new Cluster(cluster.startupNodes, { fallback: { dir: temporaryFolder('journal') }, logger: false });
  await redis.ready();
  const master = await cluster.masterOf(HASH_SLOTS / 2);
  const traffic = new Traffic(redis);
  const display = new Display(redis, traffic.counts);

  // Slots change state in several groups. The story tells of the first, and the bar shows the rest.
  redis.once('degraded', ({ node }) => display.say(`The slots of ${node} are degraded, and served locally.`));
  redis.once('resyncing', () => display.say('The master serves again. Each slot replays its own writes.'));
  try {
    display.say('Traffic is running: SET, GET, INCR and DEL on all three masters.');
    await sleep(2500);
    display.say(`Killing the master ${master.address} with SIGKILL.`);
    await master.kill();
    await sleep(4000);
    if (redis.stats().pending.writes === 0) traffic.problems.push('no write was taken locally during the outage');
    display.say('Restarting it. Redis waits two seconds before it serves.');
    await master.restart();
    await redis.whenSynced({ timeout: 12_000 });
    display.say(`Every slot is healthy, after ${formatCount(redis.stats().counters.replayed)} replayed writes.`);
    await sleep(1500);
  } finally {
    await traffic.stop();
    display.close();
    await redis.close();
  }
  return traffic;
}

async function main(): Promise<void> {
  console.log('Starting a Redis Cluster of three masters, with no replica to take over.');
  const cluster = await startCluster({ replicas: 0 });
  try {
    const traffic = await playOutage(cluster);
    const { acknowledged, inDoubt } = traffic.counts;
    const { keys, mismatches } = await traffic.verify(cluster.connect({ enableAutoPipelining: true }));
    console.log(`\nRead ${formatCount(keys)} keys back through a plain ioredis client.`);
    if (inDoubt > 0) console.log(`INCR calls in flight at the kill, rejected with OUTCOME_UNKNOWN: ${inDoubt}.`);

    const problems = [...mismatches, ...traffic.problems];
    if (problems.length === 0) {
      console.log(`OK: all ${formatCount(acknowledged)} acknowledged writes reached Redis, none lost or doubled.`);
      return;
    }
    console.error(`FAILED. Problems: ${formatCount(problems.length)}\n  ${problems.slice(0, 10).join('\n  ')}`);
    process.exitCode = 1;
  } finally {
    await cluster.stop();
  }
}

main().catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
