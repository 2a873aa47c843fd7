import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Registry } from 'prom-client';
import { expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { registerMetrics } from '../../../src/adapters/prometheus.js';
import { lifecycleOf } from '../../../src/client/calls/commands.js';
import { useCli } from '../../cli/run-cli.js';
import { A, memoryLogger, newFolder, newRedis, untilState, useCluster, useServer } from '../../support/clients.js';
import { MASTERS_ONLY, patient, patientCluster, proxied, proxyTo } from '../../support/healthy.js';

const password = 'the-password';
const clustered = useCluster({ ...MASTERS_ONLY, masters: 2 });
const standalone = useServer({ persistence: false, password });
const cli = useCli();
const HEALTHY = { status: 'healthy', reasons: [] };

const connect = (options = {}, target = standalone.server) => newRedis(target, patient({ password, ...options }));

async function scrape(client) {
  const registry = new Registry();
  registerMetrics(client, registry);
  return (await registry.metrics()).match(/(?<=redis_fallback_health\{.*status=")\w+(?="\} 1)/g);
}

it.each([
  [{}, 'degraded', 'degraded'],
  [false, 'failing', 'unreachable, and fallback is false'],
])('with fallback %j, an outage makes it %s until it ends', async (fallback, status, state) => {
  const network = await proxied(clustered.cluster);
  const client = await patientCluster(network, { natMap: network.natMap, fallback });
  const proxy = network.proxyOf(clustered.cluster.nodes[0]);
  expect([client.health(), await scrape(client)]).toEqual([HEALTHY, ['healthy']]);
  proxy.refuse();
  await untilState(client, A, 'degraded');
  expect(client.health()).toEqual({ status, reasons: [`8192 slots of 127.0.0.1:${proxy.port}: ${state}.`] });
  expect(await scrape(client)).toEqual([status]);
  await proxy.restore();
  await client.whenSynced();
  expect(client.health()).toEqual(HEALTHY);
});

it('a folder that cannot be used is failing while Redis is well', async () => {
  const dir = join(newFolder(), 'a-file');
  writeFileSync(dir, '');
  const client = connect({ fallback: { dir } });
  expect(await client.set('k', 1)).toBe('OK');
  expect(client.health()).toEqual({ status: 'failing', reasons: [expect.stringContaining(dir)] });
  expect([client.stats().health, await scrape(client)]).toEqual(['failing', ['failing']]);
});

it('a wrong password is failing until it is mended', async () => {
  const client = connect({ password: 'mistyped' });
  await expect(client.ready()).rejects.toThrow('WRONGPASS');
  expect(client.health()).toEqual({
    status: 'failing',
    reasons: [expect.stringMatching(/^(?!.*mistyped).*WRONGPASS/)],
  });
  client.options.password = password;
  await waitFor(() => client.health().status === 'healthy');
});

it('a problem in any database in use is failing for as long as it stands, and so is a closed client', async () => {
  const client = connect();
  await client.select(1);
  const { problems } = lifecycleOf(client).dispatchers[0].topology;
  problems.raise('test', new Error('No way out.'));
  expect(client.health()).toEqual({ status: 'failing', reasons: ['No way out.'] });
  problems.clear('test');
  expect(client.health()).toEqual(HEALTHY);
  await client.close();
  expect(client.health()).toEqual({ status: 'failing', reasons: ['The client is closed.'] });
});

it('close() says what is pending and where, with a command that replays it', async () => {
  const [proxy, logger, dir] = [await proxyTo(standalone.server), memoryLogger(), join(newFolder(), "it's here")];
  const client = connect({ db: 2, logger, fallback: { dir } }, proxy);
  await client.ready();
  proxy.refuse();
  await untilState(client, 'k', 'degraded');
  await Promise.all([client.incr('k'), client.incr('k')]);
  await client.close();
  const [{ message }, ...others] = logger.lines.filter(({ event }) => event === 'pending');
  expect([message, others]).toEqual([expect.stringMatching(/2 writes .*it's here.*REDIS_PASSWORD/), []]);
  expect(message).not.toContain(password);

  await proxy.restore();
  const line = message.split('npx redis-cluster-fallback ')[1];
  const { stdout } = await promisify(execFile)('sh', ['-c', `printf '%s\\n' ${line}`]);
  expect(await cli(stdout.trimEnd().split('\n'), { REDIS_PASSWORD: password })).toMatchObject({ code: 0, err: '' });
  const reader = connect({ db: 2, logger });
  expect(await reader.get('k')).toBe('2');
  await reader.close();
  expect(logger.lines.filter(({ event }) => event === 'pending')).toHaveLength(1);
});
