import { type Bytes, detach } from '../../commands/bytes.js';
import { classifyReply, isFinalReply } from '../../commands/failure.js';
import { rawArgument } from '../../commands/long-arguments.js';
import type { Reply } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import { probeKey } from '../../commands/slot.js';
import { type CommandSpec, specOf } from '../../commands/table.js';
import { FallbackError, isError } from '../../errors.js';
import type { Output } from './output.js';

const MAX_CACHED_HEADS = 16;

function headOf({ heads, encoded }: CommandSpec, count: number): string {
  if (count >= MAX_CACHED_HEADS) return `*${count + 1}\r\n${encoded}`;
  heads[count] ??= detach(`*${count + 1}\r\n${encoded}`);
  return heads[count];
}

function addCommand(output: Output, spec: CommandSpec, args: Bytes[]): void {
  output.addCommand(headOf(spec, args.length), args);
}

const PTTL = specOf('pttl');
/** Unlike a read, it counts no miss in Redis's statistics. */
const PROBE = specOf('del');
const bareCommand = (name: string): Bytes => detach(`${headOf(specOf(name), 0)}\r\n`);
const ASKING = bareCommand('asking');
const MULTI = bareCommand('multi');
const EXEC = bareCommand('exec');

/** A script travels as source until the link has run it, and always in a caller's transaction, where NOSCRIPT has no remedy. */
function addPart(output: Output, { spec, args, body }: Request): void {
  if (body?.kind !== 'script' || body.byHash) addCommand(output, spec, args);
  else addCommand(output, specOf(spec.name.replace('sha', '')), [body.script.source, ...args.slice(1)]);
}

function isTransaction({ parts, attachment, withProbe }: Request): boolean {
  return parts !== undefined || attachment !== undefined || withProbe;
}

/** All that a request puts on the wire: `[ASKING] command [PTTL]`, where the command may be `MULTI ... EXEC`. */
export function addFrame(output: Output, request: Request): void {
  if (request.asking) output.add(ASKING);
  if (request.bare) {
    addCommand(output, request.spec, request.args);
  } else if (isTransaction(request)) {
    output.add(MULTI);
    for (const part of request.commands) addPart(output, part);
    for (const [name, ...args] of request.attachment?.commands ?? []) addCommand(output, specOf(name), args);
    if (request.withProbe) addCommand(output, PROBE, [probeKey(request.slot)]);
    output.add(EXEC);
  } else {
    addPart(output, request);
  }
  if (request.withTtl) addCommand(output, PTTL, [request.key as Bytes]);
}

/** An argument's length and line ends. */
const ARGUMENT_OVERHEAD = 16;

/** About how many bytes the request puts on the wire. */
export function sizeOf({ args, body }: Request): number {
  let size = 0;
  for (let index = 0; index < args.length; index++) size += rawArgument(args, index).length + ARGUMENT_OVERHEAD;
  if (body?.kind === 'transaction') for (const part of body.parts) size += sizeOf(part);
  else if (body && !body.byHash) size += body.script.source.length;
  return size;
}

/** How many replies the frame gets, not counting that of PTTL. */
export function countReplies(request: Request): number {
  const asking = request.asking ? 1 : 0;
  if (!isTransaction(request)) return asking + 1;
  const extras = (request.attachment?.commands.length ?? 0) + (request.withProbe ? 1 : 0);
  return asking + 2 + (request.parts?.length ?? 1) + extras;
}

function isDenial(reply: Reply | undefined): reply is Error {
  return isError(reply) && reply.message.startsWith('NOPERM');
}

/** For an EXECABORT: what Redis said to each command as it was queued. */
export const queueReplies = new WeakMap<Error, Reply[]>();

/** The answer to a request that did not run, perhaps only because of its probe. */
export const PROBE_FAILED = new Error('Redis refused the probe');

/** Whether the replies to a frame with a probe show that the server, or its ACL, will never take one. */
export function forbidsProbes(replies: Reply[]): boolean {
  if (Array.isArray(replies.at(-1))) return false;
  return [replies[0], ...replies.slice(-2)].some((reply) => isError(reply) && /^ERR|NOPERM/.test(reply.message));
}

/** Reduces the replies to a frame to the one that answers the request. */
export function decodeFrame(request: Request, replies: Reply[]): Reply {
  const last = replies[replies.length - 1] as Reply;
  const asking = request.asking ? replies.shift() : undefined;
  // Without ASKING the command is sent back where it came from, and the caller would never see why.
  if (isDenial(asking) && isError(last)) return asking;
  if (!isTransaction(request)) return last;
  const multi = replies[0];
  if (request.withProbe && isError(multi) && !request.parts) return replies[1] as Reply;
  if (isDenial(multi) && !replies.every((reply) => isError(reply))) {
    if (!request.parts) return replies[1] as Reply;
    const message = `Redis refused MULTI, so the transaction's commands ran one by one: ${multi.message}`;
    return new FallbackError('OUTCOME_UNKNOWN', message, { cause: multi });
  }
  if (Array.isArray(last)) {
    if (!request.parts) return last[0] as Reply;
    return last.length > request.parts.length ? last.slice(0, request.parts.length) : last;
  }
  if (!isError(last)) return last;

  const previousErrors = replies.slice(0, -1).filter((reply) => isError(reply));
  if (request.withProbe && !isError(multi) && classifyReply(last).kind !== 'cut-off') {
    if (previousErrors.length === 0 || isError(replies.at(-2))) return PROBE_FAILED;
  }
  const notServedHere = previousErrors.find((error) => !isFinalReply(error));
  if (notServedHere) return notServedHere;
  if (request.parts) queueReplies.set(last, replies.slice(1));
  return request.parts ? Object.assign(last, { previousErrors }) : (previousErrors[0] ?? last);
}
