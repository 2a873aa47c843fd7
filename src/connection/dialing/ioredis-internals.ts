/**
 * Everything that this library takes from ioredis without ioredis documenting it.
 * test/connection/dialing/ioredis-internals.test.ts pins each piece, or test/client/ does where it takes a whole client.
 */
import type { Socket } from 'node:net';
import { Cluster, Command, Redis, type RedisOptions } from 'ioredis';
import { withRealTicks } from '../../time/timers.js';

export interface ReplyContext {
  protocol: 2 | 3;
  replyMapping: 'legacy' | 'resp3';
}

interface TraceContext {
  database: number;
  serverAddress: string;
  serverPort: number | undefined;
}

interface CommandInternals {
  _transformer: {
    argument: Record<string, ((args: unknown[]) => unknown[]) | undefined>;
    reply: Record<string, unknown>;
  };
  /** Not in every version. */
  redactSensitiveArgs?<T>(name: string, args: T[]): T[];
}

const command = Command as unknown as CommandInternals;

/** Takes the socket from a connection that has finished its handshake. The connection must not be used afterwards. */
export function takeSocket(connection: Redis): { socket: Socket; protocol: 2 | 3 } {
  const socket = connection.stream as Socket;
  socket.removeAllListeners('data');
  return { socket, protocol: connection.condition?.protocol === 3 ? 3 : 2 };
}

/** ioredis opens its socket and tells its status on the next tick, which under Jest's fake timers never comes. */
export function useRealTicks(connection: Redis): void {
  type Method = (...args: unknown[]) => unknown;
  const internals = connection as unknown as { setStatus: Method; connector: { connect: Method } };
  internals.setStatus = withRealTicks(internals.setStatus.bind(connection));
  internals.connector.connect = withRealTicks(internals.connector.connect.bind(internals.connector));
}

/** Ends a connection now. `disconnect()` alone waits for the other side, which may be frozen. */
export function destroyConnection(connection: Redis): void {
  if (connection.status === 'end') return;
  if (!connection.stream?.destroyed || connection.status === 'reconnecting') connection.disconnect();
  connection.stream?.destroy();
}

/** Whether the connection is in its handshake or has commands unanswered. */
export function isWaiting({ status, commandQueue }: Redis): boolean {
  return status === 'connecting' || status === 'connect' || (status === 'ready' && commandQueue.length > 0);
}

/** Applies what `Command.setArgumentTransformer` has registered, such as the object form of HSET. */
export function transformArguments(label: string, args: unknown[]): unknown[] {
  const transform = command._transformer.argument[label];
  return transform === undefined || label in Object.prototype ? args : transform(args);
}

/** Versions differ on whether 1e21 is sent with its exponent, and a key must not change with the client. */
export function spellLargeInteger(value: number): string {
  return new Command('', [value]).args[0] as string;
}

export function hasReplyTransformer(label: string, name: string): boolean {
  const { reply } = command._transformer;
  return reply[name] !== undefined || (label !== name && reply[label] !== undefined);
}

/** Applies what `Command.setReplyTransformer` has registered, such as the object form of HGETALL. */
export function transformReply(label: string, reply: unknown, { protocol, replyMapping }: ReplyContext): unknown {
  return Command.prototype.transformReply.call({ name: label, protocol, replyMapping }, reply as Buffer);
}

const SENSITIVE = new Set(['auth', 'hello', 'migrate', 'acl', 'config', 'sentinel']);

export function redactArguments(name: string, args: string[]): string[] {
  return command.redactSensitiveArgs?.(name, args) ?? (SENSITIVE.has(name) ? args.map(() => '[REDACTED]') : args);
}

type Send = (command: Command, stream?: undefined, node?: object) => unknown;

/** The `sendCommand` of one of ioredis's classes, which a tracer or a spy may have wrapped, even before we were loaded. */
class SendMethod {
  readonly #prototype: { sendCommand: Send };
  #seen: Send | undefined;
  #wrapped = false;

  constructor(prototype: { sendCommand: Send }) {
    this.#prototype = prototype;
  }

  isWrapped(): boolean {
    const send = this.#prototype.sendCommand;
    if (send !== this.#seen) {
      this.#seen = send;
      this.#wrapped = !Function.prototype.toString.call(send).includes('.offlineQueue.push(');
    }
    return this.#wrapped;
  }

  /**
   * Shows the command to the wrapper, if there is one. The wrapper ends by calling ioredis's method, which finds a
   * client that is not connected, and so puts the command in an offline queue. That queue is `proceed`.
   */
  pass(client: object, options: object, command: Command, proceed: () => unknown): unknown {
    if (!this.isWrapped()) return proceed() ?? command.promise;
    const base = Object.prototype.isPrototypeOf.call(this.#prototype, client) ? client : this.#prototype;
    const standIn = Object.assign(Object.create(base), {
      status: 'connecting',
      options: {
        ...options,
        enableOfflineQueue: true,
        commandTimeout: undefined,
        commandTimeoutIncludesOfflineQueue: false,
        blockingTimeout: 0,
      },
      condition: { select: 0 },
      offlineQueue: { length: 1, push: proceed },
      emit: () => false,
    });
    // A cluster's method that is given a node does not follow redirects itself.
    const rest = this.#prototype === Cluster.prototype ? ([undefined, {}] as const) : ([] as const);
    return this.#prototype.sendCommand.call(standIn, command, ...rest);
  }
}

export const SERVER_SEND = new SendMethod(Redis.prototype);
export const CLUSTER_SEND = new SendMethod(Cluster.prototype);

/** Older versions have no tracing channels. */
export const HAS_TRACING = '_buildCommandContext' in Redis.prototype;

/** What ioredis publishes on its `ioredis:command` channel, with values masked by its rules. */
export function traceContext(name: string, args: unknown[], options: RedisOptions): TraceContext {
  const prototype = Redis.prototype as unknown as {
    _getServerAddress(): unknown;
    _buildCommandContext(command: unknown): TraceContext;
  };
  const connection = { options, _getServerAddress: prototype._getServerAddress };
  return prototype._buildCommandContext.call(connection, { name, args });
}

/** How long the command asks Redis to block, in ms: 0 for ever, and null for a read that does not block. */
export function blockingTimeOf(name: string, args: string[]): number | null | undefined {
  return Command.prototype.extractBlockingTimeout?.call({ name, args });
}
