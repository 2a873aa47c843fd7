import { connect, type Socket } from 'node:net';

export type Mode = 'pass' | 'drop-replies' | 'blackhole';

/** How well the network carries bytes. Times are in ms. */
export interface Quality {
  bytesPerSecond: number;
  latency: number;
  /** By `performance.now()`. */
  stalledUntil: number;
}

/** A throttled wire sends this many ms' worth of bytes at a time. */
const SLICE = 10;
/** What a throttled wire holds, beside the bytes that its latency keeps under way, before it stops reading. */
const BUFFER_BYTES = 64 * 1024;

/** One direction of a tunnel. It delivers bytes, and then the news that the sender has closed, in order. */
class Wire {
  readonly #from: Socket;
  readonly #to: () => Socket | undefined;
  readonly #quality: Quality;
  #queue: { item: Buffer | (() => void); dueAt: number }[] = [];
  #queuedBytes = 0;
  #freeAt = 0;
  #held = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(from: Socket, to: () => Socket | undefined, quality: Quality) {
    this.#from = from;
    this.#to = to;
    this.#quality = quality;
  }

  carry(item: Buffer | (() => void)): void {
    this.#queue.push({ item, dueAt: performance.now() + this.#quality.latency });
    if (typeof item !== 'function') this.#queuedBytes += item.length;
    this.#move();
  }

  hold(held: boolean): void {
    this.#held = held;
    this.#move();
  }

  clear(): void {
    this.#queue = [];
    this.#queuedBytes = 0;
    this.#move();
  }

  #move(): void {
    const { bytesPerSecond, latency, stalledUntil } = this.#quality;
    clearTimeout(this.#timer);
    for (let next = this.#queue[0]; next && !this.#held; next = this.#queue[0]) {
      const time = performance.now();
      const wait = Math.max(next.dueAt, stalledUntil, this.#freeAt) - time;
      if (wait > 0) {
        this.#timer = setTimeout(() => this.#move(), wait);
        break;
      }
      if (typeof next.item === 'function') {
        this.#queue.shift();
        next.item();
        continue;
      }
      const slice = next.item.subarray(0, Math.ceil((bytesPerSecond * SLICE) / 1000));
      next.item = next.item.subarray(slice.length);
      if (next.item.length === 0) this.#queue.shift();
      this.#queuedBytes -= slice.length;
      this.#freeAt = Math.max(this.#freeAt, time - SLICE) + (slice.length * 1000) / bytesPerSecond;
      const to = this.#to();
      if (to?.writable) to.write(slice);
    }
    if (this.#queuedBytes > BUFFER_BYTES + (bytesPerSecond * latency) / 1000) this.#from.pause();
    else this.#from.resume();
  }
}

/** One client's connection and its counterpart to the target. */
export class Tunnel {
  readonly #client: Socket;
  readonly #target: { host: string; port: number };
  readonly #quality: Quality;
  readonly #onClose: () => void;
  readonly #requests: Wire;
  #replies: Wire | undefined;
  #upstream: Socket | undefined;
  #mode: Mode = 'blackhole';
  #dropped = false;

  constructor(client: Socket, target: { host: string; port: number }, quality: Quality, onClose: () => void) {
    this.#client = client;
    this.#target = target;
    this.#quality = quality;
    this.#onClose = onClose;
    this.#requests = new Wire(client, () => this.#upstream, quality);
    client.on('data', (chunk) => this.#dropped || this.#requests.carry(chunk));
    // An error is followed by 'close'. Even a reset client's earlier bytes must arrive, so the target gets a plain end.
    client.on('error', () => {});
    client.on('close', () => this.#dropped || this.#requests.carry(() => this.#upstream?.end()));
  }

  setMode(mode: Mode): void {
    this.#mode = mode;
    if (mode !== 'blackhole') this.#upstream ??= this.#connect();
    this.#requests.hold(mode === 'blackhole');
    this.#replies?.hold(mode === 'blackhole');
  }

  /** From now on nothing passes, and neither side is told. */
  drop(): void {
    this.#dropped = true;
    this.#requests.clear();
    this.#replies?.clear();
  }

  reset(): void {
    this.drop();
    if (!this.#client.destroyed) {
      if (this.#client.writableEnded) this.#client.destroy();
      else this.#client.resetAndDestroy();
    }
    this.#upstream?.destroy();
    this.#onClose();
  }

  #connect(): Socket {
    const upstream = connect({ host: this.#target.host, port: this.#target.port, noDelay: true });
    const replies = new Wire(upstream, () => this.#client, this.#quality);
    this.#replies = replies;
    upstream.on('data', (chunk) => this.#dropped || this.#mode === 'drop-replies' || replies.carry(chunk));
    upstream.on('error', () => {});
    upstream.on('close', () => {
      if (this.#dropped) return;
      replies.carry(() => {
        this.#client.destroySoon();
        this.#onClose();
      });
    });
    return upstream;
  }
}
