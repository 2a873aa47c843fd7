import { replacesValue } from '../../../src/commands/operation.js';
import { Lifetimes } from '../../../src/fallback/backlog/lifetimes.js';
import { decodeResult, encodeBatch } from '../../../src/fallback/replay/encoding.js';
import { execute, localCommand } from '../../../src/local/commands/table.js';
import { Entry } from '../../../src/local/entry.js';
import { fromSnapshot, toSnapshot } from '../../../src/local/snapshot.js';

let writers = 0;

/** One client's outage, on a clock that the test sets: it makes records as the local tier does, and runs the script. */
export class Writer {
  readonly origin = `writer${++writers}`;
  readonly records = [];
  readonly lifetimes = new Lifetimes();
  readonly #entries = new Map();
  readonly #written = new Set();
  readonly #start;

  /** Times are given in ms from `start`. */
  constructor(start: number) {
    this.#start = start;
  }

  knows(key, type, items, deadline?) {
    const entry = fromSnapshot({ key, type, items, deadline: deadline && this.#start + deadline });
    this.#entries.set(key, entry);
  }

  /** Several commands make a transaction. */
  write(time, ...commands: string[]) {
    const operations = [];
    const bases = new Map();
    const entry = (key) => {
      if (!this.#entries.has(key)) this.#entries.set(key, new Entry(key));
      if (!this.#written.has(key) && !bases.has(key)) bases.set(key, toSnapshot(this.#entries.get(key)));
      return this.#entries.get(key);
    };
    const context = { now: this.#start + time, wallOffset: 0, strict: false, entry, operations };
    for (const [name, ...args] of commands.map((command) => command.split(' '))) {
      execute(localCommand(name), args, context);
    }
    const kept = [...bases.values()].filter((base) => {
      const first = operations.find(({ key }) => key === base?.key);
      return first && !replacesValue(first);
    });
    if (operations.length > 0)
      this.add(time, operations, { bases: kept.map((base) => ({ ...base, seenAt: this.#start })) });
  }

  add(time, operations, rest = {}) {
    const seq = (this.records.at(-1)?.seq ?? 0) + 1;
    const record = { origin: this.origin, seq, slot: 0, at: this.#start + time, operations, ...rest };
    for (const { key } of operations) this.#written.add(key);
    this.records.push(record);
    this.lifetimes.note(record, this.origin);
  }

  async replay(server, batch = this.records, options = {}) {
    const defaults = { now: Date.now(), offset: 0, policy: 'local' as const, decided: {}, lostData: false };
    const request = encodeBatch(batch, { ...defaults, lifetimes: this.lifetimes, ...options });
    return decodeResult(batch, await server.call('EVAL', request.script.source, ...request.args.slice(1)));
  }
}

/** A key's value in a form that compares well, or null. */
export async function contentOf(server, key) {
  const type = await server.call('TYPE', key);
  if (type === 'none') return null;
  if (type === 'string') return server.call('GET', key);
  if (type === 'list') return server.call('LRANGE', key, 0, -1);
  if (type === 'set') return (await server.call('SMEMBERS', key)).sort();
  const flat = await server.call(...(type === 'hash' ? ['HGETALL', key] : ['ZRANGE', key, 0, -1, 'WITHSCORES']));
  return Object.fromEntries(flat.flatMap((item, index) => (index % 2 ? [] : [[item, flat[index + 1]]])));
}
