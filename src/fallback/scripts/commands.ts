import { type Bytes, toBytes } from '../../commands/bytes.js';
import { isReplyError, type Reply, replyError } from '../../commands/reply.js';
import { has } from '../../commands/server.js';
import { keysIn, specOf } from '../../commands/table.js';
import { quote } from '../../errors.js';
import { type Context, checkArity, localCommand, UnknownKey } from '../../local/commands/table.js';
import type { Entry } from '../../local/entry.js';
import { Guesses } from '../../local/scripts/guesses.js';
import type { Environment } from '../../local/scripts/interpreter.js';
import { ScriptRefused } from '../../local/scripts/machine.js';
import type { ScriptValue } from '../../local/scripts/values.js';
import { executeOnOutlines } from '../serving/outline.js';
import { formatDouble, toScriptValue } from './replies.js';

/** What a script's `redis.call` reaches: the local commands, on the keys that it declared. */
export class ScriptCommands implements Environment {
  readonly guesses: Guesses;
  readonly #context: Context;
  readonly #strict: Context;
  readonly #keys: Set<Bytes>;
  readonly #readOnly: boolean;

  constructor(context: Context, keys: Bytes[], readOnly: boolean) {
    this.guesses = new Guesses(context.operations);
    this.#context = context;
    this.#strict = { ...context, strict: true };
    this.#keys = new Set(keys);
    this.#readOnly = readOnly;
  }

  get version(): string | undefined {
    const { server } = this.#context;
    // Valkey gives scripts the version of Redis that it began as.
    if (server?.name === 'valkey') return '7.2.4';
    return server && [1e4, 100, 1].map((unit) => Math.floor(server.version / unit) % 100).join('.');
  }

  call(words: (Bytes | number)[], protocol: 2 | 3): ScriptValue {
    const [label, ...args] = words.map((word) => (typeof word === 'number' ? this.#formatNumber(word) : word));
    if (label === undefined) return { err: 'ERR Please specify at least one argument for this redis lib call' };
    const name = label.toLowerCase();
    try {
      return toScriptValue(name, args, this.#run(name, args), protocol);
    } catch (error) {
      if (!isReplyError(error)) throw error;
      return { err: toBytes(error.message) };
    }
  }

  #formatNumber(number: number): Bytes {
    if (Number.isSafeInteger(number) && number !== 0) return `${number}`;
    const { server } = this.#context;
    const whole = Number.isInteger(number) && Math.abs(number) <= 2 ** 62;
    return whole && has(server, 'redis72') ? `${BigInt(number)}` : formatDouble(number, server);
  }

  #run(name: string, args: Bytes[]): Reply {
    const { guesses } = this;
    const { operations, now, wallOffset } = this.#context;
    if (name === 'time' && args.length === 0) {
      const microseconds = Math.floor((now + wallOffset) * 1000);
      return [`${Math.floor(microseconds / 1e6)}`, `${microseconds % 1e6}`];
    }
    const command = localCommand(name);
    if (!command) throw new ScriptRefused(`it calls ${quote(name.toUpperCase(), 40)}, which needs Redis`);
    if (checkArity(command, args)) throw replyError('ERR Wrong number of args calling Redis command from script');
    if (command.write && this.#readOnly) throw replyError('ERR Write commands are not allowed from read-only scripts.');

    const spec = specOf(name);
    const entries = (spec.singleKey ? args.slice(0, 1) : keysIn(spec, args)).map((key) => this.#reach(key));
    const assumptions = command.write ? guesses.before(entries, name, args) : undefined;
    const first = operations.length;
    let reply: Reply;
    try {
      reply = executeOnOutlines(
        command,
        args,
        guesses.mayLearn(entries, name, command.write) ? this.#strict : this.#context,
      );
    } catch (thrown) {
      if (!(thrown instanceof UnknownKey) || this.#context.strict) throw thrown;
      for (const entry of entries)
        if (!entry.whole || entry.key === thrown.key) guesses.note(entry, name, args, command.write);
      reply = executeOnOutlines(command, args, this.#context);
    }
    for (const operation of operations.slice(first)) {
      guesses.after(this.#context.entry(operation.key), operation, assumptions?.get(operation.key));
    }
    return reply;
  }

  #reach(key: Bytes): Entry {
    if (!this.#keys.has(key)) throw new ScriptRefused(`it uses the key ${quote(key)}, which is not among its KEYS`);
    const entry = this.#context.entry(key);
    entry.expire(this.#context.now);
    this.guesses.reach(entry);
    return entry;
  }
}
