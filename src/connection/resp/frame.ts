import { type Bytes, detach } from '../../commands/bytes.js';
import { isFinalReply } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import type { Request } from '../../commands/request.js';
import { type CommandSpec, specOf } from '../../commands/table.js';
import { FallbackError, isError } from '../../errors.js';

// Each piece of a batch costs its own node in V8's string, so line ends are joined to the head that follows them.
const ARGUMENT_HEADS = Array.from({ length: 1024 }, (_, length) => `\r\n$${length}\r\n`);
const MAX_CACHED_HEADS = 16;

function headOf({ heads, encoded }: CommandSpec, count: number): string {
  if (count >= MAX_CACHED_HEADS) return `*${count + 1}\r\n${encoded}`;
  heads[count] ??= detach(`*${count + 1}\r\n${encoded}`);
  return heads[count];
}

function encodeCommand(spec: CommandSpec, args: Bytes[]): string {
  let text = headOf(spec, args.length);
  for (let index = 0; index < args.length; index++) {
    const arg = args[index] as Bytes;
    text = text + (arg.length < 1024 ? ARGUMENT_HEADS[arg.length] : `\r\n$${arg.length}\r\n`) + arg;
  }
  return `${text}\r\n`;
}

const PTTL = specOf('pttl');
const ASKING = encodeCommand(specOf('asking'), []);
const MULTI = encodeCommand(specOf('multi'), []);
const EXEC = encodeCommand(specOf('exec'), []);

/** A script travels as source until the link has run it, and always in a transaction, where NOSCRIPT has no remedy. */
function encodePart({ spec, args, body }: Request, loadedScripts?: Set<string>): string {
  if (body?.kind !== 'script') return encodeCommand(spec, args);
  body.byHash = loadedScripts?.has(body.script.sha);
  if (body.byHash) return encodeCommand(spec, args);
  return encodeCommand(specOf(spec.name.replace('sha', '')), [body.script.source, ...args.slice(1)]);
}

function isTransaction({ parts, attachment }: Request): boolean {
  return parts !== undefined || attachment !== undefined;
}

/** All that a request puts on the wire: `[ASKING] command [PTTL]`, where the command may be `MULTI ... EXEC`. */
export function encodeFrame(request: Request, loadedScripts: Set<string>): string {
  const ttl = request.withTtl ? encodeCommand(PTTL, [request.key as Bytes]) : '';
  if (request.bare) return encodeCommand(request.spec, request.args) + ttl;

  let text = request.asking ? ASKING : '';
  if (!isTransaction(request)) return text + encodePart(request, loadedScripts) + ttl;
  text += MULTI;
  for (const part of request.commands) text += encodePart(part);
  for (const [name, ...args] of request.attachment?.commands ?? []) text += encodeCommand(specOf(name), args);
  return text + EXEC + ttl;
}

/** How many replies the frame gets, not counting that of PTTL. */
export function countReplies(request: Request): number {
  const asking = request.asking ? 1 : 0;
  if (!isTransaction(request)) return asking + 1;
  return asking + 2 + (request.parts?.length ?? 1) + (request.attachment?.commands.length ?? 0);
}

function isDenial(reply: Reply | undefined): reply is Error {
  return isError(reply) && reply.message.startsWith('NOPERM');
}

/** For an EXECABORT: what Redis said to each command as it was queued. */
export const queueReplies = new WeakMap<Error, Reply[]>();

/** Reduces the replies to a frame to the one that answers the request. */
export function decodeFrame(request: Request, replies: Reply[]): Reply {
  const last = replies.at(-1) as Reply;
  const asking = request.asking ? replies.shift() : undefined;
  // Without ASKING the command is sent back where it came from, and the caller would never see why.
  if (isDenial(asking) && isError(last)) return asking;
  if (!isTransaction(request)) return last;
  const [multi, ...queued] = replies;
  if (isDenial(multi) && !queued.every((reply) => isError(reply))) {
    if (!request.parts) return queued[0] as Reply;
    const message = `Redis refused MULTI, so the transaction's commands ran one by one: ${multi.message}`;
    return new FallbackError('OUTCOME_UNKNOWN', message, { cause: multi });
  }
  if (Array.isArray(last)) {
    return request.parts ? last.slice(0, request.parts.length) : (last[0] as Reply);
  }
  if (!isError(last)) return last;

  const previousErrors = replies.slice(0, -1).filter((reply) => isError(reply));
  const notServedHere = previousErrors.find((error) => !isFinalReply(error));
  if (notServedHere) return notServedHere;
  if (request.parts) queueReplies.set(last, queued);
  return request.parts ? Object.assign(last, { previousErrors }) : (previousErrors[0] ?? last);
}
