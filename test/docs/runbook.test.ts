import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { useCli } from '../cli/run-cli.js';
import { killMaster, memoryLogger, newFolder, readyCluster, useCluster } from '../support/clients.js';

const cli = useCli();
const context = useCluster({ failover: false, nodeTimeout: 15_000 });

/** The lines of the runbook's shell blocks. */
function printedLines() {
  const [runbook] = /^## Runbook$[\s\S]*?^## /m.exec(readFileSync('docs/operations.md', 'utf8'));
  const blocks = [...runbook.matchAll(/```sh\n([^`]+)```/g)];
  return blocks.flatMap(([, block]) => block.trim().split(/\n */));
}

test("the runbook's commands run as printed while a master is dead", async () => {
  const { cluster } = context;
  const [variables, doctor, status, inspect, dryRun, discard, ...others] = printedLines();
  expect(variables).toMatch(/^MASTER=\S+ DIR=\S+$/);
  expect(others).toEqual([]);

  const [dir, logger] = [newFolder(), memoryLogger()];
  const app = await readyCluster(cluster, { fallback: { dir }, logger });
  await killMaster(cluster, app, 'cart:17');
  await Promise.all([app.set('cart:17', 'unwanted'), app.incr('{cart:17}:visits')]);
  const [, node] = /slots of (\S+) degraded/.exec(logger.lines.map(({ message }) => message).join('\n'));
  const run = (line) => cli.shell(`MASTER=${node} DIR=${dir}; ${line}`);

  const diagnosis = await run(doctor);
  expect(diagnosis).toMatchObject({ code: 1, out: expect.stringContaining(`${node} refused the connection`) });
  const [, port, failover] = /redis-cli -h \S+ -p (\d+) (CLUSTER FAILOVER FORCE)/.exec(diagnosis.out);
  expect((await run(status)).out).toContain('2 pending writes');

  await app.close();
  for (const line of [inspect, dryRun]) {
    expect(await run(line)).toMatchObject({ code: 0, out: expect.stringContaining('unwanted') });
  }
  expect(await run(discard)).toMatchObject({ code: 0 });

  const restarted = await readyCluster(cluster, { fallback: { dir } });
  const replica = cluster.nodes.find((each) => each.port === Number(port));
  await replica.call(...failover.split(' '));
  await restarted.whenSynced({ timeout: 30_000 });
  expect(await replica.call('MGET', 'cart:17', '{cart:17}:visits')).toEqual([null, '1']);
  expect((await run(status)).out).toContain('0 pending writes, 1 dead letter');
});
