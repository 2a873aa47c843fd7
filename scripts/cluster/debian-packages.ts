import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, readFile, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import type { RedisBinary } from '../../src/testing/servers/runner.js';

const run = promisify(execFile);
const APT_TIMEOUT = 100_000;

/** Unpacks the distribution's Redis into a cache folder. It installs nothing and needs no privileges. */
export async function unpackDebianRedis(): Promise<RedisBinary> {
  const release = await readFile('/etc/os-release', 'utf8').catch(() => '');
  if (!/^ID(_LIKE)?=.*(debian|ubuntu)/m.test(release)) throw new Error('this system is not Debian or Ubuntu.');

  const codename = /^VERSION_CODENAME="?(\w+)/m.exec(release)?.[1] ?? 'rolling';
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'redis-cluster-fallback');
  const target = join(cache, `redis-${codename}-${process.arch}`);
  if (existsSync(target)) return binaryIn(target);

  await mkdir(cache, { recursive: true });
  const staging = await mkdtemp(join(cache, 'unpacking-'));
  try {
    await download(staging, []).catch(async () => download(staging, await updatePrivateLists(staging)));
    const root = join(staging, 'root');
    for (const file of await readdir(staging)) {
      if (file.endsWith('.deb')) await run('dpkg', ['-x', join(staging, file), root]);
    }
    const { path, env } = await binaryIn(root);
    await run(path, ['--version'], { env });
    // The rename publishes a complete, working folder or nothing. If another process won, its copy is as good.
    await rename(root, target).catch((error: unknown) => {
      if (!existsSync(target)) throw error;
    });
    return await binaryIn(target);
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

async function download(folder: string, aptOptions: string[]): Promise<void> {
  const { stdout } = await run('apt-cache', [...aptOptions, 'depends', 'redis-tools'], {
    env: { ...process.env, LC_ALL: 'C' },
  });
  // The libraries differ between releases. The C library, OpenSSL and systemd's are those of the system.
  const libraries = stdout.match(/(?<=Depends: )lib(jemalloc|lzf|atomic|lua|hiredis)\S*/g) ?? [];
  await run('apt-get', [...aptOptions, 'download', 'redis-server', 'redis-tools', ...libraries], {
    cwd: folder,
    timeout: APT_TIMEOUT,
  });
}

/** The system's lists may be missing or stale, and only root may update them. */
async function updatePrivateLists(folder: string): Promise<string[]> {
  const lists = join(folder, 'lists');
  const cache = join(folder, 'cache');
  await mkdir(join(lists, 'partial'), { recursive: true });
  await mkdir(join(cache, 'archives', 'partial'), { recursive: true });
  const aptOptions = ['-o', `Dir::State::Lists=${lists}`, '-o', `Dir::Cache=${cache}`];
  await run('apt-get', [...aptOptions, 'update'], { timeout: APT_TIMEOUT });
  return aptOptions;
}

async function binaryIn(root: string): Promise<RedisBinary> {
  const libraries = join(root, 'usr', 'lib');
  const folders = (await readdir(libraries).catch(() => [])).map((name) => join(libraries, name));
  const searchPath = [...folders, process.env.LD_LIBRARY_PATH].filter(Boolean).join(delimiter);
  return { path: join(root, 'usr', 'bin', 'redis-server'), env: { ...process.env, LD_LIBRARY_PATH: searchPath } };
}
