import { mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startServer, waitFor } from '../../scripts/cluster/index.js';
import { startSentinels } from '../../scripts/cluster/sentinels.js';
import { pathOf } from '../../src/cli/go-files/entry-file.js';
import { hideSecrets, parseSeeds } from '../../src/cli/target/addresses.js';
import { readTlsOptions } from '../../src/cli/target/certificates.js';
import { slot } from '../../src/index.js';
import {
  A,
  killMaster,
  memoryLogger,
  newCluster,
  newFolder,
  newRedis,
  readyCluster,
  useCluster,
} from '../support/clients.js';
import { failureOf, proxied, proxyTo } from '../support/healthy.js';
import { useCli } from './run-cli.js';

const cli = useCli();

async function newServer(options) {
  const server = await startServer({ persistence: false, ...options });
  onTestFinished(() => server.stop());
  return server;
}

/** Leaves one INCR pending, in a folder whose name a shell would misread, and gives the command that `close()` prints. */
async function strand(open, options) {
  const logger = memoryLogger();
  const client = open({ ...options, logger, fallback: { dir: join(newFolder(), "it's $HOME"), name: 'my shop' } });
  await client.incr(A);
  await client.close();
  const printed = logger.lines.map(({ message }) => message).join('\n');
  expect(printed).not.toContain('secret');
  return /npx redis-cluster-fallback replay .*/.exec(printed)[0];
}

describe('addresses', () => {
  test.each(['REDISS://Host:7000', '"rediss://Host:7000"', " 'RediSS://Host:7000/'\r"])('%j means TLS', (text) => {
    expect(parseSeeds([text], 6379)).toMatchObject([{ host: 'Host', port: 7000, tls: true }]);
  });

  test.each([...'#/?%, '].flatMap((mark) => [`hun${mark}ter2`, `1234${mark}hunter2`]))(
    'the raw password %j gets a hint',
    async (password) => {
      for (const text of [`redis://app:${password}@host:6379`, `app:${password}@host:6379`]) {
        const { message } = await failureOf(Promise.resolve([text]).then((list) => parseSeeds(list, 6379)));
        expect(message).toContain('percent-encode');
        expect(message).not.toMatch(/ter2|1234/);
      }
    },
  );

  test.each(['redis://:hun ter2@h', '--node=u:hunter2@h:1', 'rediss://hunter2@h', '-ahunter2', 'h:1?password=hunter2'])(
    '%j is not repeated',
    (arg) => {
      expect(hideSecrets(`unknown '${arg}'`, ['status', arg])).not.toContain('ter2');
    },
  );

  test('a URL in the place of a command or a folder is not repeated either', async () => {
    const url = 'redis://app:hun//ter2@127.0.0.1:1';
    for (const args of [[url], ['status', '--json', '--dir', url]]) {
      const { code, out, err } = await cli(args);
      expect([code, out + err]).toEqual([2, expect.not.stringContaining('ter2')]);
    }
  });
});

test('a client certificate is presented, from files as editors save them', async () => {
  const server = await newServer({ tls: true });
  const [, file] = await server.call('CONFIG', 'GET', 'tls-cert-file');
  await server.call('CONFIG', 'SET', 'tls-auth-clients', 'yes');
  const [tlsCa, tlsCert, tlsKey] = ['ca.crt', 'server.crt', 'server.key'].map((name) => join(dirname(file), name));
  const doctor = ['doctor', '--dir', newFolder(), '--nodes', `localhost:${server.port}`, '--tls-ca', tlsCa];
  expect(await cli(doctor)).toMatchObject({ code: 2, err: expect.stringContaining('--tls-cert') });
  expect((await cli([...doctor, '--tls-cert', tlsCert, '--tls-key', tlsKey])).code).toBe(0);

  const both = join(newFolder(), 'both.pem');
  const text = [tlsKey, tlsCert].map((path) => readFileSync(path, 'utf8')).join('');
  writeFileSync(both, `\ufeff${text.replaceAll('\n', ' \r\n    ')}`, 'utf16le');
  expect(readTlsOptions({ tlsCert: both })).toEqual(readTlsOptions({ tlsCert, tlsKey }));
  expect(() => readTlsOptions({ tlsCert: tlsCa, tlsKey })).toThrow('must belong to the certificate');
  expect(() => readTlsOptions({ tlsCert })).toThrow('must be a PEM private key');
});

test('Sentinel: the printed replay runs as it is, and doctor checks the sentinels', async () => {
  const passwords = { password: 'data-secret', sentinelPassword: 'sentinel-secret' };
  const group = await startSentinels({ ...passwords, sentinels: 1, replicas: 0 });
  onTestFinished(() => group.stop());
  const env = { REDIS_PASSWORD: passwords.password, REDIS_SENTINEL_PASSWORD: passwords.sentinelPassword };
  const proxy = await proxyTo(group.sentinels[0]);
  proxy.refuse();
  const sentinels = [{ host: proxy.host, port: proxy.port }];
  const line = await strand((options) => newRedis({}, options), { ...passwords, name: group.name, sentinels });
  const nodes = ['--dir', newFolder(), '--nodes', `${group.sentinels[0].address},127.0.0.1:${proxy.port}`];
  const { findings } = await cli.json(['doctor', ...nodes, '--sentinel', group.name], env);
  expect(findings.slice(0, 2)).toMatchObject([
    { check: 'sentinels', level: 'warning', message: expect.stringContaining(`${proxy.port} refused`) },
    { check: 'reach', level: 'ok' },
  ]);
  await proxy.restore();
  expect(await cli.shell(line, env)).toMatchObject({ code: 0 });
  expect(await group.servers[0].call('GET', A)).toBe('1');

  const asServer = await cli(['doctor', ...nodes], { REDIS_PASSWORD: passwords.sentinelPassword });
  expect(asServer).toMatchObject({ code: 2, err: expect.stringContaining('is a sentinel. Add --sentinel') });
  const misnamed = await cli(['doctor', ...nodes, '--sentinel', 'mian'], env);
  expect(misnamed).toMatchObject({ code: 2, err: expect.stringContaining('no master named "mian". Check --sentinel') });
});

test('a Unix socket and a database: the printed replay runs as it is', async () => {
  const path = join(newFolder(), 'redis.sock');
  const line = await strand((options) => newRedis({}, options), { path, db: 3 });
  const server = await newServer({ config: { unixsocket: path } });
  expect(await cli.shell(line)).toMatchObject({ code: 0 });
  expect(await server.call('INFO', 'keyspace')).toContain('db3:');
});

test('import refuses a file over its limit unread, and goes on', async () => {
  const [server, dir] = [await newServer({}), newFolder()];
  const [, huge] = ['small', 'huge'].map((key) => {
    const path = join(dir, '0', pathOf(key));
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, JSON.stringify({ key, data: 'v', timestamp: 1 }));
    return path;
  });
  truncateSync(huge, 1024 ** 3);
  expect(await cli.json(['import', dir, '--nodes', server.address])).toMatchObject({
    code: 1,
    imported: 1,
    broken: [{ file: huge, reason: 'it holds 1.0 GiB, and --max-file-size is 16 MiB' }],
  });
});

describe('a cluster', () => {
  const context = useCluster({ failover: false, nodeTimeout: 15_000 });

  test('behind natMap: the printed replay runs as it is, and doctor goes through the map', async () => {
    const network = await proxied(context.cluster);
    const master = await context.cluster.masterOf(slot(A));
    network.proxyOf(master).refuse();
    const line = await strand((options) => newCluster(network, options), { natMap: network.natMap });
    const doctor = await cli.shell(line.replace(' replay ', ' doctor ').replace("--name 'my shop'", ''));
    expect(doctor.out).toContain(`${network.proxyOf(master).port} refused the connection`);
    await network.proxyOf(master).restore();
    expect(await cli.shell(line)).toMatchObject({ code: 0 });
    expect(await master.call('GET', A)).toBe('1');
  });

  test("doctor, given only a dead master, asks the journal's other nodes and names the replica to promote", async () => {
    const { cluster } = context;
    const dir = newFolder();
    const [heir] = await cluster.replicasOf(await cluster.masterOf(slot(A)));
    const app = await readyCluster(cluster, { fallback: { dir } });
    const master = await killMaster(cluster, app, A);
    await app.incr(A);
    const doctor = ['doctor', '--nodes', master.address, '--dir'];
    expect(await cli.json([...doctor, dir])).toMatchObject({
      code: 1,
      findings: expect.arrayContaining([
        expect.objectContaining({
          message: expect.stringMatching(`${master.address} refused the connection. Slots 0-\\d+ are degraded`),
          fix: expect.stringContaining(`redis-cli -h 127.0.0.1 -p ${heir.port} CLUSTER FAILOVER FORCE`),
        }),
      ]),
    });
    expect(await cli([...doctor, newFolder()])).toMatchObject({
      code: 3,
      out: expect.stringMatching(/no Redis listens there.*\n.*add another node/),
    });

    await cluster.failover(heir, 'force');
    await app.whenSynced({ timeout: 20_000 });
    await waitFor(async () => (await cli([...doctor, dir])).out.includes('a replica has taken over'));
  });
});
