import { FallbackError, toError } from '../../errors.js';
import { clearTimeout, nextTurn, queueMicrotask, setTimeout } from '../../timers.js';
import { closedError, ioError } from '../disk.js';
import { lineLength } from '../format/line.js';
import { type Draft, encodeRecord } from '../format/record.js';
import { Deque } from '../store/deque.js';
import type { Origin } from '../store/origin.js';
import { Entry } from '../store/record-index.js';
import { Appender } from './appender.js';

export type Durability = 'fsync' | 'write' | 'batch';
export type Done = (error?: FallbackError) => void;

export interface WriterOptions {
  durability: Durability;
  flushInterval: number;
  maxQueue: number;
  segmentBytes: number;
  /** Rewrites whatever is missing from the journal's folder. */
  repair(): Promise<void>;
  report(error: Error): void;
}

interface Waiter {
  seq: number;
  done: Done;
  error: FallbackError | undefined;
}

// A group is encoded, and its callers are answered, in one turn of the event loop each.
const MAX_GROUP_RECORDS = 2048;
const MAX_GROUP_BYTES = 4 * 1024 * 1024;
const RETRY_MS = 250;

/** Gathers appends into groups, and decides when each is acknowledged or rejected. */
export class Writer {
  readonly #origin: Origin;
  readonly #options: WriterOptions;
  readonly #appender: Appender;
  /** Until their group has succeeded, entries stay here and keep their text. */
  readonly #unwritten = new Deque<Entry>();
  readonly #waiters = new Deque<Waiter>();
  readonly #flushes = new Deque<Waiter>();
  /** Nothing after the first hold's seq is written or acknowledged. */
  readonly #holds = new Deque<{ seq: number }>();
  #lastSeq = 0;
  #acknowledged = 0;
  /** In batch mode, records up to here have waited long enough. */
  #dueSeq = 0;
  #timer: NodeJS.Timeout | undefined;
  #running: Promise<void> | undefined;
  #answerQueued = false;
  #failing = false;
  /** A void mark covers what is not acknowledged yet, so none of that may be acknowledged any more. */
  #disowning = false;
  #stopped = false;

  constructor(origin: Origin, options: WriterOptions) {
    this.#origin = origin;
    this.#options = options;
    this.#appender = new Appender(origin, options.segmentBytes, options.repair);
  }

  /** Every record still in the index with a seq up to this one has been acknowledged. */
  get acknowledged(): number {
    return this.#acknowledged;
  }

  append(draft: Draft, done: Done): void {
    const seq = ++this.#lastSeq;
    let entry: Entry;
    try {
      const body = encodeRecord(draft, this.#origin.id, seq);
      entry = new Entry(draft, seq, lineLength(body));
      entry.place = body;
    } catch (cause) {
      const message = `The write cannot be journaled: ${toError(cause).message}.`;
      this.refuse(done, new FallbackError('INVALID_VALUE', message, { cause }));
      return;
    }
    this.#origin.backlog.add(entry);
    this.#unwritten.push(entry);
    this.#waiters.push({ seq, done, error: undefined });
    if (this.#options.durability === 'batch') this.#answerSoon();
    this.#wake();
  }

  /** Fails an append in its turn. */
  refuse(done: Done, error: FallbackError): void {
    this.#waiters.push({ seq: 0, done, error });
    this.#answerSoon();
  }

  afterAppends(done: Done): void {
    const last = this.#waiters.last;
    this.#waiters.push({ seq: last?.seq ?? 0, done, error: last?.error });
    if (!last) this.#answerSoon();
  }

  /** Keeps later appends waiting until the promise has settled. */
  holdUntil(promise: Promise<unknown>): void {
    const hold = { seq: this.#lastSeq };
    this.#holds.push(hold);
    const release = () => {
      this.#holds.remove(hold);
      this.#answerSoon();
      this.#wake();
    };
    promise.then(release, release);
  }

  flush(): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#stopped) throw closedError();
      this.#flushes.push({
        seq: this.#lastSeq,
        done: (error) => (error ? reject(error) : resolve()),
        error: undefined,
      });
      this.#wake();
    });
  }

  /** Call it after a last flush has settled. */
  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#timer);
    await this.#running;
  }

  get #heldAfter(): number {
    return this.#holds.first?.seq ?? Number.POSITIVE_INFINITY;
  }

  #hasGroup(): boolean {
    const first = this.#unwritten.first;
    if (!first || first.seq > this.#heldAfter) return false;
    const { durability, maxQueue } = this.#options;
    if (durability !== 'batch' || first.seq <= this.#dueSeq || this.#flushes.length > 0) return true;
    // A queue that is just full waits for the retry timer while the disk is failing; a caller beyond it does not.
    return this.#unwritten.length >= maxQueue + (this.#failing ? 1 : 0);
  }

  #hasFlush(): boolean {
    const flush = this.#flushes.first;
    return flush !== undefined && flush.seq < (this.#unwritten.first?.seq ?? Number.POSITIVE_INFINITY);
  }

  #wake(): void {
    if (this.#stopped) return;
    if (this.#options.durability === 'batch') this.#setTimer();
    if (!this.#running && (this.#hasFlush() || this.#hasGroup())) this.#running = this.#run();
  }

  #setTimer(): void {
    if (this.#timer || this.#unwritten.length === 0) return;
    const { flushInterval } = this.#options;
    const onDue = () => {
      this.#timer = undefined;
      this.#dueSeq = this.#lastSeq;
      this.#wake();
    };
    this.#timer = setTimeout(onDue, this.#failing ? RETRY_MS : flushInterval);
    // The process stays for acknowledged writes, but not for a disk that may never come back.
    if (this.#failing) this.#timer.unref();
  }

  #clearTimer(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  async #run(): Promise<void> {
    // Callers that were just answered append again within this turn, and join the next group.
    await nextTurn();
    try {
      if (this.#hasFlush()) await this.#finishFlushes();
      if (this.#hasGroup()) await this.#writeGroup();
    } catch (cause) {
      await this.#fail(ioError('write the journal', this.#origin.folder, cause));
    }
    this.#running = undefined;
    this.#wake();
  }

  async #finishFlushes(): Promise<void> {
    await this.#appender.sync();
    while (this.#hasFlush()) {
      this.#flushes.first?.done();
      this.#flushes.shift();
    }
  }

  async #writeGroup(): Promise<void> {
    const { durability, segmentBytes } = this.#options;
    const maxBytes = Math.min(MAX_GROUP_BYTES, segmentBytes);
    const heldAfter = this.#heldAfter;
    const group: Entry[] = [];
    let bytes = 0;
    for (
      let entry = this.#unwritten.first;
      entry && entry.seq <= heldAfter;
      entry = this.#unwritten.get(group.length)
    ) {
      bytes += entry.length;
      if (group.push(entry) >= MAX_GROUP_RECORDS || bytes >= maxBytes) break;
    }
    await this.#appender.write(group, durability !== 'write');
    for (const entry of group) {
      this.#unwritten.shift();
      if (entry.seq > this.#acknowledged) this.#acknowledged = entry.seq;
    }
    this.#failing = false;
    if (this.#unwritten.length === 0) this.#clearTimer();
    this.#answer();
  }

  async #fail(error: FallbackError): Promise<void> {
    if (this.#appender.leftRemains) await this.#disownRemains();
    // From here on nothing is awaited until all are answered, so no append can slip in behind a rejected one.
    this.#admit();
    this.#disowning = false;
    for (let entry = this.#unwritten.last; entry && entry.seq > this.#acknowledged; entry = this.#unwritten.last) {
      this.#unwritten.pop();
      this.#origin.backlog.remove(entry);
    }
    for (let index = 0; index < this.#waiters.length; index++) {
      const waiter = this.#waiters.get(index);
      if (waiter && waiter.seq > this.#acknowledged) waiter.error ??= error;
    }
    for (let flush = this.#flushes.first; flush; flush = this.#flushes.first) {
      this.#flushes.shift();
      flush.done(error);
    }
    // Nobody is waiting to hear about acknowledged records.
    if (!this.#failing && this.#unwritten.length > 0) this.#options.report(error);
    this.#failing = true;
    this.#dueSeq = 0;
    this.#clearTimer();
    this.#answer();
    await this.#appender.repairIfNeeded().catch(() => {});
  }

  /** If even the mark cannot be saved now, the next write, sweep, flush or close saves it. */
  async #disownRemains(): Promise<void> {
    this.#appender.leftRemains = false;
    this.#admit();
    if ((this.#unwritten.last?.seq ?? 0) <= this.#acknowledged) return;
    this.#disowning = true;
    this.#origin.marks.void(this.#acknowledged + 1, this.#lastSeq);
    await this.#origin.marks.save().catch(() => {});
  }

  /** In batch mode, acknowledges what fits in the queue. */
  #admit(): void {
    if (this.#options.durability !== 'batch' || this.#disowning) return;
    const last = this.#unwritten.get(Math.min(this.#unwritten.length, this.#options.maxQueue) - 1);
    if (last) this.#acknowledged = Math.max(this.#acknowledged, Math.min(last.seq, this.#heldAfter));
  }

  #answerSoon(): void {
    if (this.#answerQueued) return;
    this.#answerQueued = true;
    queueMicrotask(() => {
      this.#answerQueued = false;
      this.#answer();
    });
  }

  #answer(): void {
    this.#admit();
    for (let waiter = this.#waiters.first; waiter; waiter = this.#waiters.first) {
      if (!waiter.error && waiter.seq > this.#acknowledged) return;
      this.#waiters.shift();
      try {
        waiter.done(waiter.error);
      } catch (thrown) {
        this.#options.report(toError(thrown));
      }
    }
  }
}
