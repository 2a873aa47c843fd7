import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { RedisBinary } from './runner.js';

/** The server that is named, or else the first on PATH. One that is named and does not run is an error. */
export async function findServer(named = process.env.REDIS_SERVER): Promise<RedisBinary | undefined> {
  for (const path of named ? [named] : ['redis-server', 'valkey-server']) {
    try {
      await promisify(execFile)(path, ['--version'], { timeout: 15_000 });
      return { path, env: process.env };
    } catch (cause) {
      if (!named) continue;
      const source = named === process.env.REDIS_SERVER ? 'REDIS_SERVER' : 'The server option';
      throw new Error(`${source} names ${JSON.stringify(named)}, which does not run: ${(cause as Error).message}`);
    }
  }
  return undefined;
}
