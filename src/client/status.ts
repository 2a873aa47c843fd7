import { nextTick, setImmediate } from '../time/timers.js';

type Name = 'connecting' | 'connect' | 'ready' | 'reconnecting' | 'close' | 'end';

/** Sets the client's `status`, and emits each change as ioredis does. */
export class Status {
  readonly #client: { status: string };
  readonly #emit: (event: Name) => void;
  #reconnecting = false;

  constructor(client: { status: string }, emit: (event: Name) => void) {
    this.#client = client;
    this.#emit = emit;
  }

  /** The events follow on the next tick, so that whoever caused them can still listen. */
  set(...names: Name[]): void {
    for (const name of names) {
      this.#client.status = name;
      nextTick(this.#emit, name);
    }
  }

  /** Listeners hear at once: before `connect()` resolves, and while `status` is what the event says. */
  becomeReady(): void {
    if (this.#reconnecting) return;
    this.#client.status = 'connect';
    this.#emit('connect');
    // A listener may have closed the client.
    if (this.#client.status !== 'connect') return;
    this.#client.status = 'ready';
    this.#emit('ready');
  }

  /** The events of a connection that is replaced on purpose. Calls wait for the new one by themselves. */
  reconnect(review: () => void): void {
    if (this.#client.status !== 'ready' && this.#client.status !== 'connecting') return;
    this.#reconnecting = true;
    this.set('close', 'reconnecting');
    setImmediate(() => {
      this.#reconnecting = false;
      if (this.#client.status === 'reconnecting') this.set('connecting');
      nextTick(review);
    });
  }
}
