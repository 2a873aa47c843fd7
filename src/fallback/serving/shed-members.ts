import { type Bytes, detach } from '../../commands/bytes.js';
import type { Members } from '../../local/values/members.js';
import { background } from '../../time/pacer.js';
import { FingerprintTable } from './fingerprint-table.js';

const [CERTAIN, ESTIMATED, ABSENT, TEXT, ESTIMATED_TEXT] = [1, 2, 3, 4, 5];
const MEMBERS_PER_STEP = 256;
/** With more layers than this, the app is adding members faster than they leave the heap in the background. */
const MAX_LAYERS = 2;
/** No string of bytes equals this. */
const STAND_IN = '\u0100';

type Keyed = Members<unknown>;

/** What a hash, set or sorted set holds for a member, as a number. NaN for a field whose text is none. */
function toNumber(item: unknown): number {
  if (typeof item !== 'string') return Number(item);
  const number = item.length < 25 ? Number(item) : Number.NaN;
  return `${number}` === item ? number : Number.NaN;
}

function toItem({ type }: Keyed, number: number): unknown {
  if (type === 'set') return true;
  return type === 'hash' ? `${number}` : number;
}

/**
 * The members that an outline has let go: whether each is there, and its score or count. With them a command on a
 * member need not read the key's records, however many those are.
 */
export class ShedMembers {
  /** Any member that it has not heard of is absent. Otherwise nothing is known of such a member. */
  readonly whole: boolean;
  /** Some members came from Redis, but not all, so only a single member can be answered for. */
  readonly mixed: boolean;
  readonly #table = new FingerprintTable();
  /** The values that are still on their way into the table, oldest first. */
  readonly #layers: { value: Keyed; steps: Iterator<void> }[] = [];
  #draining = false;

  constructor(whole: boolean, mixed: boolean) {
    this.whole = whole;
    this.mixed = mixed;
  }

  /** Takes all that the value knows, which is newer than what it has taken before. */
  take(value: Keyed): void {
    this.#layers.push({ value, steps: this.#store(value) });
    do this.#step();
    while (this.#layers.length > MAX_LAYERS);
    if (!this.#draining) void this.#drain();
  }

  async #drain(): Promise<void> {
    this.#draining = true;
    while (this.#layers.length > 0) {
      if (!background.hasTime()) await background.nextSlice();
      this.#step();
    }
    this.#draining = false;
  }

  #step(): void {
    if (this.#layers[0]?.steps.next().done) this.#layers.shift();
  }

  *#store(value: Keyed): Generator<void> {
    const table = this.#table;
    let count = 0;
    for (const [member, item] of value.items) {
      const number = toNumber(item);
      const [certain, estimated] = Number.isNaN(number) ? [TEXT, ESTIMATED_TEXT] : [CERTAIN, ESTIMATED];
      table.set(member, value.knows(member) ? certain : estimated, number);
      if (++count % MEMBERS_PER_STEP === 0) yield;
    }
    for (const member of value.absent ?? []) {
      if (!this.whole || table.get(member)) table.set(member, ABSENT, 0);
      if (++count % MEMBERS_PER_STEP === 0) yield;
    }
  }

  /** Puts back what is known of a member. False if it is a field whose text only the journal has. */
  restore(member: Bytes, into: Keyed): boolean {
    if (into.items.has(member) || into.absent?.has(member)) return true;
    const layer = this.#layers.findLast(({ value }) => value.items.has(member) || value.absent?.has(member))?.value;
    const found = layer ? undefined : this.#table.get(member);
    if (found?.tag === TEXT || found?.tag === ESTIMATED_TEXT) return false;
    const item = found && found.tag !== ABSENT ? toItem(into, found.number) : layer?.items.get(member);
    if (item !== undefined) into.put(detach(member), item, layer ? !layer.knows(member) : found?.tag === ESTIMATED);
    else if (layer || found || this.whole) into.remove(detach(member));
    return true;
  }

  /** Runs `use` with a stand-in for each of these fields, whose text only the journal has. */
  withStandIns<Result>(fields: Bytes[], hash: Keyed, use: () => Result): Result {
    for (const field of fields) hash.put(detach(field), STAND_IN, this.#table.get(field)?.tag === ESTIMATED_TEXT);
    try {
      return use();
    } finally {
      for (const field of fields) if (hash.items.get(field) === STAND_IN) hash.drop(field);
    }
  }
}
