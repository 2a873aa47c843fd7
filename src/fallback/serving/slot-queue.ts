import type { Request } from '../../commands/request.js';
import { CallLine } from './call-line.js';
import { WaitingRoom } from './waiting-room.js';

/** The heap that an empty queue takes. */
export const QUEUE_BYTES = 500;

/** The requests of one slot that is not healthy. They run strictly in turn, but for those in the waiting room. */
export class SlotQueue {
  readonly requests = new CallLine(QUEUE_BYTES);
  /** Made when first needed: it is larger than all the rest, and every slot may have a queue at once. */
  waiting: WaitingRoom | undefined;
  /** What is held in the waiting room goes back to the head of the queue, as soon as that is free. */
  recalled = false;
  /** The first request's keys are being loaded. */
  loading = false;
  /** Reads under way to a replica. A write waits for them, lest one fail and be run after it. */
  forwarded = 0;
  unacknowledged = 0;
  /** Requests that must run here even though the slot has no backlog. */
  stranded = 0;
  /** How many more writes may be journaled before the replay has caught up further. */
  allowance = Number.POSITIVE_INFINITY;
  postponed = false;
  /** When a command that needs Redis first waited for this resync, or 0. */
  waitingSince = 0;

  get busy(): boolean {
    return this.requests.length + this.forwarded > 0 || this.waiting?.holdsAny === true;
  }

  get length(): number {
    return this.requests.length + (this.waiting?.size ?? 0);
  }

  openRoom(): WaitingRoom {
    this.waiting ??= new WaitingRoom();
    return this.waiting;
  }

  /** A new line would be no different. */
  get spent(): boolean {
    const calls = this.length + this.forwarded + this.unacknowledged;
    return calls === 0 && this.allowance === Number.POSITIVE_INFINITY && this.waitingSince === 0;
  }

  /** The request whose turn it is. */
  next(): Request | undefined {
    if (this.recalled) for (const request of this.waiting?.takeHeld().reverse() ?? []) this.requests.unshift(request);
    this.recalled = false;
    return this.requests.peek();
  }

  drain(): Request[] {
    return [...(this.waiting?.takeAll() ?? []), ...this.requests.drain()];
  }
}
