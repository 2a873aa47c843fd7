import { execFile, spawn } from 'node:child_process';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { killOnExit, temporaryFolder } from './reaper.js';

export interface RedisBinary {
  readonly path: string;
  readonly env: NodeJS.ProcessEnv;
}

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
  /** The first number of the server's version. */
  readonly major: number;
  start(port: number, config: string, flags: string[]): Promise<ServerProcess>;
  removeData(port: number): Promise<void>;
  close(): Promise<void>;
}

const LOG_TAIL = 4000;

export async function majorOf({ path, env }: RedisBinary): Promise<number> {
  const { stdout } = await promisify(execFile)(path, ['--version'], { env });
  return Number(/v=(\d+)/.exec(stdout)?.[1]);
}

/** Runs servers as children of this process. */
export async function nativeRunner(binary: RedisBinary): Promise<Runner> {
  const major = await majorOf(binary);
  const root = temporaryFolder('servers');
  return {
    major,
    async start(port, config, flags) {
      const folder = join(root, String(port));
      await mkdir(folder, { recursive: true });
      const configFile = join(folder, 'redis.conf');
      await writeFile(configFile, `${config}\ndir ${JSON.stringify(folder)}\n`);
      const child = spawn(binary.path, [configFile, ...flags], { env: binary.env, stdio: ['ignore', 'pipe', 'pipe'] });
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
