import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { claimPorts } from '../../src/testing/servers/ports.js';
import { killOnExit, temporaryFolder } from '../../src/testing/servers/reaper.js';
import type { RedisBinary } from '../../src/testing/servers/runner.js';
import { waitFor } from '../../src/testing/servers/wait-for.js';
import { unpackDebianTwemproxy } from './debian-packages.js';
import type { Endpoint } from './proxy.js';

const HOST = '127.0.0.1';

export interface Twemproxy extends Endpoint {
  stop(): Promise<void>;
}

async function findTwemproxy(): Promise<RedisBinary> {
  try {
    await promisify(execFile)('nutcracker', ['--version']);
    return { path: 'nutcracker', env: process.env };
  } catch {
    return unpackDebianTwemproxy().catch((cause: Error) => {
      throw new Error(`Found no twemproxy. Put nutcracker on PATH. Unpacking it did not work: ${cause.message}`);
    });
  }
}

async function listens(port: number): Promise<boolean> {
  const socket = connect(port, HOST);
  const [result] = await Promise.allSettled([once(socket, 'connect')]);
  socket.destroy();
  return result.status === 'fulfilled';
}

/** Starts a twemproxy on loopback that spreads keys over the servers. */
export async function startTwemproxy(servers: Endpoint[]): Promise<Twemproxy> {
  const { path, env } = await findTwemproxy();
  const claim = await claimPorts(2, HOST);
  const [port, statsPort] = claim.ports as [number, number];
  const folder = temporaryFolder('twemproxy');
  const file = join(folder, 'nutcracker.yml');
  const pool = [`listen: ${HOST}:${port}`, 'redis: true', 'distribution: modula', 'hash: fnv1a_64', 'servers:'];
  const backends = servers.map((server, index) => `  - ${server.host}:${server.port}:1 server${index}`);
  await writeFile(file, `pool:\n${[...pool, ...backends].map((line) => `  ${line}\n`).join('')}`);

  // Debian's build would otherwise write to /var/log and /run.
  const files = ['-c', file, '-o', join(folder, 'log'), '-p', join(folder, 'pid')];
  const child = spawn(path, [...files, '-a', HOST, '-s', `${statsPort}`], { env, stdio: 'ignore' });
  const exited = once(child, 'exit');
  killOnExit(child);
  await waitFor(() => listens(port), { message: 'twemproxy to listen' });
  return {
    host: HOST,
    port,
    async stop() {
      child.kill('SIGKILL');
      await exited;
      claim.release();
    },
  };
}
