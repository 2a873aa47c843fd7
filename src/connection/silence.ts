import type { Socket } from 'node:net';
import { now } from '../clock.js';

/** The bytes of the present write that the kernel has yet to take. Node's own idle timeout reads the same field. */
function unwrittenBytes(socket: Socket): number {
  return (socket as { _handle?: { writeQueueSize?: number } })._handle?.writeQueueSize ?? 0;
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
    this.#read = socket.bytesRead;
  }

  /** Call it when a wait begins. */
  restart(time = now()): void {
    this.#restartedAt = time;
    this.duration = 0;
    this.#read = this.#socket.bytesRead;
  }

  /** Call it on each beat. Returns the duration. */
  measure(elapsed: number): number {
    const read = this.#socket.bytesRead;
    const unwritten = unwrittenBytes(this.#socket);
    // The kernel takes writes for a frozen server too. Only once its buffer is full does taking more prove anything.
    const moved = read !== this.#read || (this.#unwritten > 0 && unwritten !== this.#unwritten);
    this.#read = read;
    this.#unwritten = unwritten;
    this.duration = moved ? 0 : Math.min(this.duration + elapsed, now() - this.#restartedAt);
    return this.duration;
  }
}
