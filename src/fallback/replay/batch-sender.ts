import { isReplyError, replyError } from '../../commands/reply.js';
import { toError } from '../../errors.js';
import type { JournalRecord } from '../../journal/format/record.js';
import type { Node } from '../../routing/topology/node.js';
import { now } from '../../time/clock.js';
import type { Backlog } from '../backlog/backlog.js';
import type { SlotStates } from '../states/slot-states.js';
import { type Conflicts, UndecidedConflict } from './conflicts.js';
import { allApplied, type BatchOptions, type BatchResult, decodeResult, encodeBatch, encodeSets } from './encoding.js';
import { type RedisClock, readClockByScript, type Send } from './redis-clock.js';
import { isKeyDenial, refusalOf, withoutArguments } from './refusals.js';

/** How often a record may fail alone, while the master takes other scripts, before it becomes a dead letter. */
const STRIKES = 3;
/** Redis hangs up on an argument that is too long, which is never one below this size. So may a bad network. */
const HANG_UP_BYTES = 1024 * 1024;
const HANG_UP_STRIKES = 10;

export interface SenderParts {
  backlog: Backlog;
  states: SlotStates;
  conflicts: Conflicts;
  clock: RedisClock;
}

/** What a slot's last failures have taught. */
interface Setback {
  /** The most records in its next batch. */
  limit: number;
  /** The record that has failed alone, how often, and once that is too often, why. */
  suspect?: { id: string; strikes: number; rejected?: string };
}

function idOf({ origin, seq }: JournalRecord): string {
  return `${origin} ${seq}`;
}

function strikesAllowed(record: JournalRecord, error: Error): number {
  if (refusalOf(error) === 'unknown') return STRIKES;
  const isLarge = record.operations.some(({ args }) => args.some((arg) => arg.length > HANG_UP_BYTES));
  const { code } = error as NodeJS.ErrnoException;
  return isLarge && (code === 'ECONNRESET' || code === 'EPIPE') ? HANG_UP_STRIKES : Infinity;
}

/** A proxy may keep each key on another server, so a script must keep to one. */
function sameKeyPrefix(batch: JournalRecord[]): JournalRecord[] {
  const key = batch[0]?.operations[0]?.key;
  const end = batch.findIndex(({ operations }) => operations.some((operation) => operation.key !== key));
  return end < 0 ? batch : batch.slice(0, Math.max(end, 1));
}

/** Gets one slot's batch applied. After a failure it sends less, down to the one record that may be to blame. */
export class BatchSender {
  readonly #parts: SenderParts;
  readonly #setbacks = new Map<number, Setback>();

  constructor(parts: SenderParts) {
    this.#parts = parts;
  }

  /** `sendAnew` must work even if the connection of `send` has been lost. */
  async send(node: Node, records: JournalRecord[], send: Send, sendAnew: Send): Promise<BatchResult> {
    const first = records[0] as JournalRecord;
    const { slot } = first;
    const setback = this.#setbacks.get(slot);
    const rejected = setback?.suspect?.id === idOf(first) ? setback.suspect.rejected : undefined;
    const batch = (node.proxied ? sameKeyPrefix(records) : records).slice(0, rejected ? 1 : setback?.limit);
    const { clock } = this.#parts;
    // An await would take the encoding out of the caller's slice of time.
    const offset = clock.known(node) ?? (await clock.offsetOf(node, slot, send));
    const result = await this.#converse(node, batch, send, { offset, rejected }).catch(async (error) => {
      if (!(error instanceof UndecidedConflict)) await this.#onFailure(batch, toError(error), sendAnew);
      throw error;
    });
    if (result.applied.length === 0 && result.refusal) {
      await this.#onFailure(batch, replyError(result.refusal), sendAnew);
    } else if (setback && setback.limit < records.length) {
      this.#setbacks.set(slot, { limit: setback.limit * 2 });
    } else {
      this.#setbacks.delete(slot);
    }
    return result;
  }

  /** Sends the batch again for as long as it stops at a conflict that the caller's function decides. */
  async #converse(
    node: Node,
    batch: JournalRecord[],
    send: Send,
    { offset, rejected }: Pick<BatchOptions, 'offset' | 'rejected'>,
  ): Promise<BatchResult> {
    const { backlog, conflicts, states } = this.#parts;
    const { slot } = batch[0] as JournalRecord;
    const lostData = node.lostDataAt > 0 && node.lostDataAt >= (states.degradedAt[slot] as number);
    const decided: Record<string, string> = {};
    const { lifetimes } = backlog;
    const { policy } = conflicts;
    const options = (undeclared: boolean): BatchOptions => ({
      now: now(),
      offset,
      rejected,
      lifetimes,
      policy,
      decided,
      lostData,
      undeclared,
    });
    const sets = rejected === undefined && encodeSets(batch, options(false));
    const done = sets && (await send(sets).catch((error) => (isKeyDenial(error) ? 0 : Promise.reject(error))));
    if (done === batch.length) return allApplied(batch);

    const sendBatch = (undeclared: boolean) => send(encodeBatch(batch, options(undeclared)));
    const remotes = new Map<unknown, string | null>();
    let superseded = 0;
    // A key that keeps changing must not keep us here; what has been applied is progress, and the rest comes again.
    for (let asked = 0; ; asked++) {
      const reply = await sendBatch(false).catch((error) =>
        isKeyDenial(error) ? sendBatch(true) : Promise.reject(error),
      );
      const result = decodeResult(batch, reply);
      result.superseded += superseded;
      superseded = result.superseded;
      for (const note of result.notes) {
        note.remote ??= remotes.get(note.operation) ?? null;
        remotes.set(note.operation, note.remote);
      }
      if (!result.question || asked >= 2 * batch.length + 8) return result;
      decided[result.question.id] = conflicts.decide(result.question);
    }
  }

  async #onFailure(batch: JournalRecord[], error: Error, send: Send): Promise<void> {
    const refusal = refusalOf(error);
    if (refusal === 'passing' || refusal === 'set-up') return;
    const first = batch[0] as JournalRecord;
    const id = idOf(first);
    const earlier = this.#setbacks.get(first.slot)?.suspect;
    const suspect = earlier?.id === id ? earlier : { id, strikes: 0, rejected: undefined };
    this.#setbacks.set(first.slot, { limit: Math.ceil(batch.length / 4), suspect });

    const allowed = strikesAllowed(first, error);
    if (batch.length > 1 || allowed === Infinity) return;
    const takesOthers = await readClockByScript(first.slot, send).then(
      () => true,
      () => false,
    );
    if (!takesOthers || ++suspect.strikes < allowed) return;
    suspect.rejected = isReplyError(error) ? withoutArguments(error.message) : `Redis never took it: ${error.message}`;
  }
}
