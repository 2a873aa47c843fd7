import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, readFile, rename, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import type { RedisBinary } from '../../src/testing/servers/runner.js';

const run = promisify(execFile);
const APT_TIMEOUT = 100_000;

interface Program {
  /** Names its folder in the cache. */
  readonly name: string;
  /** The last one holds the program, and so depends on its libraries. */
  readonly packages: string[];
  readonly path: string;
}

export function unpackDebianRedis(): Promise<RedisBinary> {
  return unpack({ name: 'redis', packages: ['redis-server', 'redis-tools'], path: 'usr/bin/redis-server' });
}

export function unpackDebianTwemproxy(): Promise<RedisBinary> {
  return unpack({ name: 'twemproxy', packages: ['nutcracker'], path: 'usr/sbin/nutcracker' });
}

/** Unpacks the distribution's packages into a cache folder. It installs nothing and needs no privileges. */
async function unpack(program: Program): Promise<RedisBinary> {
  const release = await readFile('/etc/os-release', 'utf8').catch(() => '');
  if (!/^ID(_LIKE)?=.*(debian|ubuntu)/m.test(release)) throw new Error('this system is not Debian or Ubuntu.');

  const codename = /^VERSION_CODENAME="?(\w+)/m.exec(release)?.[1] ?? 'rolling';
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'redis-cluster-fallback');
  const target = join(cache, `${program.name}-${codename}-${process.arch}`);
  if (existsSync(target)) return binaryIn(target, program);

  await mkdir(cache, { recursive: true });
  const staging = await mkdtemp(join(cache, 'unpacking-'));
  try {
    await download(program, staging, []).catch(async () =>
      download(program, staging, await updatePrivateLists(staging)),
    );
    const root = join(staging, 'root');
    for (const file of await readdir(staging)) {
      if (file.endsWith('.deb')) await run('dpkg', ['-x', join(staging, file), root]);
    }
    const { path, env } = await binaryIn(root, program);
    await run(path, ['--version'], { env });
    // The rename publishes a complete, working folder or nothing. If another process won, its copy is as good.
    await rename(root, target).catch((error: unknown) => {
      if (!existsSync(target)) throw error;
    });
    return await binaryIn(target, program);
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

async function download({ packages }: Program, folder: string, aptOptions: string[]): Promise<void> {
  const { stdout } = await run('apt-cache', [...aptOptions, 'depends', ...packages.slice(-1)], {
    env: { ...process.env, LC_ALL: 'C' },
  });
  // The libraries differ between releases. The C library, OpenSSL and systemd's are those of the system.
  const libraries = stdout.match(/(?<=Depends: )lib(jemalloc|lzf|atomic|lua|hiredis|yaml)\S*/g) ?? [];
  await run('apt-get', [...aptOptions, 'download', ...packages, ...libraries], {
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

async function binaryIn(root: string, { path }: Program): Promise<RedisBinary> {
  const libraries = join(root, 'usr', 'lib');
  const folders = (await readdir(libraries).catch(() => [])).map((name) => join(libraries, name));
  const searchPath = [...folders, process.env.LD_LIBRARY_PATH].filter(Boolean).join(delimiter);
  return { path: join(root, path), env: { ...process.env, LD_LIBRARY_PATH: searchPath } };
}
