import { FallbackError, toError } from '../../errors.js';
import { Queue } from '../../queue.js';
import { clearTimeout, nextTurn, queueMicrotask, setTimeout } from '../../time/timers.js';
import { closedError, ioError } from '../disk.js';
import type { Body } from '../format/line.js';
import { type Draft, encodeRecord } from '../format/record.js';
import type { Origin, Unwritten } from '../store/origin.js';
import { Appender } from './appender.js';

export type Durability = 'fsync' | 'write' | 'batch';
export type Done = (error?: FallbackError) => void;

export interface WritePolicy {
  durability: Durability;
  flushInterval: number;
  maxQueue: number;
}

export interface WriterOptions extends WritePolicy {
  segmentBytes: number;
  /** Rewrites whatever is missing from the journal's folder. */
  repair(): Promise<void>;
  report(error: Error): void;
  /** Hears how each write to the disk ended. */
  onOutcome(error?: Error): void;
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
/** The objects and the waiting call that an unwritten record keeps on the heap. */
const UNWRITTEN_OVERHEAD = 1024;

/** Gathers appends into groups, and decides when each is acknowledged or rejected. */
export class Writer {
  readonly #origin: Origin;
  readonly #options: WriterOptions;
  readonly #appender: Appender;
  /** Until their group has succeeded, records stay here and keep their text. */
  readonly #unwritten: Queue<Unwritten>;
  readonly #waiters = new Queue<Waiter>();
  readonly #flushes = new Queue<Waiter>();
  /** Nothing after the first hold's seq is written or acknowledged. */
  #holds: { seq: number }[] = [];
  #unwrittenBytes = 0;
  #lastSeq = 0;
  #acknowledged = 0;
  /** In batch mode, records up to here have waited long enough. */
  #dueSeq = 0;
  #timer: NodeJS.Timeout | undefined;
  #running: Promise<void> | undefined;
  #answerQueued = false;
  #failing = false;
  /** A void range covers what is not acknowledged yet, so none of that may be acknowledged any more. */
  #disowning = false;
  #stopped = false;

  constructor(origin: Origin, options: WriterOptions) {
    this.#origin = origin;
    this.#options = options;
    this.#unwritten = origin.unwritten;
    this.#appender = new Appender(origin, options.segmentBytes, options.repair);
  }

  /** Every record still in the index with a seq up to this one has been acknowledged. */
  get acknowledged(): number {
    return this.#acknowledged;
  }

  /** About how much of the heap the records that wait for the disk take: each as its text and as its call. */
  get heapBytes(): number {
    return 2 * this.#unwrittenBytes + this.#unwritten.length * UNWRITTEN_OVERHEAD;
  }

  /** From now on, keeps this policy's promises as well as those that it kept before. */
  tighten({ durability, flushInterval, maxQueue }: WritePolicy): void {
    const options = this.#options;
    // 'batch' promises a sync in the end and 'write' never syncs, so only 'fsync' keeps the promises of both.
    if (durability !== options.durability) options.durability = 'fsync';
    options.flushInterval = Math.min(options.flushInterval, flushInterval);
    options.maxQueue = Math.min(options.maxQueue, maxQueue);
    this.#clearTimer();
    this.#wake();
  }

  append(draft: Draft, done: Done): void {
    const seq = ++this.#lastSeq;
    let body: Body;
    try {
      body = encodeRecord(draft, this.#origin.id, seq);
    } catch (cause) {
      const message = `The write cannot be journaled: ${toError(cause).message}.`;
      this.refuse(done, new FallbackError('INVALID_VALUE', message, { cause }));
      return;
    }
    this.#origin.add(draft, seq, body);
    this.#unwrittenBytes += body.length;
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
    const last = this.#waiters.at(-1);
    this.#waiters.push({ seq: last?.seq ?? 0, done, error: last?.error });
    if (!last) this.#answerSoon();
  }

  /** Keeps later appends waiting until the promise has settled. */
  holdUntil(promise: Promise<unknown>): void {
    const hold = { seq: this.#lastSeq };
    this.#holds.push(hold);
    const release = () => {
      this.#holds = this.#holds.filter((other) => other !== hold);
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
    return this.#holds[0]?.seq ?? Number.POSITIVE_INFINITY;
  }

  #hasGroup(): boolean {
    const first = this.#unwritten.peek();
    if (!first || first.seq > this.#heldAfter) return false;
    const { durability, maxQueue } = this.#options;
    if (durability !== 'batch' || first.seq <= this.#dueSeq || this.#flushes.length > 0) return true;
    // A queue that is just full waits for the retry timer while the disk is failing; a caller beyond it does not.
    return this.#unwritten.length >= maxQueue + (this.#failing ? 1 : 0);
  }

  #hasFlush(): boolean {
    const flush = this.#flushes.peek();
    return flush !== undefined && flush.seq < (this.#unwritten.peek()?.seq ?? Number.POSITIVE_INFINITY);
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
      this.#flushes.peek()?.done();
      this.#flushes.shift();
    }
  }

  async #writeGroup(): Promise<void> {
    const { durability, segmentBytes } = this.#options;
    const maxBytes = Math.min(MAX_GROUP_BYTES, segmentBytes);
    const heldAfter = this.#heldAfter;
    const group: Unwritten[] = [];
    let bytes = 0;
    while (group.length < MAX_GROUP_RECORDS && bytes < maxBytes) {
      const record = this.#unwritten.at(group.length);
      if (!record || record.seq > heldAfter) break;
      group.push(record);
      bytes += record.body.length;
    }
    await this.#appender.write(group, durability !== 'write');
    this.#unwrittenBytes -= bytes;
    for (const { seq } of group) {
      this.#unwritten.shift();
      if (seq > this.#acknowledged) this.#acknowledged = seq;
    }
    this.#options.onOutcome();
    this.#failing = false;
    if (this.#unwritten.length === 0) this.#clearTimer();
    this.#answer();
  }

  async #fail(error: FallbackError): Promise<void> {
    if (this.#appender.leftRemains) await this.#disownRemains();
    // From here on nothing is awaited until all are answered, so no append can slip in behind a rejected one.
    this.#admit();
    this.#disowning = false;
    for (let last = this.#unwritten.at(-1); last && last.seq > this.#acknowledged; last = this.#unwritten.at(-1)) {
      this.#unwrittenBytes -= last.body.length;
      this.#origin.rejectLast();
    }
    for (let index = 0; index < this.#waiters.length; index++) {
      const waiter = this.#waiters.at(index);
      if (waiter && waiter.seq > this.#acknowledged) waiter.error ??= error;
    }
    for (let flush = this.#flushes.peek(); flush; flush = this.#flushes.peek()) {
      this.#flushes.shift();
      flush.done(error);
    }
    // Nobody is waiting to hear about acknowledged records.
    if (!this.#failing && this.#unwritten.length > 0) this.#options.report(error);
    this.#options.onOutcome(error);
    this.#failing = true;
    this.#dueSeq = 0;
    this.#clearTimer();
    this.#answer();
    await this.#appender.repairIfNeeded().catch(() => {});
  }

  /** If even the void range cannot be saved now, the next write, sweep, flush or close saves it. */
  async #disownRemains(): Promise<void> {
    this.#appender.leftRemains = false;
    this.#admit();
    if ((this.#unwritten.at(-1)?.seq ?? 0) <= this.#acknowledged) return;
    this.#disowning = true;
    this.#origin.drops.void(this.#acknowledged + 1, this.#lastSeq);
    await this.#origin.drops.save().catch(() => {});
  }

  /** In batch mode, acknowledges what fits in the queue. */
  #admit(): void {
    if (this.#options.durability !== 'batch' || this.#disowning) return;
    const last = this.#unwritten.at(Math.min(this.#unwritten.length, this.#options.maxQueue) - 1);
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
    for (let waiter = this.#waiters.peek(); waiter; waiter = this.#waiters.peek()) {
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
