import { randomInt } from 'node:crypto';
import type { Bytes } from '../../commands/bytes.js';
import { sha1 } from '../../commands/script.js';
import { isError } from '../../errors.js';
import { now } from '../../time/clock.js';
import { type Host, Machine, ScriptRefused } from './machine.js';
import { PRELUDE } from './prelude.js';
import { decodeDouble, type ScriptValue } from './values.js';
import { formatInteger, packInteger, parseUnsigned, unpackInteger } from './wide-integers.js';

/** A script holds the event loop, and so the calls to healthy slots, for as long as it runs. */
const MAX_MS = 500;
/** A script of fewer calls than this does not read the clock, so a pause of the process cannot stop it. */
const CALLS_PER_CHECK = 16;
/** What a script passes to commands may stay in the app's heap. */
const MAX_PASSED_BYTES = 64 * 1024 * 1024;
/** What one argument or call costs there beyond its bytes. */
const PASSING_OVERHEAD = 64;
/** Some apps build a new script for every call. Past this many bytes of them, the interpreter starts afresh. */
const MAX_COMPILED_BYTES = 1024 * 1024;

/** What a script runs against. */
export interface Environment {
  /** The server's version, such as `7.0.15`, if it is known. */
  readonly version: string | undefined;
  /** Runs a command. What it throws ends the script, whatever `pcall` is around the call. */
  call(words: (Bytes | number)[], protocol: 2 | 3): ScriptValue;
}

/** One run of one script: answers what the prelude asks, and keeps the bounds. */
class Execution implements Host {
  /** What ended the script. It first comes as a Lua error, since a script that then gives up spares the machine. */
  ended: unknown;
  readonly #source: Bytes;
  readonly #environment: Environment | undefined;
  readonly #deadline = now() + MAX_MS;
  #calls = 0;
  #passedBytes = 0;
  #lastCommand = '';

  constructor(source: Bytes, environment?: Environment) {
    this.#source = source;
    this.#environment = environment;
  }

  check(): void {
    if (this.ended) throw this.ended;
    if (now() > this.#deadline) throw new ScriptRefused(`it was stopped after ${MAX_MS} ms`);
  }

  answer([topic, numbers = '', ...strings]: Bytes[]): ScriptValue {
    if (topic === 'line') return this.#lineOfTailCall();
    if (this.ended || ++this.#calls % CALLS_PER_CHECK === 0) this.check();
    for (const string of strings) this.#passedBytes += string.length + PASSING_OVERHEAD;
    if (this.#passedBytes > MAX_PASSED_BYTES) throw new ScriptRefused('it passed more than 64 MiB to commands');
    const words: (Bytes | number)[] = strings;
    for (let offset = 0; offset < numbers.length; offset += 2) {
      const index = numbers.charCodeAt(offset) + 256 * numbers.charCodeAt(offset + 1) - 1;
      words[index] = decodeDouble(strings[index] as Bytes);
    }
    try {
      return this.#answer(topic, words);
    } catch (thrown) {
      this.ended = thrown;
      return { err: 'ERR The script cannot go on' };
    }
  }

  #answer(topic: Bytes | undefined, words: (Bytes | number)[]): ScriptValue {
    const [first, second] = words;
    const version = this.#environment?.version;
    switch (topic) {
      case 'call':
      case 'call3':
        this.#lastCommand = String(first);
        return this.#environment?.call(words, topic === 'call' ? 2 : 3) ?? null;
      case 'misuse':
        return { err: 'ERR Lua redis lib command arguments must be strings or integers' };
      case 'format':
        return formatInteger(String(first), Number(second));
      case 'tonumber':
        return { double: parseUnsigned(String(first), Math.trunc(Number(second))) };
      case 'pack':
        return packInteger(Number(first), Number(second));
      case 'unpack':
        return { double: unpackInteger(String(first), second === 1) };
      case 'seed':
        return randomInt(2 ** 31);
      case 'clock':
        return { double: process.uptime() };
      case 'REDIS_VERSION':
        return version ?? null;
      case 'REDIS_VERSION_NUM':
        return version?.split('.').reduce((number, part) => number * 256 + Number(part), 0) ?? null;
      default:
        throw new ScriptRefused(`it uses ${first}, which only Redis has`);
    }
  }

  /** Lua has dropped the frame that would tell, so this is the likeliest line. */
  #lineOfTailCall(): number {
    const lines = this.#source.split('\n');
    const calls = lines.map((line) => line.includes('return') && /\breturn\s+[\w.:]+\s*\(/.test(line));
    const named = lines.findIndex((line, index) => calls[index] && line.includes(this.#lastCommand));
    return (named < 0 ? Math.max(calls.lastIndexOf(true), 0) : named) + 1;
  }
}

let run = new Execution('');
const host: Host = { answer: (request) => run.answer(request), check: () => run.check() };
/** Scripts run one at a time and leave nothing behind, so the clients of a process share one machine. */
let machine: Machine | undefined;
/** By source: the code that runs a script that the machine has compiled. */
const compiled = new Map<Bytes, Bytes>();
let compiledBytes = 0;

/** Loads the interpreter, unless it is loaded. No file is read after this. */
export function loadInterpreter(): Machine {
  if (machine) return machine;
  compiled.clear();
  compiledBytes = 0;
  // The prelude is ours, so it needs no bounds.
  run = Object.assign(new Execution(''), { check: () => {} });
  machine = new Machine(host, PRELUDE);
  return machine;
}

function evaluate(code: Bytes, words: Bytes[], keyCount: number): ScriptValue {
  let result: ScriptValue;
  try {
    result = (machine as Machine).evaluate(code, words, keyCount);
  } catch (thrown) {
    machine = undefined;
    throw thrown !== run.ended && isError(thrown) ? new ScriptRefused('it overran the interpreter') : thrown;
  }
  if (run.ended) throw run.ended;
  return result;
}

/** Gives the script's result or its error. Throws `ScriptRefused`, or what the environment threw. */
export function interpret(source: Bytes, words: Bytes[], keyCount: number, environment: Environment): ScriptValue {
  if (compiledBytes > MAX_COMPILED_BYTES && !compiled.has(source)) machine = undefined;
  loadInterpreter();
  run = new Execution(source, environment);
  let code = compiled.get(source);
  if (code === undefined) {
    const sha = sha1(source);
    const problem = evaluate('return __redis__run(ARGV[1], ARGV[2])', [sha, source.replace(/^#!.*/, '')], 0);
    if (problem !== null) return { err: `ERR Error compiling script (new function): ${problem}` };
    code = `return __redis__run'${sha}'`;
    compiled.set(source, code);
    compiledBytes += source.length + 4 * PASSING_OVERHEAD;
  }
  return evaluate(code, words, keyCount);
}
