import { toBytes } from '../../src/commands/bytes.js';
import { isReplyError } from '../../src/commands/reply.js';
import { applyOperation, execute, localCommand, UnknownKey } from '../../src/local/commands/table.js';
import { Entry } from '../../src/local/entry.js';

export const UNKNOWN = Symbol('unknown');

/** Entries, a clock and a journal, as the fallback engine would hold them. */
export class LocalTier {
  now = Date.now();
  wallOffset = 0;
  entries = new Map();
  journal = [];
  server;

  /** The keys given are known to be absent, and all others are unknown. */
  constructor(absentKeys = [], server = undefined) {
    this.server = server;
    for (const key of absentKeys) this.entry(toBytes(key)).markAbsent();
  }

  entry = (key) => {
    if (!this.entries.has(key)) this.entries.set(key, new Entry(key));
    return this.entries.get(key);
  };

  /** Gives the reply, Redis's error or UNKNOWN. */
  run([name, ...args], strict = false) {
    const { now, wallOffset, entry, server } = this;
    const operations = [];
    try {
      return execute(localCommand(name), args.map(toBytes), { now, wallOffset, strict, entry, operations, server });
    } catch (error) {
      if (error instanceof UnknownKey) return UNKNOWN;
      if (isReplyError(error)) return error;
      throw error;
    } finally {
      for (const operation of operations) this.journal.push({ operation, at: now });
    }
  }

  lenient = (line) => this.run(line.split(' '));
  strict = (line) => this.run(line.split(' '), true);

  /** Runs a command and gives what it journaled. */
  operationsOf(line) {
    const before = this.journal.length;
    this.lenient(line);
    return this.journal.slice(before).map(({ operation }) => operation);
  }

  learn([name, ...args], reply) {
    const bytes = args.map(toBytes);
    const { learn, write } = localCommand(name);
    const entry = this.entry(bytes[0]);
    if (learn) learn(entry, bytes, reply, this.now, this.wallOffset);
    else if (write) entry.reset();
  }

  redo(journal) {
    for (const { operation, at } of journal) applyOperation(operation, at, this.entry);
  }

  /** Moves the clock and not the wall time, so that a real Redis need only have its deadlines brought forward. */
  skip(milliseconds) {
    this.now += milliseconds;
    this.wallOffset -= milliseconds;
  }

  /** Everything that is known or estimated of a key, in a form that can be compared. */
  knowledge(key) {
    const entry = this.entry(toBytes(key));
    entry.expire(this.now);
    const { value, deadline, estimated, deadlineEstimated, whole, type } = entry;
    let content = value;
    if (value?.type === 'list') content = value.slice({ start: 0, end: value.count });
    else if (value?.items)
      content = [[...value.items].map((item) => [...item, value.knows(item[0])]), [...(value.absent ?? [])]];
    return { content, fields: [...(value?.deadlines ?? [])], deadline, estimated, deadlineEstimated, whole, type };
  }
}
