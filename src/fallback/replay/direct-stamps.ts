import type { Bytes } from '../../commands/bytes.js';
import { movesValue, type Operation } from '../../commands/operation.js';
import type { Reply } from '../../commands/reply.js';
import { ignore, type Request, type Source } from '../../commands/request.js';
import { sha1 } from '../../commands/script.js';
import { isError } from '../../errors.js';
import { type Context, execute } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now, wallClockShift } from '../../time/clock.js';
import type { Backlog } from '../backlog/backlog.js';
import { Lifetimes } from '../backlog/lifetimes.js';
import { localCommandOf } from '../local-support.js';
import { encodeCall, type ScriptRecord } from './encoding.js';
import type { RedisClock } from './redis-clock.js';
import { STAMP } from './script.js';
import { keyOf, microsFrom, type Step, toSteps } from './steps.js';

/** How long after a slot's recovery another host may still be about to replay to it. */
const WINDOW = 30_000;
/** Commands whose reply shows that they found a string, and which do nothing without one. */
const NEED_STRING = new Set(['set', 'getex', 'getdel']);
const NO_RENEWALS = new Lifetimes();

/** What the local tier would journal for the command. `found` says that Redis held a string under its key. */
function operationsOf(request: Request, time: number, found: boolean): Operation[] {
  const { name } = request.spec;
  if (movesValue({ name })) {
    // The local tier would need the value. A copy to another database writes nothing here.
    const [key = '', to = '', ...flags] = request.args;
    return flags.length > 1 ? [] : [{ name, key, args: [to, ...flags.map((flag) => flag.toUpperCase())] }];
  }
  const command = request.write ? localCommandOf(request.spec) : undefined;
  const entries = new Map<Bytes, Entry>();
  const context: Context = {
    now: time,
    wallOffset: wallClockShift(),
    strict: false,
    operations: [],
    entry(key) {
      const entry = entries.get(key) ?? new Entry(key);
      if (found && !entries.has(key)) entry.hold('', Number.NaN);
      entries.set(key, entry);
      return entry;
    },
  };
  try {
    if (command) execute(command, request.args, context);
    return context.operations;
  } catch {
    // Redis will refuse it too, or it needs a value that we do not have.
    return [];
  }
}

function stepsOf(operations: Operation[], time: number): Step[] {
  const record = { origin: '', seq: 0, slot: 0, at: time, operations };
  return toSteps(record, { lifetimes: NO_RENEWALS, now: time, localWins: true, lostData: true });
}

/** Whether the step takes effect whatever Redis holds, so that its stamp need not wait for the reply. */
function isCertain({ kind, claims, needs, moves, conditions, members }: Step): boolean {
  return !(claims || needs || moves || conditions) && (kind !== 'change' || members?.effect === 'sets');
}

/** Whether a delta's reply is the one that a missing key would have given. */
function showsCreation(operation: Operation | undefined, reply: Reply): ScriptRecord['creates'] {
  const { name = '', args = [] } = operation ?? {};
  const result = Number(reply);
  if (name.startsWith('incrby')) return result === Number(args[0]);
  if (name.startsWith('hincrby')) return result === Number(args[1]) && 'hlen';
  if (name === 'zincrby') return result === Number(args[0]) && 'zcard';
  return name.endsWith('push') && result === args.length;
}

/** A stamp needs no values but those that are small enough to be redone. */
function withoutValues(step: Step): Step {
  const { kind, run, members } = step;
  if (kind === 'replace') {
    const digest = run[0] === 'set' ? sha1(run[2] as Bytes) : step.moves ? '?' : '-';
    return { ...step, run: [run[0], keyOf(step)], moves: undefined, digest };
  }
  if (!step.large) return step;
  const isName = (index: number): boolean => !!members && (index + 3 - members.first) % members.size === members.offset;
  const args = members ? run.slice(2).map((arg, index) => (isName(index) ? arg : '')) : [];
  return { ...step, run: [run[0], run[1], ...args] };
}

/**
 * For a while after a slot recovers, leaves stamps for the writes that go straight to it, since another host may yet
 * replay older ones. A stamp is a call of its own, so that it can never change what becomes of the write.
 */
export class DirectStamps {
  readonly #topology: Topology;
  readonly #backlog: Backlog;
  readonly #clock: RedisClock;
  readonly #window: number;
  /** By slot: when its window ends. Undefined while none is open, which is all that a healthy write looks at. */
  #until: Float64Array | undefined;
  #lastUntil = 0;

  constructor(topology: Topology, backlog: Backlog, clock: RedisClock) {
    this.#topology = topology;
    this.#backlog = backlog;
    this.#clock = clock;
    this.#window = Math.max(WINDOW, 10 * topology.settings.checkInterval);
  }

  onRecovered(slot: number): void {
    this.#until ??= new Float64Array(this.#topology.slotCount);
    this.#lastUntil = this.#until[slot] = now() + this.#window;
  }

  tick(): void {
    if (now() > this.#lastUntil) this.#until = undefined;
  }

  /** A write whose effect is certain has its stamp sent ahead, so that no replay can come between the two. */
  beforeSend(request: Request): void {
    if (!this.#isWatched(request) || request.parts || !request.repeatable) return;
    const time = now();
    const steps = stepsOf(operationsOf(request, time, false), time);
    if (steps.every(isCertain)) this.#stamp(request.slot, steps, time, { ahead: true });
  }

  /** Any other write is stamped once Redis has said that it took effect. */
  onReply(request: Request, reply: Reply, { sentAt }: Source): void {
    if (!this.#isWatched(request)) return;
    const replies = request.parts ? reply : [reply];
    if (!Array.isArray(replies)) return;
    for (const [index, part] of request.commands.entries()) {
      const answer = replies[index] as Reply;
      if (isError(answer)) continue;
      let operations = operationsOf(part, sentAt, false);
      const isConditional = operations.length === 0 && NEED_STRING.has(part.spec.name);
      if (isConditional && answer !== null) operations = operationsOf(part, sentAt, true);
      const steps = stepsOf(operations, sentAt);
      const certain = steps.every(isCertain);
      if (certain && !isConditional && !request.parts && request.repeatable) continue;
      const mayHaveFailed = steps.some(
        ({ claims, needs, moves, conditions }) => claims || needs || moves || conditions,
      );
      // With GET, a reply no longer tells whether NX held.
      const tells = !(steps[0]?.claims && part.args.some((arg, at) => at > 1 && /^get$/i.test(arg)));
      if (mayHaveFailed && (!tells || answer === null || Number(answer) <= 0)) continue;
      const creates = showsCreation(operations[0], answer);
      this.#stamp(request.slot, steps, sentAt, { creates, reply: typeof answer === 'number' ? answer : undefined });
    }
  }

  #isWatched({ slot }: Request): boolean {
    return this.#until !== undefined && (this.#until[slot] ?? 0) > now();
  }

  #stamp(slot: number, steps: Step[], time: number, facts: Omit<ScriptRecord, 'at' | 'steps'>): void {
    const node = this.#topology.owners[slot];
    const writer = this.#backlog.journal?.id;
    if (!steps[0] || !node?.usable || writer === undefined) return;
    const offset = this.#clock.known(node);
    if (offset === undefined) this.#clock.offsetOf(node, slot, (request) => sendTo(node, request)).catch(ignore);
    const header = { writer, now: offset === undefined ? undefined : microsFrom(-offset, time) };
    const keys = node.proxied ? [keyOf(steps[0])] : [];
    const request = encodeCall(STAMP, slot, keys, header, [{ at: 0, steps: steps.map(withoutValues), ...facts }]);
    // Whatever refuses a stamp refuses a replay too, and is reported there.
    sendTo(node, request).catch(ignore);
  }
}

/** No redirect is followed: a stamp that is written on both ends of a migration would stop it. */
function sendTo(node: Node, request: Request): Promise<Reply> {
  const reply = request.promise();
  node.send(request);
  return reply;
}
