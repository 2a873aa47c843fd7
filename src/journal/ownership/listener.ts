import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import { join } from 'node:path';
import { wallClock } from '../../time/clock.js';
import { exists, FILE_MODE, hasCode, isMissing, withFile } from '../disk.js';
import { idOf, type Owner, randomId } from '../format/layout.js';

/** Socket addresses hold 104 bytes on macOS and 108 on Linux, and a longer one is cut short without an error. */
const MAX_ADDRESS_BYTES = 100;

// Closing a listener unlinks the address that it was bound to. With the id in the name, an address that has come
// to lead to another folder cannot name another owner's socket.
function socketName(id: string): string {
  return `${id}.sock`;
}

async function withAddress<Result>(
  folder: string,
  id: string,
  use: (address: string) => Promise<Result>,
): Promise<Result> {
  if (process.platform === 'win32') return use(`\\\\.\\pipe\\redis-cluster-fallback-${id}`);
  const name = socketName(id);
  const fits = (parent: string) => Buffer.byteLength(join(parent, name)) <= MAX_ADDRESS_BYTES;
  if (fits(folder)) return use(join(folder, name));
  if (process.platform === 'linux' && (await exists('/proc/self/fd'))) {
    return withFile(folder, 'r', (fd) => use(`/proc/self/fd/${fd}/${name}`));
  }
  const linkName = `rcf-${randomId()}`;
  const link = join(fits(join(os.tmpdir(), linkName)) ? os.tmpdir() : '/tmp', linkName);
  await fs.promises.symlink(folder, link).catch((cause) => {
    // Wrapped, so that a missing temporary folder is not mistaken for a missing socket.
    throw new Error(`No short path to ${folder} could be made`, { cause });
  });
  try {
    return await use(join(link, name));
  } finally {
    await fs.promises.unlink(link).catch(() => {});
  }
}

/** Shows that this process owns the folder, until the returned function is called or the process ends. */
export async function listenAsOwner(folder: string, id: string): Promise<() => Promise<void>> {
  const server = net.createServer((socket) => socket.destroy()).unref();
  const stop = () => new Promise<void>((resolve) => server.close(() => resolve()));
  try {
    await withAddress(folder, id, (path) => {
      return new Promise<void>((resolve, reject) => {
        // The handler stays: a later failure to accept does not end the listening, and must not end the process.
        server.on('error', reject);
        // Without `exclusive`, a node:cluster primary would hold the socket on its worker's behalf.
        server.listen({ path, exclusive: true }, resolve);
      });
    });
    if (process.platform !== 'win32') await fs.promises.chmod(join(folder, socketName(id)), FILE_MODE);
  } catch (error) {
    await stop();
    throw error;
  }
  return stop;
}

/** A listener removes its socket only from where it was bound, and the folder has been renamed since. */
export async function removeSocket(folder: string, id: string): Promise<void> {
  await fs.promises.unlink(join(folder, socketName(id))).catch(() => {});
}

export async function hasSocket(folder: string, id: string): Promise<boolean> {
  return process.platform === 'win32' || exists(join(folder, socketName(id)));
}

function connect(path: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const socket = net.connect({ path }).on('error', reject);
    socket.on('connect', () => {
      socket.destroy();
      resolve();
    });
  });
}

/** macOS and the BSDs also refuse when a paused owner's queue is full, so there a refusal needs a second sign. */
function mayBePaused(owner: Owner | undefined): boolean {
  if (process.platform === 'linux' || process.platform === 'win32' || owner?.host !== os.hostname()) return false;
  if (owner.pid === process.pid || owner.startedAt < wallClock() - os.uptime() * 1000) return false;
  try {
    return process.kill(owner.pid, 0);
  } catch {
    return false;
  }
}

/** Rejects when it cannot tell. The kernel answers for the owner, so a paused one counts as alive. */
export async function isOwnerAlive(folder: string, owner?: Owner): Promise<boolean> {
  try {
    await withAddress(folder, idOf(folder), connect);
    return true;
  } catch (error) {
    if (hasCode(error, 'EAGAIN', 'EBUSY', 'ECONNRESET')) return true;
    if (hasCode(error, 'ECONNREFUSED')) return mayBePaused(owner);
    if (isMissing(error) || hasCode(error, 'ENOTSOCK')) return false;
    throw error;
  }
}
