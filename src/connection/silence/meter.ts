import type { Socket } from 'node:net';
import { now } from '../../time/clock.js';

/** Node's own side of a socket. */
interface SocketHandle {
  readonly bytesRead?: number;
  /** The bytes of the present write that the kernel has yet to take. Node's own idle timeout reads the same field. */
  readonly writeQueueSize?: number;
  /** What carries a TLS socket, which itself shows nothing until a whole record has passed. */
  readonly _parent?: SocketHandle;
}

function wireOf(socket: Socket): SocketHandle {
  const handle = (socket as { _handle?: SocketHandle })._handle;
  return handle?._parent?.bytesRead === undefined ? (handle ?? socket) : handle._parent;
}

/** Measures how long nothing has moved on a socket, in either direction. A reply that is only late is no silence. */
export class Silence {
  /** In ms. */
  duration = 0;
  readonly #socket: Socket;
  #read: number;
  #unwritten = 0;
  #restartedAt = 0;

  constructor(socket: Socket) {
    this.#socket = socket;
    this.#read = this.#bytesRead;
  }

  get #bytesRead(): number {
    return wireOf(this.#socket).bytesRead ?? this.#socket.bytesRead;
  }

  /** The other end has said something, TLS aside. */
  get everHeard(): boolean {
    return this.#socket.bytesRead > 0;
  }

  /** Call it when a wait begins. */
  restart(time = now()): void {
    this.#restartedAt = time;
    this.duration = 0;
    this.#read = this.#bytesRead;
  }

  /** Call it on each beat. Returns the duration. */
  measure(elapsed: number): number {
    const read = this.#bytesRead;
    const unwritten = wireOf(this.#socket).writeQueueSize ?? 0;
    // The kernel takes writes for a frozen server too. Only once its buffer is full does taking more prove anything.
    const moved = read !== this.#read || (this.#unwritten > 0 && unwritten !== this.#unwritten);
    this.#read = read;
    this.#unwritten = unwritten;
    this.duration = moved ? 0 : Math.min(this.duration + elapsed, now() - this.#restartedAt);
    return this.duration;
  }
}
