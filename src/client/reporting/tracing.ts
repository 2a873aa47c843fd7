import { tracingChannel } from 'node:diagnostics_channel';
import { toText } from '../../commands/bytes.js';
import { ignore, type Request } from '../../commands/request.js';
import { HAS_TRACING, traceContext } from '../../connection/dialing/ioredis-internals.js';
import type { Lifecycle } from '../lifecycle.js';

/** Node has had `hasSubscribers` on tracing channels since 20.13; its types do not say so. */
type Channel = ReturnType<typeof tracingChannel> & { readonly hasSubscribers: boolean };

const commands = tracingChannel('ioredis:command') as Channel;
const batches = tracingChannel('ioredis:batch') as Channel;

export function isTraced(): boolean {
  return (commands.hasSubscribers || batches.hasSubscribers) && HAS_TRACING;
}

/** Publishes a call on ioredis's tracing channels, as ioredis would, whichever tier answers it. */
export function trace(request: Request, lifecycle: Lifecycle): void {
  const context = traceContext(request.spec.label, request.args.map(toText), lifecycle.connectionOptions(request.slot));
  const { resolve, reject } = request;
  const outcome = new Promise((settle, fail) => {
    request.resolve = (value) => {
      settle(value);
      resolve(value);
    };
    request.reject = (error) => {
      fail(error);
      reject(error);
    };
  });
  const publish = (channel: Channel, message: object): void => {
    Promise.resolve(channel.tracePromise(() => outcome, message)).catch(ignore);
  };
  publish(commands, context);
  const { parts } = request;
  if (!parts) return;
  const { database, serverAddress, serverPort } = context;
  publish(batches, { batchMode: 'MULTI', batchSize: parts.length, database, serverAddress, serverPort });
}
