import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

// The least a cluster client can do: route, batch, parse, and settle one promise per call. It knows no redirects,
// timeouts or hash tags, and only Latin-1 text. It marks the limit that Node.js and Redis set.

const SLOTS = 16_384;
/** Writing before the tick ends lets Redis work on one batch while the next is being built. */
const BATCH = 64;
const INCOMPLETE = Symbol('incomplete');

const CRC_TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1;
  return crc;
});

export function slotOf(key: string): number {
  let crc = 0;
  for (let index = 0; index < key.length; index++) {
    crc = ((crc << 8) ^ (CRC_TABLE[((crc >> 8) ^ key.charCodeAt(index)) & 0xff] ?? 0)) & 0xffff;
  }
  return crc % SLOTS;
}

interface Waiter {
  resolve(reply: unknown): void;
  reject(error: Error): void;
  next: Waiter | undefined;
}

class Connection {
  readonly socket: Socket;
  #output = '';
  #batched = 0;
  #flushScheduled = false;
  #first: Waiter | undefined;
  #last: Waiter | undefined;
  #input = Buffer.allocUnsafe(1 << 20);
  #offset = 0;
  #end = 0;

  constructor(host: string, port: number) {
    const onread = { buffer: () => this.#freeSpace(), callback: (length: number) => this.#receive(length) };
    this.socket = connect({ host, port, noDelay: true, onread });
    this.socket.on('error', (error) => this.#failAll(error));
    this.socket.on('close', () => this.#failAll(new Error('The connection closed.')));
  }

  send(args: string[]): Promise<unknown> {
    let text = `*${args.length}\r\n`;
    for (const argument of args) text += `$${argument.length}\r\n${argument}\r\n`;
    this.#output += text;
    if (++this.#batched === BATCH) this.#flush();
    else if (!this.#flushScheduled) {
      this.#flushScheduled = true;
      process.nextTick(this.#endTick);
    }
    return new Promise((resolve, reject) => {
      const waiter = { resolve, reject, next: undefined };
      if (this.#first && this.#last) this.#last.next = waiter;
      else this.#first = waiter;
      this.#last = waiter;
    });
  }

  readonly #endTick = () => {
    this.#flushScheduled = false;
    if (this.#batched > 0) this.#flush();
  };

  #flush(): void {
    this.socket.write(this.#output, 'latin1');
    this.#output = '';
    this.#batched = 0;
  }

  /** Moves an incomplete reply to the front, and offers the space after it for the next read. */
  #freeSpace(): Buffer {
    const kept = this.#end - this.#offset;
    const input = kept > this.#input.length / 2 ? Buffer.allocUnsafe(this.#input.length * 2) : this.#input;
    if (kept > 0) this.#input.copy(input, 0, this.#offset, this.#end);
    this.#input = input;
    this.#offset = 0;
    this.#end = kept;
    return kept === 0 ? input : input.subarray(kept);
  }

  #receive(length: number): boolean {
    this.#end += length;
    for (let waiter = this.#first; waiter; waiter = this.#first) {
      const start = this.#offset;
      const reply = this.#parse();
      if (reply === INCOMPLETE) {
        this.#offset = start;
        break;
      }
      this.#first = waiter.next;
      if (reply instanceof Error) waiter.reject(reply);
      else waiter.resolve(reply);
    }
    return true;
  }

  #parse(): unknown {
    const input = this.#input;
    const start = this.#offset + 1;
    let lineEnd = start;
    while (lineEnd < this.#end && input[lineEnd] !== 13) lineEnd++;
    if (lineEnd + 2 > this.#end) return INCOMPLETE;
    this.#offset = lineEnd + 2;

    const type = String.fromCharCode(input[start - 1] ?? 0);
    if (type === '+') return input.toString('latin1', start, lineEnd);
    if (type === '-') return new Error(input.toString('latin1', start, lineEnd));
    const negative = input[start] === 45;
    let number = 0;
    for (let index = negative ? start + 1 : start; index < lineEnd; index++) {
      number = number * 10 + (input[index] ?? 0) - 48;
    }
    if (type === ':') return negative ? -number : number;
    if (negative) return null;
    if (type === '$') {
      this.#offset += number + 2;
      return this.#offset > this.#end ? INCOMPLETE : input.toString('latin1', lineEnd + 2, lineEnd + 2 + number);
    }
    const items: unknown[] = [];
    while (items.length < number) {
      const item = this.#parse();
      if (item === INCOMPLETE) return INCOMPLETE;
      items.push(item);
    }
    return items;
  }

  #failAll(error: Error): void {
    for (; this.#first; this.#first = this.#first.next) this.#first.reject(error);
  }
}

export interface BareCluster {
  /** The key is the second argument. */
  send(args: [command: string, key: string, ...rest: string[]]): Promise<unknown>;
  close(): void;
}

export async function connectBareCluster(nodes: { host: string; port: number }[]): Promise<BareCluster> {
  const connections = new Map(nodes.map(({ host, port }) => [port, new Connection(host, port)]));
  const all = [...connections.values()];
  await Promise.all(all.map(({ socket }) => once(socket, 'connect')));
  const owners = new Array<Connection | undefined>(SLOTS).fill(undefined);
  const ranges = (await all[0]?.send(['CLUSTER', 'SLOTS'])) as [number, number, [string, number]][];
  for (const [first, last, [, port]] of ranges) owners.fill(connections.get(port), first, last + 1);
  return {
    send: (args) => owners[slotOf(args[1])]?.send(args) ?? Promise.reject(new Error('The slot has no master.')),
    close() {
      for (const { socket } of all) socket.destroy();
    },
  };
}
