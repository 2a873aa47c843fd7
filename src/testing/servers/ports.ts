import { randomInt } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';

const BUS_OFFSET = 10_000;
// Client ports and bus ports come from ranges that do not overlap, so claiming the one claims the other.
const LOWEST = 10_000;
const HIGHEST = LOWEST + BUS_OFFSET;
const ATTEMPTS = 200;

export interface PortClaim {
  /** Consecutive ports, each with a free cluster bus port. */
  readonly ports: number[];
  release(): void;
}

/**
 * Claims ports until `release()` or the end of this process. The claim is a UDP socket on the same number: other
 * launchers see it even while the server is dead, and it does not get in the way of the server's TCP socket.
 */
export async function claimPorts(count: number, host: string): Promise<PortClaim> {
  const [low, high] = await ephemeralRange();
  const isEphemeral = (port: number) => port >= low && port <= high;
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const first = randomInt(LOWEST, HIGHEST - count);
    const ports = Array.from({ length: count }, (_, index) => first + index);
    const needed = ports.flatMap((port) => [port, port + BUS_OFFSET]);
    // An outgoing connection may take an ephemeral port while its server is down. Use one only as a last resort.
    if (attempt < ATTEMPTS / 2 && needed.some(isEphemeral)) continue;

    const locks: Socket[] = [];
    const release = () => {
      for (const lock of locks.splice(0)) lock.close();
    };
    try {
      for (const port of ports) {
        const lock = createSocket('udp4').unref();
        locks.push(lock);
        await once(lock.bind({ port, address: '127.0.0.1', exclusive: true }), 'listening');
      }
      for (const port of needed) {
        const server = createServer((socket) => socket.destroy());
        await once(server.listen({ port, host, exclusive: true }), 'listening');
        await once(server.close(), 'close');
      }
      return { ports, release };
    } catch (error) {
      release();
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    }
  }
  throw new Error(`Found no ${count} consecutive free ports between ${LOWEST} and ${HIGHEST} on ${host}.`);
}

async function ephemeralRange(): Promise<[number, number]> {
  const text = await readFile('/proc/sys/net/ipv4/ip_local_port_range', 'utf8').catch(() => '49152 65535');
  const [low, high] = text.trim().split(/\s+/);
  return [Number(low), Number(high)];
}
