import { channel } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import { toBytes } from '../../commands/bytes.js';
import { describeOutage, isClusterDown } from '../../commands/failure.js';
import { quote, toError } from '../../errors.js';
import type { Emit, FallbackEvents, SlotsEvent } from '../../fallback/events.js';
import { clearTimeout, nextTick, setTimeout } from '../../time/timers.js';
import type { Logger } from './logger.js';

const stateChannel = channel('redis-cluster-fallback:state');

/** Conflicts and discards can come by the thousand, so the log sums them up over this time. */
const SUMMARY_WINDOW = 1000;
const MAX_LOGGED_RANGES = 8;

const warnedOnce = new Set<string>();

/** The first of the events since the last summary, and how many there were. */
interface Tally<Event> {
  readonly first: Event;
  count: number;
}

function tally<Event>(soFar: Tally<Event> | undefined, event: Event): Tally<Event> {
  return { first: soFar?.first ?? event, count: (soFar?.count ?? 0) + 1 };
}

/** Redis repeats the arguments of a command that it does not know, and those may be values or a password. */
function withoutArguments(message: string): string {
  return message.replace(/,? with args beginning with:.*/s, '');
}

/** Tells the world what happened: events on the client, lines in the log and messages on a diagnostics channel. */
export class Reporter {
  readonly #client: EventEmitter;
  readonly #logger: () => Logger;
  #conflicts: Tally<FallbackEvents['conflict']> | undefined;
  #discards: Tally<FallbackEvents['discarded']> | undefined;
  #summaryTimer: NodeJS.Timeout | undefined;

  constructor(client: EventEmitter, logger: () => Logger) {
    this.#client = client;
    this.#logger = logger;
  }

  readonly emit: Emit = (name, event) => {
    if (name === 'conflict') this.#conflicts = tally(this.#conflicts, event as FallbackEvents['conflict']);
    else if (name === 'discarded') this.#discards = tally(this.#discards, event as FallbackEvents['discarded']);
    else if (name === 'backgroundError') this.#logProblem(event as FallbackEvents['backgroundError']);
    else if (name === 'topology') this.#logTopology(event as FallbackEvents['topology']);
    else this.#announce(name, event as SlotsEvent);
    if (this.#conflicts || this.#discards) {
      this.#summaryTimer ??= setTimeout(() => this.flush(), SUMMARY_WINDOW).unref();
    }
    this.notify(name, event);
  };

  /** A listener that throws must not break off a change of state, so its error is thrown again on a later tick. */
  notify(name: string, ...args: unknown[]): void {
    try {
      if (name !== 'error' || this.#client.listenerCount(name) > 0) this.#client.emit(name, ...args);
    } catch (error) {
      nextTick(() => {
        throw error;
      });
    }
  }

  /** A mistake in the set-up. */
  fault(error: Error): void {
    this.#log('error', { code: (error as NodeJS.ErrnoException).code }, error.message);
    this.notify('error', error);
  }

  /** An outage would lose or refuse writes, or pending ones have no way out. */
  problem(error: Error): void {
    this.#log('error', { event: 'problem' }, error.message);
  }

  /** Once per process, however many clients it makes. */
  warnOnce(message: string): void {
    if (warnedOnce.has(message)) return;
    warnedOnce.add(message);
    this.warn(message);
  }

  warn(message: string, fields = {}): void {
    this.#log('warn', fields, message);
  }

  /** A logger that throws must not break off a change of state either. */
  #log(level: keyof Logger, fields: object, message: string): void {
    try {
      this.#logger()[level](fields, withoutArguments(message));
    } catch (error) {
      process.emitWarning(`The logger failed: ${toError(error).message}`);
    }
  }

  #announce(name: string, { node, slots, cause }: SlotsEvent): void {
    const count = slots.reduce((total, [first, last]) => total + last - first + 1, 0);
    const fields = { event: name, node, count, ...(slots.length <= MAX_LOGGED_RANGES && { slots }) };
    const subject = `${count} ${count === 1 ? 'slot' : 'slots'}${node ? ` of ${node}` : ''}`;
    if (name !== 'degraded') {
      // The end of an outage is logged at the level of its start, so that nobody is left looking for it.
      this.#log(name === 'recovered' ? 'warn' : 'info', fields, `${subject} ${name}`);
    } else {
      const why = !cause ? '' : `: ${node ? `it ${describeOutage(cause)}` : cause.message}`;
      const hint = isClusterDown(cause) ? '. If this master is sound, set cluster-require-full-coverage to no.' : '';
      this.#log('warn', fields, `${subject} degraded${why}${hint}`);
    }
    const state = name === 'recovered' ? 'healthy' : name;
    if (stateChannel.hasSubscribers) stateChannel.publish({ client: this.#client, state, node, slots, cause });
  }

  /** Only the message: an error from Redis carries its command's arguments. */
  #logProblem({ source, error }: FallbackEvents['backgroundError']): void {
    this.#log('warn', { event: 'backgroundError', source }, `${source}: ${error.message}`);
  }

  #logTopology({ after }: FallbackEvents['topology']): void {
    this.#log('info', { event: 'topology', masters: after.map(({ master }) => master) }, 'The slot map changed');
  }

  flush(): void {
    clearTimeout(this.#summaryTimer);
    this.#summaryTimer = undefined;
    if (this.#conflicts) {
      const { first, count } = this.#conflicts;
      const message = `Conflicts at replay: ${count}. The first, on ${quote(toBytes(first.key))}, ended ${first.winner}`;
      this.#log('warn', { event: 'conflict', count }, message);
    }
    if (this.#discards) {
      const { first, count } = this.#discards;
      const message = `Pending writes discarded: ${count}. The first, on ${quote(toBytes(first.key))}: ${first.reason}`;
      this.#log('error', { event: 'discarded', count, file: first.file }, message);
    }
    this.#conflicts = undefined;
    this.#discards = undefined;
  }
}
