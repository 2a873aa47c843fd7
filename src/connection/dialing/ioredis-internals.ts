/**
 * Everything that this library takes from ioredis without ioredis documenting it.
 * test/connection/ioredis-internals.test.ts pins each piece.
 */
import type { Socket } from 'node:net';
import { Command, Redis, type RedisOptions } from 'ioredis';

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
  // With Sentinel, the connector holds connections of its own, which must end with the socket.
  socket.once('close', () => connection.options.sentinels && connection.disconnect());
  return { socket, protocol: connection.condition?.protocol === 3 ? 3 : 2 };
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
