import { type Bytes, detachValues } from '../../commands/bytes.js';
import { keysOf, type Operation, replacesValue, type Snapshot } from '../../commands/operation.js';
import { isReplyError, type Reply, replyError } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import { isScript } from '../../commands/script.js';
import type { Server } from '../../commands/server.js';
import type { ReplyFormat } from '../../connection/resp/reply-parser.js';
import { FallbackError, quote } from '../../errors.js';
import type { Draft } from '../../journal/format/record.js';
import { noteReplaced } from '../../local/commands/shared/effects.js';
import { type Context, checkArity, type LocalCommand, UnknownKey } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import type { Memory } from '../../local/memory.js';
import { fromSnapshot, toSnapshot } from '../../local/snapshot.js';
import type { Backlog } from '../backlog/backlog.js';
import { localCommandOf } from '../local-support.js';
import { hasReceipt, receiptOf } from '../replay/receipts.js';
import { runScript, ScriptRefused } from '../scripts/run-script.js';
import type { Bases } from './bases.js';
import { executeOnOutlines } from './outline.js';

/** A record's checksum, slot, times and field names. */
const RECORD_OVERHEAD = 160;

export interface RunParts {
  memory: Memory;
  backlog: Backlog;
  bases: Bases;
  maxValueBytes: number;
  /** The shapes in which a script's reply would come from Redis. */
  replyFormat(): ReplyFormat;
  serverOf(slot: number): Server | undefined;
  /** The error for a slot that is not healthy, with a sentence on what to do. */
  slotError(code: 'KEY_UNKNOWN' | 'SLOT_UNAVAILABLE', slot: number, advice: string): Error;
}

/** A request that has run in memory. If it has a draft, that must be journaled before the caller hears the reply. */
export interface Outcome {
  reply: Reply;
  draft: Draft | undefined;
  /** Takes the write out of memory again. */
  undo(): void;
}

/** What a key without pending writes held, for the journal and for an undo. */
interface Before {
  entry: Entry;
  snapshot: Snapshot | undefined;
  value: Entry['value'];
  deadline: number;
  learnedAt: number;
}

function commandOf(part: Request): LocalCommand {
  return localCommandOf(part.spec) as LocalCommand;
}

/** Whether the request's outcome owes nothing to what its keys held. */
export function isBlind(request: Request): boolean {
  return (
    request.write && request.parts === undefined && localCommandOf(request.spec)?.needsBase(request.args) === false
  );
}

/** Runs a request on its keys' entries. If it throws, nothing has changed. */
export function runLocally(request: Request, entries: Entry[], parts: RunParts): Outcome {
  const { memory, backlog, bases } = parts;
  const { slot } = request;
  const server = parts.serverOf(slot);
  if (request.parts) checkQueueing(request.parts, server);
  if (request.write) {
    checkSize(request, request.commands, parts);
    for (const { args } of request.commands) detachValues(args);
  }

  // Redis is known to have this write already, so it is journaled, but tried only on a copy.
  const sent = request.inDoubt ? receiptOf(request)?.number : undefined;
  const included = sent !== undefined && entries.some((entry) => hasReceipt(bases.receipts.get(entry) ?? '', sent));
  const working = included ? entries.map(copyOf) : entries;
  const before = request.write && !included ? noteBefore(entries, isBlind(request), backlog) : [];
  // Redis may hold this very write, which would look like someone else's.
  const inDoubt = request.inDoubt && sent === undefined;
  const remembered = inDoubt ? rememberedInPlaceOf(entries, slot, parts) : [];
  const byKey = working.length > 1 ? new Map(working.map((entry) => [entry.key, entry])) : undefined;
  const context: Context = {
    now: backlog.nextTime(),
    wallOffset: backlog.shift,
    server,
    strict: request.scope.unknownKeys === 'reject',
    entry: (key) => byKey?.get(key) ?? working[0] ?? new Entry(key),
    operations: [],
  };
  const undo = (): void => restore(entries, before, memory);

  let reply: Reply;
  try {
    reply = request.parts?.map((part) => executePart(part, context, parts)) ?? executeOne(request, context, parts);
    // What a script writes is known only now.
    if (context.operations.length > 0 && request.commands.some(({ spec }) => isScript(spec))) {
      checkSize(request, context.operations, parts);
    }
  } catch (error) {
    if (context.operations.length > 0) undo();
    if (error instanceof ScriptRefused) throw parts.slotError('SLOT_UNAVAILABLE', slot, error.advice);
    if (!(error instanceof UnknownKey)) throw error;
    const advice = `Key ${quote(error.key)} is not known locally; set fallback.unknownKeys to "miss" to treat it as absent.`;
    throw parts.slotError('KEY_UNKNOWN', slot, advice);
  }

  const { operations } = context;
  const firstOperationOn = indexByKey(operations, entries.length);
  for (const entry of entries) {
    const written = firstOperationOn(entry.key) !== undefined;
    if (!written && !backlog.hasKey(entry.key)) continue;
    if (written) entry.learnedAt = context.now;
    bases.keep(entry, request);
  }
  if (operations.length === 0) return { reply, draft: undefined, undo };

  const draft: Draft = { slot, at: context.now, operations };
  for (const { snapshot, learnedAt } of before) {
    const first = snapshot && firstOperationOn(snapshot.key);
    if (!snapshot || !first || replacesValue(first)) continue;
    draft.bases ??= [];
    draft.bases.push({ ...snapshot, seenAt: learnedAt });
  }
  if (sent !== undefined) draft.sent = sent;
  if (inDoubt) draft.inDoubt = true;
  for (const entry of remembered) {
    const first = firstOperationOn(entry.key);
    if (first?.was === undefined) continue;
    first.was = first.wasUntil = undefined;
    noteReplaced(first, entry);
  }
  return { reply, draft, undo };
}

/** A base that was fetched after a write was sent may be newer than it, so only memory can say what it replaced. */
function rememberedInPlaceOf(entries: Entry[], slot: number, { bases, backlog }: RunParts): Entry[] {
  return entries.flatMap((entry) => {
    const remembered = backlog.hasKey(entry.key) ? entry : bases.remembered(entry.key, slot);
    return remembered === entry ? [] : [remembered];
  });
}

function indexByKey(operations: Operation[], keyCount: number): (key: Bytes) => Operation | undefined {
  if (keyCount === 1) return () => operations[0];
  const index = new Map<Bytes, Operation>();
  for (const operation of operations.toReversed()) for (const key of keysOf(operation)) index.set(key, operation);
  return (key) => index.get(key);
}

function copyOf(entry: Entry): Entry {
  const snapshot = toSnapshot(entry);
  return snapshot ? fromSnapshot(snapshot) : new Entry(entry.key);
}

function noteBefore(entries: Entry[], blind: boolean, backlog: Backlog): Before[] {
  const before: Before[] = [];
  for (const entry of entries) {
    if (!entry.known || entry.estimated || backlog.hasKey(entry.key)) continue;
    const { value, deadline, learnedAt } = entry;
    // A blind write replaces the value instead of changing it, so the value itself will do for an undo.
    before.push({
      entry,
      snapshot: blind ? undefined : toSnapshot(entry),
      value: blind ? value : undefined,
      deadline,
      learnedAt,
    });
  }
  return before;
}

/** Keys with earlier pending writes are read back from the journal when they are next needed. */
function restore(entries: Entry[], before: Before[], memory: Memory): void {
  for (const { key } of entries) memory.forget(key);
  for (const { entry, snapshot, value, deadline, learnedAt } of before) {
    const restored = snapshot ? fromSnapshot(snapshot) : new Entry(entry.key);
    if (!snapshot) restored.hold(value, deadline);
    restored.learnedAt = learnedAt;
    memory.put(restored);
  }
}

function executeOne(request: Request, context: Context, { replyFormat }: RunParts): Reply {
  if (isScript(request.spec)) return runScript(request, context, replyFormat());
  return executeOnOutlines(commandOf(request), request.args, context);
}

/** Within a transaction, one command's error is its reply, and the others still run. */
function executePart(part: Request, context: Context, parts: RunParts): Reply {
  try {
    return executeOne(part, context, parts);
  } catch (error) {
    if (isReplyError(error)) return error;
    throw error;
  }
}

function checkQueueing(parts: Request[], server: Server | undefined): void {
  const previousErrors = parts.flatMap((part) =>
    isScript(part.spec) ? [] : (checkArity(commandOf(part), part.args, server) ?? []),
  );
  if (previousErrors.length === 0) return;
  throw Object.assign(replyError('EXECABORT Transaction discarded because of previous errors.'), { previousErrors });
}

function checkSize(request: Request, writes: { args: Bytes[] }[], { backlog, maxValueBytes }: RunParts): void {
  let bytes = 0;
  for (const { args } of writes) for (const arg of args) bytes += arg.length;
  if (bytes > maxValueBytes) {
    const message =
      `${request.title} carries ${bytes} bytes, and the local tier takes ${maxValueBytes} in one write. ` +
      'Raise limits.localValueBytes to allow it.';
    throw new FallbackError('INVALID_VALUE', message, { slot: request.slot });
  }
  backlog.requireRoom(bytes + RECORD_OVERHEAD, request.slot);
}
