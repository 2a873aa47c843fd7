// Checks the package as its users get it: packed or from git, outside this checkout, and bundled.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';
import { startCluster, temporaryFolder } from '../cluster/index.js';
import { surviveOutage } from './outage.js';
import { run, step } from './run.js';

const ROOT = join(__dirname, '../..');
const { version, devDependencies } = JSON.parse(fs.readFileSync(join(ROOT, 'package.json'), 'utf8'));
const OPTIONAL_PEERS = ['express-session', 'keyv', 'prom-client'];
/** ioredis and pino are CommonJS, and an ES module has no `require` of its own. */
const REQUIRE_BANNER = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

function tool(folder: string, name: string, ...args: string[]): Promise<string> {
  return run(folder, join(ROOT, 'node_modules/.bin', name), ...args);
}

/** A repository of the working tree, so that what is not yet committed is checked too. */
async function snapshot(folder: string): Promise<void> {
  const files = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of files.split('\0').filter((name) => name && fs.existsSync(join(ROOT, name)))) {
    fs.cpSync(join(ROOT, file), join(folder, file));
  }
  const settings = ['user.name=check', 'user.email=check@example.invalid', 'commit.gpgsign=false'];
  await run(folder, 'git', 'init');
  await run(folder, 'git', 'add', '--all');
  await run(folder, 'git', ...settings.flatMap((setting) => ['-c', setting]), 'commit', '--message', 'Snapshot');
}

async function pack(source: string): Promise<string> {
  fs.symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  await run(source, 'npm', 'pack');
  return join(source, `redis-cluster-fallback-${version}.tgz`);
}

async function install(folder: string, specifier: string, others: string[]): Promise<void> {
  fs.cpSync(join(__dirname, 'app'), folder, { recursive: true });
  fs.writeFileSync(join(folder, 'package.json'), '{ "name": "app", "private": true }');
  const ranges = others.map((name) => (name in devDependencies ? `${name}@${devDependencies[name]}` : name));
  await run(folder, 'npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', specifier, ...ranges);
  assert.equal((await run(folder, 'node_modules/.bin/redis-cluster-fallback', '--version')).trim(), version);
}

/** The same program as an ES module and as CommonJS, with the package's declarations checked too. */
async function compileEntries(folder: string): Promise<void> {
  fs.copyFileSync(join(folder, 'entries.mts'), join(folder, 'entries.cts'));
  await tool(folder, 'tsc', '--strict', '--module', 'node16', '--target', 'es2022', 'entries.mts', 'entries.cts');
}

async function bundle(app: string, outfile: string, format: 'cjs' | 'esm'): Promise<string> {
  const banner = { js: format === 'esm' ? REQUIRE_BANNER : '' };
  const { warnings } = await build({
    entryPoints: [app],
    outfile,
    format,
    banner,
    bundle: true,
    platform: 'node',
    minify: true,
  });
  assert.deepEqual(warnings, []);
  return outfile;
}

async function checkPacked(work: string, source: string): Promise<string[]> {
  const folder = join(work, 'packed');
  const tarball = await step('npm pack', () => pack(source));
  await step('publint', () => tool(work, 'publint', 'run', tarball, '--strict'));
  await step('arethetypeswrong', () => tool(work, 'attw', tarball, '--no-definitely-typed'));
  const others = [...OPTIONAL_PEERS, '@types/node', '@types/express-session'];
  await step('install from the tarball', () => install(folder, tarball, others));
  await step('types, for import and require', () => compileEntries(folder));
  const app = join(folder, 'outage.mjs');
  const bundles = await step('bundle with esbuild', () =>
    Promise.all([bundle(app, join(work, 'cjs/app.cjs'), 'cjs'), bundle(app, join(work, 'esm/app.mjs'), 'esm')]),
  );
  return [app, ...bundles];
}

async function checkFromGit(work: string, source: string): Promise<string[]> {
  const folder = join(work, 'from-git');
  await step('install from a git URL, beside ioredis 5', () =>
    install(folder, `git+${pathToFileURL(source)}`, ['ioredis@5']),
  );
  for (const peer of OPTIONAL_PEERS)
    assert.ok(!fs.existsSync(join(folder, 'node_modules', peer)), `${peer} was installed`);
  return [join(folder, 'outage.mjs')];
}

async function checkDependencies(): Promise<void> {
  const knip = ['--config', join(__dirname, 'knip.json'), '--include', 'dependencies,unlisted', '--no-config-hints'];
  await tool(ROOT, 'knip', ...knip);
  await tool(ROOT, 'knip', ...knip, '--production');
  const lock = fs.readFileSync(join(ROOT, 'package-lock.json'), 'utf8');
  assert.ok(
    !lock.includes('"resolved"'),
    'package-lock.json names a registry. Install with --omit-lockfile-registry-resolved.',
  );
}

async function main(): Promise<void> {
  const work = temporaryFolder('package');
  const source = join(work, 'source');
  await step('no unused or unlisted dependency', checkDependencies);
  await snapshot(source);
  const programs = (await Promise.all([checkPacked(work, source), checkFromGit(work, source)])).flat();
  const cluster = await startCluster({ replicas: 0, nodeTimeout: 15_000 });
  try {
    const nodes = JSON.stringify(cluster.startupNodes);
    await step('every entry point, by import and require', async () => {
      for (const file of ['entries.mjs', 'entries.cjs']) await run(join(work, 'packed'), process.execPath, file, nodes);
    });
    await step('an outage, in both installs and both bundles', () => surviveOutage(cluster, programs));
  } finally {
    await cluster.stop();
  }
}

main().catch((error) => {
  console.error(error.message);
  process.exit(1);
});
