import { isReplyError, type Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import type { Node } from '../../routing/topology/node.js';
import { now } from '../../time/clock.js';
import { READ_CLOCK } from './lua/prelude.js';
import { scratchKey } from './marks.js';
import { refusalOf } from './refusals.js';

const CLOCK = scriptOf(`${READ_CLOCK} return read_clock(KEYS[1])`);

/** How long a measurement is trusted. */
const LIFETIME = 10_000;
/** A clock may be read only to the millisecond. */
const ROUNDING = 2;
/** A reading that took longer than this is repeated, up to `READINGS` times. */
const QUICK = 10;
const READINGS = 3;

export type Send = (request: Request) => Promise<Reply>;

export async function readClockByScript(slot: number, send: Send): Promise<number> {
  return Number(await send(Request.script(CLOCK, [scratchKey(slot)], [], slot)));
}

/**
 * How far each master's clock is ahead of ours. Times reach Redis on its own clock, so that no host's clock is trusted,
 * and a batch that is long on its way does not pass for newer than it is.
 */
export class RedisClock {
  readonly #offsets = new WeakMap<Node, { offset: number; measuredAt: number }>();
  readonly #measuring = new WeakMap<Node, Promise<number>>();
  readonly #withoutInfo = new WeakSet<Node>();

  /** In ms, if it was measured lately. */
  known(node: Node): number | undefined {
    const last = this.#offsets.get(node);
    return last && now() - last.measuredAt < LIFETIME ? last.offset : undefined;
  }

  /** Rejects as a script on the slot would. */
  async offsetOf(node: Node, slot: number, send: Send): Promise<number> {
    const pending = this.#measuring.get(node);
    // Another slot's failure, such as a migration, says nothing of this one.
    const offset = this.known(node) ?? (await pending?.catch(() => undefined));
    if (offset !== undefined) return offset;
    const measuring = this.#measure(node, slot, send).finally(() => this.#measuring.delete(node));
    this.#measuring.set(node, measuring);
    return measuring;
  }

  async #measure(node: Node, slot: number, send: Send): Promise<number> {
    let least = -Infinity;
    let most = Infinity;
    for (let readings = 0; readings < READINGS && most - least > QUICK; readings++) {
      const sentAt = now();
      const time = await this.#read(node, slot, send);
      least = Math.max(least, time - now() - ROUNDING);
      most = Math.min(most, time - sentAt + ROUNDING);
    }
    // A clock that no reading contradicts is finer than the readings, and hosts that keep good time then agree exactly.
    const previous = this.#offsets.get(node)?.offset ?? 0;
    const offset = [0, previous].find((guess) => least <= guess && guess <= most) ?? (least + most) / 2;
    this.#offsets.set(node, { offset, measuredAt: now() });
    return offset;
  }

  async #read(node: Node, slot: number, send: Send): Promise<number> {
    if (!node.proxied && !this.#withoutInfo.has(node)) {
      // TIME would need a right of its own.
      const info = await send(Request.internal('info', ['server'])).catch((error) => {
        if (!isReplyError(error) || refusalOf(error) === 'passing') throw error;
      });
      const micros = /^server_time_usec:(\d+)/m.exec(`${info}`)?.[1];
      if (micros) return Number(micros) / 1000;
      this.#withoutInfo.add(node);
    }
    return readClockByScript(slot, send);
  }

  /** The address may lead to another server now. */
  doubt(node: Node): void {
    const last = this.#offsets.get(node);
    if (last) last.measuredAt = -Infinity;
  }
}
