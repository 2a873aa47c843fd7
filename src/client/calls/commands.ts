import { list } from '@ioredis/commands';
import type { Callback, Command } from 'ioredis';
import { toBytes } from '../../commands/bytes.js';
import type { Request } from '../../commands/request.js';
import { type Script, scriptOf } from '../../commands/script.js';
import { type CommandSpec, specOf } from '../../commands/table.js';
import { toError } from '../../errors.js';
import { nextTick } from '../../time/timers.js';
import type { Handle } from './handle.js';
import { isIoredisWrapped, sendThroughIoredis, toCommand } from './send-command.js';

/** A symbol rather than a private field, because views inherit from their client and libraries wrap it in proxies. */
export const HANDLE: unique symbol = Symbol('handle');

/** An object that has commands as methods. */
export interface Entrance {
  readonly [HANDLE]: Handle;
  sendCommand(command: Command): unknown;
}

export function lifecycleOf(client: object): Handle['lifecycle'] {
  return (client as Entrance)[HANDLE].lifecycle;
}

/** The `sendCommand` of a client, a view or a bound handle. */
export function sendCommand(this: Entrance, command: Command): unknown {
  return sendThroughIoredis(this, this[HANDLE], command);
}

/** Whether anything waits to see calls pass through `sendCommand`. */
export function isWatched(entrance: Entrance): boolean {
  return entrance.sendCommand !== sendCommand || isIoredisWrapped();
}

export type Invoke<Self> = (
  this: Self,
  spec: CommandSpec,
  args: unknown[],
  binary: boolean,
  script?: Script,
) => unknown;

export function takeCallback(args: unknown[]): Callback | undefined {
  return args.length > 0 && typeof args[args.length - 1] === 'function' ? (args.pop() as Callback) : undefined;
}

/** What the callback throws is an uncaught exception, as in ioredis, and not a rejection. */
function runCallback<T>(callback: Callback<T>, ...outcome: Parameters<Callback<T>>): void {
  try {
    callback(...outcome);
  } catch (error) {
    nextTick(() => {
      throw error;
    });
  }
}

/** Callbacks run when a `then` would, so the two styles keep call order. As in ioredis, the promise is returned too. */
export function callBack<T>(promise: Promise<T>, callback: Callback<T> | undefined): Promise<T> {
  if (typeof callback !== 'function') return promise;
  promise.then(
    (value) => runCallback(callback, null, value),
    (error) => runCallback(callback, error),
  );
  return promise;
}

/** What a command method of a client, a view or a bound handle does. */
export function invoke(
  this: Entrance,
  spec: CommandSpec,
  args: unknown[],
  binary: boolean,
  script?: Script,
): Promise<unknown> {
  const handle = this[HANDLE];
  const { lifecycle } = handle;
  const callback = takeCallback(args);
  let request: Request;
  try {
    request = handle.build(spec, args, binary ? lifecycle.binary : lifecycle.text, script);
  } catch (error) {
    return callBack(Promise.reject(toError(error)), callback);
  }
  if (isWatched(this)) {
    const command = toCommand(handle, request);
    void callBack(command.promise, callback);
    return this.sendCommand(command) as Promise<unknown>;
  }
  const promise = request.promise<unknown>();
  if (lifecycle.friendlyStacks) pointAtCaller(request);
  handle.send(request);
  return callback === undefined ? promise : callBack(promise, callback);
}

/** Honours ioredis's `showFriendlyErrorStack`. */
function pointAtCaller(request: Request): void {
  const site: { stack?: string } = {};
  const { reject } = request;
  Error.captureStackTrace(site, invoke);
  request.reject = (error) => {
    error.stack = `${error.name}: ${error.message}\n${site.stack?.split('\n').slice(2).join('\n')}`;
    reject(error);
  };
}

function define(target: object, name: string, value: unknown): void {
  Object.defineProperty(target, name, { value, writable: true, configurable: true, enumerable: true });
}

/** What a method sends. */
export interface Definition {
  spec: CommandSpec;
  script?: Script;
  /** These go before the caller's arguments. */
  head?: unknown[];
}

export interface ScriptDefinition {
  lua: string;
  numberOfKeys?: number;
  readOnly?: boolean;
}

export function defineScript({ lua, numberOfKeys, readOnly }: ScriptDefinition): Definition {
  const script = scriptOf(toBytes(lua), readOnly);
  const head = typeof numberOfKeys === 'number' ? [script.sha, numberOfKeys] : [script.sha];
  return { spec: specOf('evalsha'), script, head };
}

/** Adds `name` and `nameBuffer`. */
export function installCommand<Self>(target: object, name: string, run: Invoke<Self>, definition: Definition): void {
  const { spec, script, head } = definition;
  for (const binary of [false, true]) {
    define(target, binary ? `${name}Buffer` : name, function (this: Self, ...args: unknown[]) {
      return run.call(this, spec, head === undefined ? args : [...head, ...args], binary, script);
    });
  }
}

/** Gives a prototype a method for every command that ioredis has one for, unless it has its own. */
export function installCommands<Self>(prototype: object, run: Invoke<Self>): void {
  const own = Object.getOwnPropertyDescriptors(prototype);
  for (const name of [...list, 'sentinel'])
    if (name !== 'monitor') installCommand(prototype, name, run, { spec: specOf(name) });
  for (const name of ['call', 'callBuffer', 'send_command']) {
    define(prototype, name, function (this: Self, command: unknown, ...args: unknown[]) {
      return run.call(this, specOf(String(command)), args, name === 'callBuffer');
    });
  }
  Object.defineProperties(prototype, own);
}
