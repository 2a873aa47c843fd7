/**
 * ioredis passes every call through `sendCommand`, so tracers and spies wrap it. Here a call takes that way only while
 * something has: otherwise no `Command` is ever made.
 */
import { isUtf8 } from 'node:buffer';
import { Command } from 'ioredis';
import { type Bytes, isAscii, toBuffer } from '../../commands/bytes.js';
import type { Request } from '../../commands/request.js';
import { specOf } from '../../commands/table.js';
import { CLUSTER_SEND, SERVER_SEND } from '../../connection/dialing/ioredis-internals.js';
import { queueMicrotask } from '../../time/timers.js';
import type { Handle } from './handle.js';
import type { Grouping } from './transactions.js';

/** The call that a `Command` of our making stands for. */
interface CallSource {
  readonly handle: Handle;
  readonly request: Request;
  readonly grouping: Grouping;
}

const origins = new WeakMap<Command, CallSource>();

export function isIoredisWrapped(): boolean {
  return SERVER_SEND.isWrapped() || CLUSTER_SEND.isWrapped();
}

function toArgument(bytes: Bytes): string | Buffer {
  if (isAscii(bytes)) return bytes;
  const buffer = toBuffer(bytes);
  return isUtf8(buffer) ? buffer.toString() : buffer;
}

/** The `Command` that ioredis would have made for the call. */
export function toCommand(handle: Handle, request: Request, grouping: Grouping = handle): Command {
  const { binary, friendlyStacks } = handle.lifecycle;
  const options = {
    replyEncoding: request.shaper === binary ? null : ('utf8' as const),
    errorStack: friendlyStacks ? new Error() : undefined,
  };
  // It gets its name afterwards, or its arguments would be transformed a second time.
  const command = new Command('', request.args.map(toArgument), options);
  command.name = request.spec.label;
  origins.set(command, { handle, request, grouping });
  return command;
}

/** A request that settles the command. It is built anew, as a wrapper may have changed the arguments. */
function toRequest(handle: Handle, command: Command, origin: CallSource | undefined): Request {
  const { raw } = handle.lifecycle;
  // The replies of a transaction come in one array, which only the requests can take apart.
  const shaper = origin?.grouping.queued ? origin.request.shaper : undefined;
  const request = handle.rebuild(specOf(command.name), command.args, shaper ?? raw, origin?.request.script);
  if (shaper) command.transformReply = (reply) => reply;
  // Never straight away: a tracer wraps `resolve` and `reject` only once `sendCommand` has returned.
  request.resolve = (reply) =>
    queueMicrotask(() => {
      // ioredis 5 has no such method.
      command.setReplyContext?.(raw.context);
      command.resolve(reply);
    });
  request.reject = (error) => queueMicrotask(() => command.reject(error));
  return request;
}

/** Sends the command by way of whatever wraps ioredis's own `sendCommand`: a cluster's first, and then a node's. */
export function sendThroughIoredis(client: object, caller: Handle, command: Command): unknown {
  const origin = origins.get(command);
  const handle = origin?.handle ?? caller;
  const { lifecycle } = handle;
  const send = (): void => handle.send(toRequest(handle, command, origin), origin?.grouping);
  const throughNode = (): unknown => {
    const options = SERVER_SEND.isWrapped()
      ? lifecycle.connectionOptions(origin?.request.slot ?? command.getSlot())
      : {};
    return SERVER_SEND.pass(client, options, command, send);
  };
  return lifecycle.standalone
    ? throughNode()
    : CLUSTER_SEND.pass(client, lifecycle.client.options, command, throughNode);
}
