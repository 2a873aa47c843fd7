import { classifyReply } from '../../commands/failure.js';
import { keysOf, replacesValue } from '../../commands/operation.js';
import { isReplyError, replyError } from '../../commands/reply.js';
import { toError } from '../../errors.js';
import { heapLimit } from '../../heap.js';
import type { JournalRecord } from '../../journal/format/record.js';
import type { Memory } from '../../local/memory.js';
import type { Node } from '../../routing/topology/node.js';
import type { Topology } from '../../routing/topology/topology.js';
import { forEachSliced, paceFor } from '../../time/pacer.js';
import { jitter } from '../../time/stopwatch.js';
import { clearTimeout, setTimeout } from '../../time/timers.js';
import type { Backlog } from '../backlog/backlog.js';
import type { LocalTier } from '../serving/local-tier.js';
import { RESYNCING, type SlotStates } from '../states/slot-states.js';
import { BatchSender } from './batch-sender.js';
import type { Conflicts } from './conflicts.js';
import type { BatchResult } from './encoding.js';
import { replayMark, type SpentMarks, sentMark } from './marks.js';
import type { RedisClock, Send } from './redis-clock.js';
import { isOutOfMemory, refusalOf, withoutArguments } from './refusals.js';
import { ReplayLink } from './replay-link.js';
import type { RightsCheck } from './rights-check.js';

/** A round is kept short, because it occupies our event loop and then Redis's while healthy slots wait. */
const ROUND_RECORDS = 256;
const ROUND_SLOTS = 64;
/** In an app that is quiet, so many times longer. A round's records then lie close enough on disk to share reads. */
const QUIET_FACTOR = 8;
const ROUND_BYTES = 1024 * 1024;
const LEAST_ROUND_BYTES = 4 * 1024;
/** For the lines of all rounds under way. As records and then as commands, short values take ten times as much. */
const ALL_ROUNDS_BYTES = heapLimit() / 48;
/** Rounds under way to one master, so that we prepare one while it applies another. A busy app leaves room for one. */
const ROUNDS_AT_ONCE = 3;
/** While Redis is out of memory, one try in `LOOK_AHEAD_EVERY` looks this many rounds ahead for a DEL. */
const LOOK_AHEAD = 64;
const LOOK_AHEAD_EVERY = 4;

export interface ResyncParts {
  topology: Topology;
  states: SlotStates;
  backlog: Backlog;
  memory: Memory;
  localTier: LocalTier;
  conflicts: Conflicts;
  spentMarks: SpentMarks;
  clock: RedisClock;
  rights: RightsCheck;
  waitForReplicas: number;
  /** Whether the memory tier keeps values that have no pending write. */
  remember: boolean;
  /** Rises while the app is using Redis. */
  healthyCalls(): number;
  /** No replay is under way or due. */
  onIdle(): void;
}

/** The slots that wait to replay to one master. */
interface Drain {
  readonly link: ReplayLink;
  /** These go first: callers are being held for them. */
  readonly urgent: Set<number>;
  readonly waiting: Set<number>;
  workers: number;
  /** The last round went well, and the app made no call meanwhile. */
  quiet: boolean;
}

function roundsAtOnce({ quiet }: Drain): number {
  return quiet ? ROUNDS_AT_ONCE : 1;
}

/** Replays each slot's backlog, in order, to the master that owns the slot now. */
export class Resync {
  replayed = 0;
  readonly #parts: ResyncParts;
  readonly #sender: BatchSender;
  /** By master: how much a round carries. It shrinks when the link fails, so that any backlog crosses a slow one. */
  readonly #roundBytes = new WeakMap<Node, number>();
  readonly #drains = new Map<Node, Drain>();
  /** Slots with a batch under way, or resting after a failure. A slot never has two batches at once. */
  readonly #busy = new Map<number, NodeJS.Timeout | undefined>();
  readonly #failures = new Map<number, number>();
  #closed = false;

  constructor(parts: ResyncParts) {
    this.#parts = parts;
    this.#sender = new BatchSender(parts);
  }

  get idle(): boolean {
    return this.#drains.size === 0;
  }

  schedule(slot: number, urgent = false): void {
    const { topology, backlog, waitForReplicas } = this.#parts;
    const node = topology.owners[slot];
    if (this.#closed || this.#busy.has(slot) || !node?.usable) return;
    let drain = this.#drains.get(node);
    if (!drain) {
      const link = new ReplayLink(node, topology, backlog, waitForReplicas);
      drain = { link, urgent: new Set(), waiting: new Set(), workers: 0, quiet: false };
      this.#drains.set(node, drain);
    }
    drain[urgent ? 'urgent' : 'waiting'].add(slot);
    if (drain.workers < roundsAtOnce(drain)) void this.#work(node, drain);
  }

  async #work(node: Node, drain: Drain): Promise<void> {
    drain.workers++;
    // Slots are scheduled in bulk; let the rest arrive.
    await undefined;
    for (let slots = this.#take(node, drain); slots.length > 0; slots = this.#take(node, drain)) {
      const failures = new Map<number, Error>();
      const callsBefore = this.#parts.healthyCalls();
      await this.#round(node, drain, slots, failures).catch((error) => {
        for (const slot of slots) failures.set(slot, failures.get(slot) ?? toError(error));
      });
      if (this.#closed) break;
      const busy = this.#parts.healthyCalls() !== callsBefore;
      const bytes = this.#resize(node, [...failures.values()]);
      drain.quiet = !busy && bytes === ROUND_BYTES;
      paceFor(busy);
      for (const slot of slots) this.#afterRound(slot, node, failures.get(slot));
      if (drain.workers > roundsAtOnce(drain)) break;
      if (drain.workers < roundsAtOnce(drain) && drain.waiting.size > 0) void this.#work(node, drain);
    }
    if (--drain.workers > 0) return;
    paceFor(true);
    drain.link.close();
    this.#drains.delete(node);
    if (this.idle && !this.#closed) this.#parts.onIdle();
  }

  #resize(node: Node, failures: Error[]): number {
    const before = this.#roundBytes.get(node) ?? ROUND_BYTES;
    const linkFailed = failures.some((failure) => refusalOf(failure) === 'link');
    const bytes = linkFailed ? Math.max(before / 4, LEAST_ROUND_BYTES) : Math.min(before * 1.25, ROUND_BYTES);
    this.#roundBytes.set(node, bytes);
    return bytes;
  }

  #take(node: Node, { urgent, waiting, quiet }: Drain): number[] {
    const { topology, backlog, states } = this.#parts;
    const slots: number[] = [];
    const factor = quiet ? QUIET_FACTOR : 1;
    let records = 0;
    for (const queue of [urgent, waiting]) {
      for (const slot of queue) {
        if (records >= factor * ROUND_RECORDS || slots.length >= factor * ROUND_SLOTS) return slots;
        queue.delete(slot);
        const pending = backlog.pending(slot);
        // Whatever changes these facts also has the slot scheduled again.
        if (this.#busy.has(slot) || topology.owners[slot] !== node || states.outageOf(slot) || !node.usable) continue;
        if (pending === 0 || this.#closed || !backlog.beginReplay(slot)) continue;
        this.#busy.set(slot, undefined);
        slots.push(slot);
        records += pending;
      }
    }
    return slots;
  }

  async #round(node: Node, drain: Drain, slots: number[], failures: Map<number, Error>): Promise<void> {
    const { topology, backlog, localTier, conflicts, states } = this.#parts;
    const link = await drain.link.open();
    for (const slot of slots) {
      // Each batch lets in half as many new writes as it takes out, and the last lets in none.
      if (states.states[slot] === RESYNCING)
        localTier.throttle(slot, backlog.pending(slot) > ROUND_RECORDS ? ROUND_RECORDS / 2 : 0);
    }
    const batches = await this.#read(node, slots);
    // What is pending is still on its way to the disk.
    if (batches.length === 0) await new Promise((resolve) => backlog.journal?.afterAppends(resolve));

    const send: Send = (request) => link.run(request);
    const sendAnew: Send = async (request) => (await drain.link.open()).run(request);
    const results: BatchResult[] = [];
    const replay = async (batch: JournalRecord[]): Promise<void> => {
      const { slot } = batch[0] as JournalRecord;
      try {
        const result = await this.#sender.send(node, batch, send, sendAnew);
        if (result.applied.length > 0) results.push(result);
        if (result.refusal) failures.set(slot, replyError(result.refusal));
      } catch (error) {
        failures.set(slot, toError(error));
      }
    };
    const replays: Promise<void>[] = [];
    await forEachSliced(batches, (batch) => replays.push(replay(batch)));
    await Promise.all(replays);
    if (results.length === 0) return;
    await drain.link.confirm(link);
    const confirmed = results.filter(({ applied }) => topology.owners[applied[0]?.slot as number] === node);
    await conflicts.settle(confirmed);
    this.#parts.rights.onReplayed(node);
    const stampFailure = results.find((result) => result.stampFailure)?.stampFailure;
    if (stampFailure) {
      const message = `${node.address} keeps no stamps, so clients' writes land in the order of their replay: ${stampFailure}`;
      topology.report('resync', new Error(message));
    }
    await forEachSliced(confirmed, ({ applied }) => this.#drop(applied));
  }

  /** One record shows whether a refusal has ended. For want of memory, one far behind it may be what ends it. */
  async #read(node: Node, slots: number[]): Promise<JournalRecord[][]> {
    const { backlog, states } = this.#parts;
    const bytes = this.#roundBytes.get(node) ?? ROUND_BYTES;
    const share = ALL_ROUNDS_BYTES / this.#drains.size;
    const lacksMemory = (slot: number): boolean => isOutOfMemory(states.stuck.get(slot));
    if (slots.some((slot) => lacksMemory(slot) && (this.#failures.get(slot) ?? 0) % LOOK_AHEAD_EVERY === 0)) {
      const batches = await backlog.readBatches(slots, LOOK_AHEAD * ROUND_RECORDS, Math.min(LOOK_AHEAD * bytes, share));
      const deletes = ({ operations }: JournalRecord): boolean => operations.some(({ name }) => name === 'del');
      return batches.map((batch) => batch.slice(0, Math.max(batch.findLastIndex(deletes) + 1, 1)));
    }
    const allStuck = slots.every((slot) => states.stuck.has(slot) && !lacksMemory(slot));
    return backlog.readBatches(slots, allStuck ? 1 : ROUND_RECORDS, Math.min(bytes, share / ROUNDS_AT_ONCE));
  }

  #drop(records: JournalRecord[]): void {
    const { backlog, memory, spentMarks, states, remember } = this.#parts;
    const { slot, origin, seq } = records.at(-1) as JournalRecord;
    backlog.drop(records);
    spentMarks.add(replayMark(origin, slot), slot, seq);
    this.replayed += records.length;
    this.#failures.delete(slot);
    states.stuck.delete(slot);
    const ours = origin === backlog.journal?.id;
    for (const { operations, sent } of records) {
      if (sent !== undefined && !ours) spentMarks.add(sentMark(origin, slot), slot);
      for (const operation of operations) {
        // Redis may have merged a delta with those of other processes, so our result is no longer its value.
        if (remember && ours && replacesValue(operation)) continue;
        for (const key of keysOf(operation)) if (!backlog.hasKey(key)) memory.forget(key);
      }
    }
  }

  #afterRound(slot: number, node: Node, failure: Error | undefined): void {
    const { states, localTier, backlog } = this.#parts;
    backlog.endReplay(slot, failure !== undefined);
    if (failure && backlog.pending(slot) > 0) {
      this.#rest(slot, node, failure);
      localTier.unthrottle(slot);
    } else {
      this.#busy.delete(slot);
      if (backlog.pending(slot) > 0) this.schedule(slot, true);
    }
    states.reconcile(slot);
  }

  #rest(slot: number, node: Node, failure: Error): void {
    const { topology, states } = this.#parts;
    const { maxRetries, checkInterval } = topology.settings;
    const meaning = isReplyError(failure) ? classifyReply(failure) : undefined;
    if (meaning?.kind === 'refusing' || meaning?.kind === 'cut-off') node.refused(failure);
    // The address may have led to a primary that was demoted before we first reached it.
    if (meaning?.kind === 'read-only' && !node.refused(failure)) node.redial();
    if (refusalOf(failure) === 'set-up') this.#parts.rights.onRefused(node, failure);
    if (meaning?.kind === 'redirect' && meaning.redirect.type === 'MOVED' && !topology.settings.standalone) {
      topology.assign(slot, topology.named(meaning.redirect.host, meaning.redirect.port, node));
    } else if (node.usable) {
      const message = `${node.address} did not take a batch of pending writes, which is kept: ${withoutArguments(failure.message)}`;
      topology.report('resync', new Error(message, { cause: failure }));
      // If the node has died, its shared link is what finds out.
      if (!meaning) node.call('ping').catch(() => {});
    }
    const failures = node.usable ? (this.#failures.get(slot) ?? 0) + 1 : 0;
    this.#failures.set(slot, failures);
    if (failures > 0 && failures >= maxRetries) states.stuck.set(slot, failure);
    const delay = failures < maxRetries ? failures * 10 : checkInterval * Math.min(failures - maxRetries + 1, 4);
    const timer = setTimeout(() => {
      this.#busy.delete(slot);
      states.reconcile(slot);
    }, jitter(delay));
    this.#busy.set(slot, timer);
  }

  close(): void {
    this.#closed = true;
    for (const timer of this.#busy.values()) clearTimeout(timer);
  }
}
