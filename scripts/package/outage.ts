import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { killOnExit, type LocalCluster, waitFor } from '../cluster/index.js';

const WRITES = 200;
/** The hash tag `b` is in this slot. */
const SLOT = 3300;

/** Takes each app through one outage, and checks its writes through a connection that owes the package nothing. */
export async function surviveOutage(cluster: LocalCluster, programs: string[]): Promise<void> {
  const apps = programs.map((program, index) => {
    const key = `{b}:${index}`;
    const argument = JSON.stringify({ nodes: cluster.startupNodes, key, writes: WRITES });
    const child = fork(program, [argument], { cwd: dirname(program), execArgv: [] });
    killOnExit(child);
    const said: unknown[] = [];
    child.on('message', (message) => said.push(message));
    return { program, key, child, said };
  });
  const untilAll = async (what: string, isThere: (app: (typeof apps)[number]) => boolean): Promise<void> => {
    const failed = () => apps.find(({ child }) => child.exitCode || child.signalCode);
    await waitFor(() => failed() || apps.every(isThere), { timeout: 60_000, message: `every app to ${what}` });
    assert.ok(!failed(), `${failed()?.program} failed before it could ${what}`);
  };

  const master = await cluster.masterOf(SLOT);
  await untilAll('start', ({ said }) => said.includes('ready'));
  await master.kill();
  await untilAll('write in the outage', ({ said }) => said.includes('written'));
  await master.restart();
  await untilAll('resync and exit', ({ child }) => child.exitCode === 0);
  for (const { program, key } of apps) {
    assert.equal(await master.call('GET', key), `${WRITES}`, `The count of ${program} is wrong`);
    assert.match(readFileSync(join(dirname(program), 'redis.log'), 'utf8'), /degraded.*recovered/s);
  }
}
