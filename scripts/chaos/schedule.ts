import { setTimeout as sleep } from 'node:timers/promises';
import { NETWORK_FAULTS, PROCESS_FAULTS } from './app-faults.js';
import { CLUSTER_FAULTS } from './cluster-faults.js';
import { Random } from './random.js';
import type { Stage } from './stage.js';

/**
 * Injects faults for so many seconds, and resolves when the last has ended. The cluster, the app processes and each
 * app's network have a track of their own. The seed fixes each track's faults; how the tracks overlap is up to timing.
 */
export async function injectFaults(stage: Stage, seed: number, seconds: number): Promise<void> {
  let end = performance.now() + seconds * 1000;

  async function track<Fault>(
    name: string,
    faults: Fault[],
    longestRest: number,
    inject: (fault: Fault, random: Random) => Promise<void>,
  ): Promise<void> {
    const random = new Random(seed, name);
    try {
      for (const fault of random.deal(faults)) {
        await sleep(random.between(100, longestRest));
        if (performance.now() >= end) return;
        await inject(fault, random);
      }
    } catch (error) {
      end = 0;
      throw error;
    }
  }

  const results = await Promise.allSettled([
    track('cluster', CLUSTER_FAULTS, 600, async (fault, random) => {
      await fault(stage, random);
      await stage.cluster.whenStable();
      stage.note('the cluster is stable');
    }),
    track('processes', PROCESS_FAULTS, 1500, (fault, random) => fault(stage, random, random.pick(stage.apps))),
    ...stage.apps.map((app) => track(app.name, NETWORK_FAULTS, 4500, (fault, random) => fault(stage, random, app))),
  ]);
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
