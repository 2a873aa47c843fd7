import { spawn } from 'node:child_process';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { RedisBinary } from './find-redis.js';
import { killOnExit, temporaryFolder } from './reaper.js';

export type Signal = 'SIGKILL' | 'SIGSTOP' | 'SIGCONT';

/** Everything a server saves apart from its cluster identity. */
export const DATA_FILES = ['appendonlydir', 'appendonly.aof', 'dump.rdb'];

export interface ServerProcess {
  /** Undefined when the process is in a container. */
  readonly pid: number | undefined;
  /** Resolves with the end of the server's log when the process is gone. */
  readonly exited: Promise<string>;
  signal(signal: Signal): Promise<void>;
}

/** Runs servers, each in a folder of its own that lasts until `close()`. */
export interface Runner {
  start(port: number, config: string): Promise<ServerProcess>;
  removeData(port: number): Promise<void>;
  close(): Promise<void>;
}

const LOG_TAIL = 4000;

/** Runs servers as children of this process. */
export function nativeRunner(binary: RedisBinary): Runner {
  const root = temporaryFolder('servers');
  return {
    async start(port, config) {
      const folder = join(root, String(port));
      await mkdir(folder, { recursive: true });
      const configFile = join(folder, 'redis.conf');
      await writeFile(configFile, `${config}\ndir ${JSON.stringify(folder)}\n`);
      const child = spawn(binary.path, [configFile], { env: binary.env, stdio: ['ignore', 'pipe', 'pipe'] });
      killOnExit(child);
      let log = '';
      const record = (chunk: Buffer) => {
        log = (log + chunk).slice(-LOG_TAIL);
      };
      child.stdout.on('data', record);
      child.stderr.on('data', record);
      return {
        pid: child.pid,
        // 'close' also waits for a forked child of the server, which could otherwise write into the next run's files.
        exited: new Promise((resolve) => {
          child.once('close', () => resolve(log));
          child.on('error', (error) => resolve(error.message));
        }),
        async signal(signal) {
          child.kill(signal);
        },
      };
    },
    async removeData(port) {
      for (const name of DATA_FILES) await rm(join(root, String(port), name), { recursive: true, force: true });
    },
    close: () => rm(root, { recursive: true, force: true, maxRetries: 3 }),
  };
}
