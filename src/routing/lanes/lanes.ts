import type { Request, Retries } from '../../commands/request.js';
import { now } from '../../time/clock.js';
import { setImmediate, setTimeout } from '../../time/timers.js';
import { Lane, type LinkFacts } from './lane.js';

export interface Sender {
  /** Names the way that the request would take now. `undefined` is the shared link to the slot's master. */
  via(request: Request): unknown;
  /** The link that the request would take now, if it is open. */
  linkOf(request: Request): LinkFacts | undefined;
  dispatch(request: Request): void;
  route(request: Request): void;
}

export function retriesOf(request: Request): Retries {
  request.retries ??= { attempts: 0, heldAt: 0 };
  return request.retries;
}

/** Decides when each request may leave, so that those with a key in common take effect in call order. */
export class Lanes {
  /** By slot: requests that have left and are not answered yet. */
  readonly inFlight: Uint32Array;
  readonly writesInFlight: Uint32Array;
  readonly #lanes: (Lane | undefined)[];
  readonly #sender: Sender;
  /** Mostly there is no lane at all, and then no call need miss the processor's cache to find that out. */
  #count = 0;

  constructor(slotCount: number, sender: Sender) {
    this.inFlight = new Uint32Array(slotCount);
    this.writesInFlight = new Uint32Array(slotCount);
    this.#lanes = new Array<Lane | undefined>(slotCount).fill(undefined);
    this.#sender = sender;
  }

  get idle(): boolean {
    return this.#count === 0 && this.inFlight.every((count) => count === 0);
  }

  get(slot: number): Lane | undefined {
    return this.#count === 0 ? undefined : this.#lanes[slot];
  }

  open(slot: number): Lane {
    if (this.#lanes[slot] === undefined) {
      this.#lanes[slot] = new Lane();
      this.#count++;
    }
    return this.#lanes[slot];
  }

  /** Queues a new request behind the others of its slot. */
  enter(request: Request): void {
    this.open(request.slot).held.push(request);
    this.pump(request.slot);
  }

  /** As `enter`, but nothing leaves the lane before `ready` resolves. By then the request may have another slot. */
  enterWhen(ready: Promise<void>, request: Request): void {
    const { slot } = request;
    const lane = this.open(slot);
    lane.held.push(request);
    lane.waits++;
    void ready.then(() => {
      lane.waits--;
      this.pump(slot);
    });
  }

  /** Puts back a request that has to be sent again. The caller pumps the slot. */
  bounce(request: Request, delay = 0): void {
    retriesOf(request).heldAt ||= now();
    this.open(request.slot).bounce(request, delay);
  }

  /** The slot has a new owner: what is on its way to the old one must come back before anything goes to the new. */
  holdBack(slot: number): void {
    if (this.inFlight[slot] !== 0) this.open(slot).draining = true;
  }

  noteSent(request: Request): void {
    (this.inFlight[request.slot] as number)++;
    if (request.write) (this.writesInFlight[request.slot] as number)++;
  }

  noteAnswered(request: Request): void {
    (this.inFlight[request.slot] as number)--;
    if (request.write) (this.writesInFlight[request.slot] as number)--;
    this.get(request.slot)?.noteAnswered(request);
  }

  /** Sends what may now leave. */
  pump(slot: number): void {
    const lane = this.get(slot);
    if (lane === undefined || lane.pumping) return;
    lane.pumping = true;
    const emptied = this.#empty(slot, lane);
    lane.pumping = false;
    const plain = lane.via === undefined && !lane.hasLeaders;
    if (!emptied || !(plain || this.inFlight[slot] === 0) || this.#lanes[slot] !== lane) return;
    if (lane.scripts?.mixed) this.#linger(slot, lane);
    else this.#close(slot);
  }

  /** What it has learned of its scripts holds for the calls that their replies set off. */
  #linger(slot: number, lane: Lane): void {
    if (lane.lingering) return;
    lane.lingering = true;
    setImmediate(() => {
      lane.lingering = false;
      if (lane.scripts?.inFlight || lane.held.length > 0) return;
      lane.scripts = undefined;
      this.pump(slot);
    });
  }

  #close(slot: number): void {
    this.#lanes[slot] = undefined;
    this.#count--;
  }

  #empty(slot: number, lane: Lane): boolean {
    while (lane.timer === undefined && lane.waits === 0) {
      const busy = this.inFlight[slot] !== 0;
      if (lane.draining) {
        if (busy) return false;
        lane.reopen();
        if (lane.delay > 0) this.#pause(slot, lane);
        continue;
      }
      const request = lane.held.peek();
      if (request === undefined) return true;
      if (request.slot !== slot) {
        this.#sender.route(lane.held.shift() as Request);
        continue;
      }
      const via = this.#sender.via(request);
      const waits = (busy && via !== lane.via) || !lane.admit(request, this.#sender.linkOf(request));
      if (waits && !request.settled) return false;
      lane.held.shift();
      if (request.settled) continue;
      lane.via = via;
      this.#sender.dispatch(request);
    }
    return false;
  }

  #pause(slot: number, lane: Lane): void {
    lane.timer = setTimeout(() => {
      lane.timer = undefined;
      this.pump(slot);
    }, lane.delay);
    lane.delay = 0;
  }

  /** Empties every lane, and returns what they held. */
  drain(): Request[] {
    const requests = this.#lanes.flatMap((lane) => lane?.drain() ?? []);
    this.#lanes.fill(undefined);
    this.#count = 0;
    return requests;
  }
}
