import { channel } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import { toBytes } from '../commands/bytes.js';
import { quote } from '../errors.js';
import type { Emit, FallbackEvents, SlotsEvent } from '../fallback/events.js';
import { describeOutage, isClusterDown } from '../routing/failure.js';
import type { Logger } from './logger.js';

const stateChannel = channel('redis-cluster-fallback:state');

/** Conflicts and discards can come by the thousand, so the log sums them up over this time. */
const SUMMARY_WINDOW = 1000;
const MAX_LOGGED_RANGES = 8;

const warnedOnce = new Set<string>();

/** Tells the world what happened: events on the client, lines in the log and messages on a diagnostics channel. */
export class Reporter {
  readonly #client: EventEmitter;
  readonly #logger: () => Logger;
  #conflicts: FallbackEvents['conflict'][] = [];
  #discards: FallbackEvents['discarded'][] = [];
  #summaryTimer: NodeJS.Timeout | undefined;

  constructor(client: EventEmitter, logger: () => Logger) {
    this.#client = client;
    this.#logger = logger;
  }

  readonly emit: Emit = (name, event) => {
    if (name === 'conflict') this.#conflicts.push(event as FallbackEvents['conflict']);
    else if (name === 'discarded') this.#discards.push(event as FallbackEvents['discarded']);
    else if (name === 'backgroundError') this.#logProblem(event as FallbackEvents['backgroundError']);
    else if (name === 'topology') this.#logTopology(event as FallbackEvents['topology']);
    else this.#announce(name, event as SlotsEvent);
    if (this.#conflicts.length + this.#discards.length > 0) {
      this.#summaryTimer ??= setTimeout(() => this.flush(), SUMMARY_WINDOW).unref();
    }
    this.notify(name, event);
  };

  /** A listener that throws must not break off a change of state, so its error is thrown again on a later tick. */
  notify(name: string, ...args: unknown[]): void {
    try {
      if (name !== 'error' || this.#client.listenerCount(name) > 0) this.#client.emit(name, ...args);
    } catch (error) {
      process.nextTick(() => {
        throw error;
      });
    }
  }

  /** A mistake in the set-up. */
  fault(error: Error): void {
    this.#logger().error({ code: (error as NodeJS.ErrnoException).code }, error.message);
    this.notify('error', error);
  }

  /** Once per process, however many clients it makes. */
  warnOnce(message: string): void {
    if (warnedOnce.has(message)) return;
    warnedOnce.add(message);
    this.warn(message);
  }

  warn(message: string): void {
    this.#logger().warn({}, message);
  }

  #announce(name: string, { node, slots, cause }: SlotsEvent): void {
    const count = slots.reduce((total, [first, last]) => total + last - first + 1, 0);
    const fields = { event: name, node, count, ...(slots.length <= MAX_LOGGED_RANGES && { slots }) };
    const subject = `${count} ${count === 1 ? 'slot' : 'slots'}${node ? ` of ${node}` : ''}`;
    if (name !== 'degraded') {
      // The end of an outage is logged at the level of its start, so that nobody is left looking for it.
      this.#logger()[name === 'recovered' ? 'warn' : 'info'](fields, `${subject} ${name}`);
    } else {
      const why = !cause ? '' : `: ${node ? `it ${describeOutage(cause)}` : cause.message}`;
      const hint = isClusterDown(cause) ? '. If this master is sound, set cluster-require-full-coverage to no.' : '';
      this.#logger().warn(fields, `${subject} degraded${why}${hint}`);
    }
    const state = name === 'recovered' ? 'healthy' : name;
    if (stateChannel.hasSubscribers) stateChannel.publish({ client: this.#client, state, node, slots, cause });
  }

  /** Only the message: an error from Redis carries its command's arguments. */
  #logProblem({ source, error }: FallbackEvents['backgroundError']): void {
    this.#logger().warn({ event: 'backgroundError', source }, `${source}: ${error.message}`);
  }

  #logTopology({ after }: FallbackEvents['topology']): void {
    this.#logger().info({ event: 'topology', masters: after.map(({ master }) => master) }, 'The slot map changed');
  }

  flush(): void {
    clearTimeout(this.#summaryTimer);
    this.#summaryTimer = undefined;
    const [conflict] = this.#conflicts;
    const [discard] = this.#discards;
    if (conflict) {
      const count = this.#conflicts.length;
      const message = `${count} replayed writes met a conflict; the first, on ${quote(toBytes(conflict.key))}, ended ${conflict.winner}`;
      this.#logger().warn({ event: 'conflict', count }, message);
    }
    if (discard) {
      const { file, key, reason } = discard;
      const count = this.#discards.length;
      const message = `${count} pending writes were discarded; the first, on ${quote(toBytes(key))}: ${reason}`;
      this.#logger().error({ event: 'discarded', count, file }, message);
    }
    this.#conflicts = [];
    this.#discards = [];
  }
}
