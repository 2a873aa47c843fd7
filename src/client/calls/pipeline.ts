import { type Callback, type Command, Pipeline as IoredisPipeline } from 'ioredis';
import type { Request } from '../../commands/request.js';
import { ignore } from '../../commands/request.js';
import type { Script } from '../../commands/script.js';
import { type CommandSpec, specOf } from '../../commands/table.js';
import { queueReplies } from '../../connection/resp/frame.js';
import { FallbackError, isError } from '../../errors.js';
import { queueMicrotask } from '../../time/timers.js';
import { isTraced } from '../reporting/tracing.js';
import {
  callBack,
  defineScript,
  type Entrance,
  HANDLE,
  installCommand,
  installCommands,
  isWatched,
  type ScriptDefinition,
  takeCallback,
} from './commands.js';
import { type Handle, isStateless } from './handle.js';
import { toCommand } from './send-command.js';
import type { Grouping } from './transactions.js';

const MULTI = specOf('multi');
const EXEC = specOf('exec');

type Result = [error: Error] | [error: null, value: unknown];

/** ioredis's form of a transaction's replies. */
export function toResults(replies: unknown): Result[] | null {
  if (!Array.isArray(replies)) return null;
  return replies.map((reply) => (isError(reply) ? [reply] : [null, reply]));
}

/**
 * Collects calls, and sends them at `exec()`. Each goes to its own slot's node and is retried alone, except that
 * those between MULTI and EXEC travel as one.
 */
export class Pipeline implements Entrance {
  readonly [HANDLE]: Handle;
  readonly #entrance: Entrance;
  readonly #requests: Request[] = [];
  #callbacks: Map<number, Callback> | undefined;
  /** It came from `multi()`, so `exec()` gives the transaction's results instead of each command's. */
  readonly #isTransaction: boolean;
  #inMulti = false;
  #outcome: Promise<Result[] | null> | undefined;

  constructor(entrance: Entrance, isTransaction: boolean, commands?: unknown[][]) {
    this[HANDLE] = entrance[HANDLE];
    this.#entrance = entrance;
    this.#isTransaction = isTransaction;
    if (isTransaction) this.multi();
    if (commands) this.addBatch(commands);
  }

  get length(): number {
    return this.#requests.length;
  }

  get isPipeline(): boolean {
    return true;
  }

  get redis(): Entrance {
    return this.#entrance;
  }

  get options(): object {
    return this[HANDLE].lifecycle.client.options;
  }

  get isCluster(): boolean {
    return !this[HANDLE].lifecycle.standalone;
  }

  add(spec: CommandSpec, args: unknown[], binary: boolean, script?: Script): this {
    const handle = this[HANDLE];
    const callback = takeCallback(args);
    const shaper = binary ? handle.lifecycle.binary : handle.lifecycle.text;
    return this.#push(handle.build(spec, args, shaper, script), callback);
  }

  /** Adds a command that the caller built. */
  sendCommand(command: Command): this {
    const { lifecycle } = this[HANDLE];
    const shaper = (command as unknown as { replyEncoding?: string }).replyEncoding ? lifecycle.text : lifecycle.binary;
    command.promise.catch(ignore);
    return this.#push(this[HANDLE].rebuild(specOf(command.name), command.args, shaper), (error, value) => {
      command.transformReply = (reply) => reply;
      if (error) command.reject(error);
      else command.resolve(value);
    });
  }

  #push(request: Request, callback: Callback | undefined): this {
    if (this.#outcome) throw new FallbackError('INVALID_VALUE', 'A pipeline takes no more commands after exec().');
    if (callback) {
      this.#callbacks ??= new Map();
      this.#callbacks.set(this.#requests.length, callback);
    }
    this.#requests.push(request);
    return this;
  }

  /** For this pipeline alone, as in ioredis. */
  defineCommand(name: string, definition: ScriptDefinition): void {
    installCommand(this, name, this.add, defineScript(definition));
  }

  addBuiltinCommand(name: string): void {
    installCommand(this, name, this.add, { spec: specOf(name) });
  }

  addBatch(commands: unknown[][]): this {
    for (const [name, ...args] of commands) {
      const method = (this as unknown as Record<string, unknown>)[String(name)];
      if (typeof method === 'function') method.apply(this, args);
      else this.add(specOf(String(name)), args, false);
    }
    return this;
  }

  multi(...args: unknown[]): this {
    this.#inMulti = true;
    return this.add(MULTI, args, false);
  }

  discard(...args: unknown[]): this {
    this.#inMulti = false;
    return this.add(specOf('discard'), args, false);
  }

  exec(callback?: Callback): this | Promise<Result[] | null> {
    if (this.#inMulti) {
      this.#inMulti = false;
      this.add(EXEC, this.#isTransaction || !callback ? [] : [callback], false);
      if (!this.#isTransaction) return this;
    }
    this.#outcome ??= this.#isTransaction ? this.#sendTransaction() : this.#send();
    return callBack(this.#outcome, callback);
  }

  execBuffer(callback?: Callback): this | Promise<Result[] | null> {
    return this.exec(callback);
  }

  /** Unless someone waits to hear each command's QUEUED, only the EXEC is sent, and it carries the others. */
  #sendTransaction(): Promise<Result[] | null> {
    const requests = this.#requests;
    const exec = requests[requests.length - 1] as Request;
    const queued = requests.slice(1, -1);
    const observed = this.#callbacks !== undefined || isWatched(this.#entrance) || isTraced();
    if (observed || exec.spec !== EXEC || !queued.every(isStateless)) return this.#send().then(unwrap);
    const outcome = exec.promise().then(toResults);
    this[HANDLE].send(exec, { queued });
    return outcome;
  }

  #send(): Promise<Result[]> {
    const requests = this.#requests;
    const results = new Array<Result>(requests.length);
    const grouping: Grouping = { queued: undefined };
    let missing = requests.length;
    return new Promise((resolve) => {
      const fill = (index: number, result: Result): void => {
        results[index] = result;
        if (result[0]) blameQueued(requests, results, index, result[0]);
        if (this.#callbacks) this.#callBack(this.#callbacks, results, index, missing === 1);
        if (--missing === 0) resolve(results);
      };
      if (missing === 0) resolve(results);
      if (isWatched(this.#entrance)) {
        this.#sendCommands(grouping, fill);
        return;
      }
      for (let index = 0; index < requests.length; index++) {
        const request = requests[index] as Request;
        request.resolve = (value) => fill(index, [null, value]);
        request.reject = (error) => fill(index, [error]);
        this[HANDLE].send(request, grouping);
      }
    });
  }

  /** The callback of a queued command waits for its EXEC, since only then has Redis seen the command. */
  #callBack(callbacks: Map<number, Callback>, results: Result[], index: number, isLast: boolean): void {
    if (results[index]?.[1] === 'QUEUED' && !isLast) return;
    const isExec = this.#requests[index]?.spec.name === 'exec';
    for (const each of isLast || isExec ? callbacks.keys() : [index]) {
      const [callback, result] = [callbacks.get(each), results[each]];
      if (!callback || !result || (each > index && !isLast)) continue;
      callbacks.delete(each);
      // Never straight away: the caller's code must not run in the middle of ours.
      queueMicrotask(() => callback(result[0], result[1]));
    }
  }

  /** Sends each call through the client's `sendCommand`, marked as ioredis marks it. */
  #sendCommands(grouping: Grouping, fill: (index: number, result: Result) => void): void {
    let inTransaction = false;
    let slot = -1;
    for (const [index, request] of this.#requests.entries()) {
      const { name } = request.spec;
      // Tracers name the node of a transaction's keys for its MULTI and EXEC too.
      if (name === 'multi') slot = this.#requests[index + 1]?.slot ?? -1;
      if (name === 'multi' || name === 'exec') request.slot = slot;
      const command = Object.assign(toCommand(this[HANDLE], request, grouping), {
        inTransaction,
        pipelineIndex: index,
      });
      inTransaction = name === 'multi' || (inTransaction && name !== 'exec' && name !== 'discard');
      command.promise.then(
        (value) => fill(index, [null, value]),
        (error) => fill(index, [error]),
      );
      // A wrapper may answer with a promise of its own, which nobody else would await.
      Promise.resolve(this.#entrance.sendCommand(command)).catch(ignore);
    }
  }
}

/** The client answers QUEUED itself. If EXEC shows that Redis refused some commands, they get their errors. */
function blameQueued(requests: Request[], results: Result[], exec: number, error: Error): void {
  const replies = queueReplies.get(error);
  if (!replies) return;
  const first = requests.findLastIndex(({ spec }, index) => index < exec && spec.name === 'multi') + 1;
  for (const [place, request] of requests.slice(first, exec).entries()) {
    const reply = replies[place];
    if (isError(reply)) results[first + place] = [request.shaper?.error(request, reply) ?? reply];
  }
}

function unwrap(results: Result[]): Result[] | null {
  const [error, replies] = results.at(-1) as Result;
  if (error) throw error;
  return toResults(replies);
}

installCommands(Pipeline.prototype, Pipeline.prototype.add);
// For `instanceof`. Its constructor is not run, as that builds queues for which there is no use here.
Object.setPrototypeOf(Pipeline.prototype, IoredisPipeline.prototype);
