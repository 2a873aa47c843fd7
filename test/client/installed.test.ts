// The built package in apps of its own. `npm test` builds it first.
import { execFile } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import ts from 'typescript';
import { expect, it } from 'vitest';
import { findRedis } from '../../scripts/cluster/find-redis.js';
import { newFolder, useCluster, useServer } from '../support/clients.js';
import { MASTERS_ONLY } from '../support/healthy.js';

const ROOT = join(__dirname, '../..');
const standalone = useServer({ persistence: false });
const clustered = useCluster({ ...MASTERS_ONLY, masters: 2 });

/** `ioredis` names the installed copy that the app gets, if any. */
function install(ioredis) {
  const app = newFolder();
  const modules = join(app, 'node_modules');
  cpSync(join(__dirname, 'apps'), app, { recursive: true });
  for (const name of ['dist', 'package.json']) {
    cpSync(join(ROOT, name), join(modules, 'redis-cluster-fallback', name), { recursive: true });
  }
  const link = (name, as = name) => symlinkSync(join(ROOT, 'node_modules', name), join(modules, as));
  for (const name of ['@ioredis', '@opentelemetry', '@types', 'pino']) link(name);
  if (ioredis) link(ioredis, 'ioredis');
  return app;
}

async function node(app, ...args) {
  const server = await findRedis();
  const ports = { PORT: standalone.server.port, CLUSTER_PORT: clustered.cluster.nodes[0].port };
  const env = {
    ...ports,
    DIR: join(app, 'journal'),
    SERVER: server.path,
    PATH: process.env.PATH,
    LD_LIBRARY_PATH: server.env.LD_LIBRARY_PATH,
  };
  return promisify(execFile)(process.execPath, args, { cwd: app, env, timeout: 55_000 });
}

it.each(['ioredis', 'ioredis-5'])(
  'beside %s, require and import give the class and all its exports',
  async (ioredis) => {
    const { stdout } = await node(
      install(ioredis),
      '--eval',
      `const [Redis, theirs] = [require('redis-cluster-fallback'), require('ioredis')];
    Promise.all([import('redis-cluster-fallback'), import('ioredis')]).then(async ([ours, theirModule]) => {
      const differing = (a, b, names) => names.filter((name) => a[name] !== b[name]).sort();
      const redis = new Redis(Number(process.env.PORT), { fallback: false });
      console.log(JSON.stringify({
        required: differing(Redis, theirs, Object.keys(theirs)),
        imported: Object.keys(theirModule).filter((name) => name in theirs && name !== 'Promise' && !(name in ours)),
        // Node 24 adds this name to every CommonJS module that is imported.
        mixed: differing(Redis, ours, Object.keys(ours).filter((name) => name !== 'module.exports')),
        own: [Redis.Redis === Redis, ours.default === Redis, typeof Redis.Cluster.prototype.health, ours.HASH_SLOTS],
        error: await redis.call('nope').catch((error) => error instanceof Redis.ReplyError),
      }));
      await redis.close();
    });`,
    );
    expect(JSON.parse(stdout)).toEqual({
      required: ['Cluster', 'Redis', 'default'],
      imported: [],
      mixed: [],
      own: [true, true, 'function', 16384],
      error: true,
    });
  },
);

it.each(['4.28.5', '5.3.2', '7.0.0'])('ioredis %s gets a clear error at load', async (version) => {
  const app = install();
  mkdirSync(join(app, 'node_modules/ioredis'));
  writeFileSync(join(app, 'node_modules/ioredis/package.json'), JSON.stringify({ version }));
  await expect(node(app, '--eval', "require('redis-cluster-fallback')")).rejects.toThrow(
    `needs ioredis 5.4 or a later 5, or 6, but ${version} is installed`,
  );
});

it('its types compile beside ioredis 5.4', { timeout: 180_000 }, () => {
  const app = install('ioredis-5.4');
  const usage = readFileSync(join(__dirname, 'typed-usage.ts'), 'utf8').replace(/^.*(resp3|ioredis 6).*\n/gm, '');
  const file = join(app, 'usage.ts');
  writeFileSync(
    file,
    usage.replaceAll('../../src/index.js', 'redis-cluster-fallback').replace("'vitest'", "'expect-type'"),
  );
  symlinkSync(join(ROOT, 'node_modules/expect-type'), join(app, 'node_modules/expect-type'));
  const options = {
    strict: true,
    module: ts.ModuleKind.Node16,
    target: ts.ScriptTarget.ES2022,
    lib: ['lib.es2022.d.ts'],
  };
  const program = ts.createProgram([file], {
    ...options,
    types: ['node'],
    typeRoots: [join(app, 'node_modules/@types')],
  });
  const ours = program.getSourceFiles().filter(({ fileName }) => fileName.startsWith(app));
  const problems = ours.flatMap((source) => program.getSemanticDiagnostics(source));
  expect(ours.length).toBeGreaterThan(10);
  expect(
    problems.map(({ file, messageText }) => `${file.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`),
  ).toEqual([]);
});

it('serves an outage under Jest, whatever its timers', async () => {
  const config = {
    testRegex: 'fake-timers.cjs',
    transform: {},
    fakeTimers: { enableGlobally: true },
    testTimeout: 15_000,
  };
  const jest = [join(ROOT, 'node_modules/jest/bin/jest.js'), '--runInBand', '--no-cache', '--no-watchman'];
  const { stderr } = await node(install('ioredis'), ...jest, '--config', JSON.stringify(config));
  expect(stderr).toMatch(/Tests: +4 passed, 4 total/);
});

it('OpenTelemetry records the spans that it records of ioredis, healthy or degraded', async () => {
  const results = JSON.parse((await node(install('ioredis'), 'traced.cjs')).stdout);
  expect(results).toHaveLength(2);
  for (const { ioredis, healthy, degraded, localCalls } of results) {
    expect(ioredis.map(({ name }) => name)).toEqual(['set', 'incr', 'get', 'multi', 'del', 'exec']);
    expect(healthy).toEqual(ioredis);
    expect(degraded).toEqual(ioredis);
    expect(localCalls).toBeGreaterThanOrEqual(4);
  }
});
