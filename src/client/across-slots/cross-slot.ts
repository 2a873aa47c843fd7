import { type Bytes, toText } from '../../commands/bytes.js';
import { isReplyError, type Reply, replyError } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import { slotOf } from '../../commands/slot.js';
import { SPLITTERS } from '../../commands/split.js';
import { FallbackError, quote } from '../../errors.js';
import type { Dispatcher } from '../../fallback/dispatcher.js';
import { lackOfHeap } from '../../fallback/serving/call-line.js';
import type { Watches } from '../calls/watches.js';

interface Part {
  readonly args: Bytes[];
  /** Where its keys stood among the caller's. */
  readonly positions: number[];
  error?: Error;
}

export function crossSlotError(title: string, keys: Bytes[]): FallbackError {
  const first = keys[0] as Bytes;
  const other = keys.find((key) => slotOf(key) !== slotOf(first)) as Bytes;
  const message =
    `CROSSSLOT ${title} needs all its keys in one slot, but ${quote(first)} is in slot ${slotOf(first)} and ` +
    `${quote(other)} in slot ${slotOf(other)}. Give them a common {hash tag}. Nothing was sent.`;
  return new FallbackError('CROSSSLOT', message, { slot: slotOf(first) });
}

/** Runs a command whose keys lie in several slots as one command per slot, if that is safe. */
export function runAcrossSlots(dispatcher: Dispatcher, whole: Request, prefix: Bytes, watches: Watches): void {
  const { spec, args, scope } = whole;
  const splitter = SPLITTERS.get(spec.name);
  if (!splitter || args.length % splitter.stride !== 0) {
    const wrongArity = splitter && replyError(`ERR wrong number of arguments for '${spec.name}' command`);
    whole.fail(wrongArity ?? crossSlotError(whole.title, whole.keys));
    return;
  }
  const { stride } = splitter;
  const parts = new Map<number, Part>();
  for (let index = 0; index < args.length; index += stride) {
    const slot = slotOf(args[index] as Bytes);
    const part = parts.get(slot);
    if (part === undefined) {
      parts.set(slot, { args: args.slice(index, index + stride), positions: [index / stride] });
    } else {
      part.args.push(...args.slice(index, index + stride));
      part.positions.push(index / stride);
    }
  }

  // Refused part by part, a flood of these would take as much heap as if it had been let in.
  const refusal = lackOfHeap(whole);
  if (refusal && [...parts.keys()].some((slot) => dispatcher.diverted[slot] !== 0)) {
    whole.fail(describeFailure(whole, [{ args, positions: [], error: refusal }], stride, prefix));
    return;
  }

  let total: Reply | undefined;
  let missing = parts.size;
  const finish = (): void => {
    if (--missing > 0) return;
    whole.settled = false;
    const failed = [...parts.values()].some(({ error }) => error);
    if (failed) whole.fail(describeFailure(whole, [...parts.values()], stride, prefix));
    else whole.succeed(total as Reply);
  };
  // From here on the parts have the deadline, so that the error can say which of them went through.
  whole.settled = true;
  for (const [slot, part] of parts) {
    const request = new Request(spec, part.args, scope);
    request.key = part.args[0];
    request.slot = slot;
    if (part.positions.length > 1) request.severalKeys = keysOf(part, stride);
    request.resolve = (reply: Reply) => {
      total = splitter.merge(total, reply, part.positions);
      finish();
    };
    request.reject = (error) => {
      part.error = error;
      finish();
    };
    if (scope.commandTimeout > 0) dispatcher.commandTimeouts.watch(request, scope.commandTimeout);
    watches.keepFresh(request);
    dispatcher.submit(request);
  }
}

function keysOf({ args }: Part, stride: number): Bytes[] {
  return args.filter((_, index) => index % stride === 0);
}

function describeFailure(whole: Request, parts: Part[], stride: number, prefix: Bytes): Error {
  const errors = parts.flatMap(({ error }) => error ?? []);
  const cause = errors.find((error) => (error as FallbackError).code === 'OUTCOME_UNKNOWN') ?? (errors[0] as Error);
  if (!whole.write) return cause;
  const keysWhere = (failed: boolean): string[] =>
    parts
      .filter(({ error }) => Boolean(error) === failed)
      .flatMap((part) => keysOf(part, stride).map((key) => toText(key.slice(prefix.length))));
  const keys = { appliedKeys: keysWhere(false), failedKeys: keysWhere(true) };
  // The cause may be one that other calls fail with too, such as a wrong password, so it is left as it is.
  if (isReplyError(cause)) return Object.assign(replyError(cause.message), keys);
  if (!(cause instanceof FallbackError)) {
    return Object.assign(new Error(cause.message, { cause }), { code: (cause as NodeJS.ErrnoException).code }, keys);
  }
  const message =
    `${whole.title} was split across slots, and ${keys.appliedKeys.length} of its ${whole.keys.length} keys went ` +
    `through (see appliedKeys and failedKeys). ${cause.message}`;
  return Object.assign(new FallbackError(cause.code, message, { cause, slot: cause.slot, node: cause.node }), keys);
}
