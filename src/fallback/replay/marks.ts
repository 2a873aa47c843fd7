import type { Bytes } from '../../commands/bytes.js';
import { Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import { tagOf } from '../../commands/slot.js';
import type { Router } from '../../routing/router.js';
import type { Topology } from '../../routing/topology/topology.js';
import type { Backlog } from '../backlog/backlog.js';

/** Every key of our own starts with this. */
export const MARK_PREFIX = '__rcf:';

/** Holds the last record of a journal that Redis has applied in the slot. */
export function replayMark(origin: string, slot: number): Bytes {
  return `${MARK_PREFIX}{${tagOf(slot)}}:${origin}`;
}

/** With `inDoubt: 'dedupe'`, holds the receipts of the writes that a process sent straight to the slot. */
export function sentMark(origin: string, slot: number): Bytes {
  return `${replayMark(origin, slot)}:sent`;
}

/** The stamps of the slot's keys are named after this and a hash of each key. */
export function stampPrefix(slot: number): Bytes {
  return `${MARK_PREFIX}{${tagOf(slot)}}:~`;
}

/** A key in the slot that exists only within one call of a script. */
export function scratchKey(slot: number): Bytes {
  return `${MARK_PREFIX}{${tagOf(slot)}}:scratch`;
}

/** A late removal must not take away the mark of a newer batch. */
const REMOVE = scriptOf(`
local stored = redis.call('GET', KEYS[1])
if stored and (ARGV[1] == '' or tonumber(string.match(stored, '^%d+')) <= tonumber(ARGV[1])) then
  redis.call('DEL', KEYS[1])
end
`);

const CHUNK = 128;

/** Removes marks from Redis once the journal has durably forgotten what they guard. */
export class SpentMarks {
  readonly #topology: Topology;
  readonly #router: Router;
  readonly #backlog: Backlog;
  readonly #marks = new Map<Bytes, { slot: number; through: number | undefined }>();
  #removing: Promise<void> = Promise.resolve();

  constructor(topology: Topology, router: Router, backlog: Backlog) {
    this.#topology = topology;
    this.#router = router;
    this.#backlog = backlog;
  }

  /** `through` is the last record that a replay mark guards. */
  add(mark: Bytes, slot: number, through?: number): void {
    this.#marks.set(mark, { slot, through });
  }

  /** Never rejects. A mark that cannot be removed now is tried again by the next call, or expires. */
  remove(): Promise<void> {
    this.#removing = this.#removing.then(() => this.#removeNow());
    return this.#removing;
  }

  async #removeNow(): Promise<void> {
    const isDue = (slot: number): boolean => this.#backlog.pending(slot) === 0 && !!this.#topology.owners[slot]?.usable;
    const due = [...this.#marks].filter(([, { slot }]) => isDue(slot));
    if (due.length === 0) return;
    try {
      await this.#backlog.journal?.flush();
    } catch {
      return;
    }
    for (let start = 0; start < due.length; start += CHUNK) {
      const removals = due.slice(start, start + CHUNK).map(async ([mark, spent]) => {
        const owner = this.#topology.owners[spent.slot];
        if (!owner || !isDue(spent.slot)) return;
        await this.#router.ask(owner, Request.script(REMOVE, [mark], [`${spent.through ?? ''}`], spent.slot));
        if (this.#marks.get(mark) === spent) this.#marks.delete(mark);
      });
      await Promise.allSettled(removals);
    }
  }
}
