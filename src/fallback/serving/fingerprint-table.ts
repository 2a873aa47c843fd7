import { randomInt } from 'node:crypto';
import type { Bytes } from '../../commands/bytes.js';

/** A large table comes in parts, so that growing one never holds the event loop for long. */
const PARTS = 16;
const SLOTS_BEFORE_PARTS = 4096;
const FIRST_SLOTS = 64;
const TAG_MASK = 7;
/** Secret, so that nobody can choose names with the same fingerprint. */
const [SEED_ONE, SEED_TWO] = [randomInt(2 ** 32), randomInt(2 ** 32)];

/** The fingerprint that was taken last: 61 bits. The lowest three of `low` are left for a tag. */
let [high, low] = [0, 0];

function mix(hash: number): number {
  const once = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

function takeFingerprint(name: Bytes): void {
  let one = SEED_ONE ^ name.length;
  let two = SEED_TWO | 0;
  for (let index = 0; index < name.length; index++) {
    one = mix(one ^ name.charCodeAt(index)) + two;
    two = mix(two ^ one);
  }
  high = mix(one ^ two);
  low = mix(two + high) & ~TAG_MASK;
}

/** Open addressing. A slot is a fingerprint with its tag, and a number. A tag of 0 marks it as free. */
class Part {
  readonly words: Int32Array;
  readonly numbers: Float64Array;
  used = 0;

  constructor(slots: number) {
    this.words = new Int32Array(4 * slots);
    this.numbers = new Float64Array(this.words.buffer);
  }

  get slots(): number {
    return this.words.length / 4;
  }

  /** The slot that has the fingerprint, or else the one that it would get. */
  find(high: number, low: number): number {
    const { words } = this;
    const mask = this.slots - 1;
    for (let slot = (high >>> 4) & mask; ; slot = (slot + 1) & mask) {
      const tagged = words[4 * slot + 1] as number;
      if (tagged === 0 || (words[4 * slot] === high && (tagged & ~TAG_MASK) === low)) return slot;
    }
  }

  put(high: number, tagged: number, number: number): void {
    const slot = this.find(high, tagged & ~TAG_MASK);
    if (this.words[4 * slot + 1] === 0) this.used++;
    this.words[4 * slot] = high;
    this.words[4 * slot + 1] = tagged;
    this.numbers[2 * slot + 1] = number;
  }

  /** Copies each slot to the part that its fingerprint picks. */
  spread(count: number, slotsEach: number): Part[] {
    const { words, numbers } = this;
    const parts = Array.from({ length: count }, () => new Part(slotsEach));
    for (let slot = 0; slot < this.slots; slot++) {
      const [high, tagged] = [words[4 * slot] as number, words[4 * slot + 1] as number];
      if (tagged !== 0) parts[high & (count - 1)]?.put(high, tagged, numbers[2 * slot + 1] as number);
    }
    return parts;
  }
}

/** A tag from 1 to 7 and a number for each name, in about 32 bytes outside the heap, however long the name is. */
export class FingerprintTable {
  readonly #parts = [new Part(FIRST_SLOTS)];

  get(name: Bytes): { tag: number; number: number } | undefined {
    takeFingerprint(name);
    const part = this.#parts[high & (this.#parts.length - 1)] as Part;
    const slot = part.find(high, low);
    const tag = (part.words[4 * slot + 1] as number) & TAG_MASK;
    return tag === 0 ? undefined : { tag, number: part.numbers[2 * slot + 1] as number };
  }

  set(name: Bytes, tag: number, number: number): void {
    takeFingerprint(name);
    const index = high & (this.#parts.length - 1);
    const part = this.#parts[index] as Part;
    part.put(high, low | tag, number);
    if (4 * part.used <= 3 * part.slots) return;
    const splits = this.#parts.length === 1 && part.slots === SLOTS_BEFORE_PARTS;
    const count = splits ? PARTS : 1;
    this.#parts.splice(index, 1, ...part.spread(count, (2 * part.slots) / count));
  }
}
