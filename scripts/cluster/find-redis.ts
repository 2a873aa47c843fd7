import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { findServer } from '../../src/testing/servers/find-server.js';
import type { RedisBinary } from '../../src/testing/servers/runner.js';
import { unpackDebianRedis } from './debian-packages.js';

const run = promisify(execFile);

let found: Promise<RedisBinary | 'docker'> | undefined;

/** Where servers come from. Searched once per process. */
export function findRedis(): Promise<RedisBinary | 'docker'> {
  found ??= search(process.env);
  return found;
}

async function search(env: NodeJS.ProcessEnv): Promise<RedisBinary | 'docker'> {
  if (env.REDIS_DOCKER === '1') {
    if (await dockerRuns()) return 'docker';
    throw new Error('REDIS_DOCKER is 1, but no Docker engine answers. Start Docker, or unset REDIS_DOCKER.');
  }
  const installed = await findServer();
  if (installed) return installed;
  let reason: string;
  try {
    return await unpackDebianRedis();
  } catch (error) {
    reason = (error as Error).message.trim();
  }
  if (await dockerRuns()) return 'docker';
  throw new Error(
    [
      'Found no Redis server to run. Do one of these:',
      '  - install Redis 6.2 or later, or Valkey (apt install redis-server, dnf install valkey, brew install redis)',
      '  - set REDIS_SERVER to the path of redis-server or valkey-server',
      '  - start a Docker engine with the compose plugin',
      `Unpacking the distribution's packages did not work: ${reason}`,
    ].join('\n'),
  );
}

function dockerRuns(): Promise<boolean> {
  return succeeds('docker', ['version', '--format', '{{.Server.Version}}']);
}

function succeeds(command: string, args: string[]): Promise<boolean> {
  return run(command, args, { timeout: 15_000 }).then(
    () => true,
    () => false,
  );
}
