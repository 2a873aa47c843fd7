import type { Bytes } from '../../commands/bytes.js';
import { sha1 } from '../../commands/script.js';
import { luaBinary } from './binary.js';
import { meter } from './metering.js';
import { decodeResult, decodeStrings, encodeStrings, encodeValue, type ScriptValue } from './values.js';

/** The part of WebAssembly that is used here. Node's types leave it out. */
declare const WebAssembly: {
  Module: { new (binary: Buffer): object; imports(module: object): { name: string }[] };
  Instance: new (module: object, imports: object) => { exports: Exports };
};

/** A function that gives a pointer and a length writes them to its first argument. */
interface Exports {
  memory: { buffer: ArrayBuffer };
  __indirect_function_table: { get(index: number): (first: number, second: number) => void };
  __wasm_call_ctors(): void;
  setThrew(threw: number, value: number): void;
  emscripten_stack_get_current(): number;
  _emscripten_stack_restore(pointer: number): void;
  alloc(size: number): number;
  free_mem(pointer: number): void;
  set_limits(instructions: number, replyBytes: number, argumentBytes: number): void;
  init(): number;
  eval_with_args(result: number, code: number, codeSize: number, args: number, argsSize: number, keys: number): void;
}

/** The local tier will not finish a script. It is not an Error, so it captures no stack. */
export class ScriptRefused {
  /** A sentence for the caller's error. */
  readonly advice: string;

  constructor(reason: string) {
    this.advice = `The script wrote nothing, because ${reason}.`;
  }
}

/** What Lua can ask of the outside. */
export interface Host {
  answer(request: Bytes[]): ScriptValue;
  /** Called again and again while Lua runs. It throws to stop it. */
  check(): void;
}

/** How C's longjmp, and so every Lua error, travels. */
const LONG_JUMP = Symbol('longjmp');
/** Unlike the heap, the C stack has no guard, and the one that is built in is too small for Lua's deepest recursion. */
const STACK_BYTES = 4 * 1024 * 1024;
/** The import that the metered loops call. Its own purpose, C's abort, is followed by a trap in any case. */
const CHECK = '_abort_js';

let compiled: { module: object; imports: string[] } | undefined;

function compile(): NonNullable<typeof compiled> {
  const binary = luaBinary();
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(binary)).map(({ name }) => name);
  return { module: new WebAssembly.Module(meter(binary, imports.indexOf(CHECK))), imports };
}

function forbidden(): never {
  throw new ScriptRefused('it reached outside the interpreter');
}

/**
 * One Lua state in a fixed 64 MiB of memory. It has no way out but the imports below.
 *
 * Lua cannot catch what an import throws. That leaves its memory in disorder, so a machine that has thrown is not used again.
 */
export class Machine {
  readonly #host: Host;
  readonly #exports: Exports;
  readonly #memory: Buffer;

  /** `prelude` runs before the globals become read-only. */
  constructor(host: Host, prelude: Bytes) {
    compiled ??= compile();
    const imports = {
      ...Object.fromEntries(compiled.imports.map((name) => [name, forbidden])),
      ...this.#imports(prelude),
    };
    const { exports } = new WebAssembly.Instance(compiled.module, { env: imports, wasi_snapshot_preview1: imports });
    this.#host = host;
    this.#exports = exports;
    this.#memory = Buffer.from(exports.memory.buffer);
    exports.__wasm_call_ctors();
    exports._emscripten_stack_restore((exports.alloc(STACK_BYTES) + STACK_BYTES) & ~15);
    exports.set_limits(2 ** 32 - 1, 0, 0);
    exports.init();
  }

  /** Runs code that returns a flattened result, with KEYS and ARGV set. */
  evaluate(code: Bytes, keysAndArguments: Bytes[], keyCount: number): ScriptValue {
    const exports = this.#exports;
    const args = encodeStrings(keysAndArguments);
    const result = this.#store(`        ${code}${args}`);
    exports.eval_with_args(result, result + 8, code.length, result + 8 + code.length, args.length, keyCount);
    const reply = this.#memory.readUInt32LE(result);
    const value = decodeResult(this.#memory, reply);
    exports.free_mem(reply);
    exports.free_mem(result);
    return value;
  }

  #store(bytes: Bytes): number {
    const pointer = this.#exports.alloc(bytes.length);
    this.#memory.write(bytes, pointer, 'latin1');
    return pointer;
  }

  #give(result: number, bytes: Bytes): void {
    this.#memory.writeUInt32LE(this.#store(bytes), result);
    this.#memory.writeUInt32LE(bytes.length, result + 4);
  }

  #imports(prelude: Bytes): object {
    return {
      [CHECK]: () => this.#host.check(),
      host_redis_pcall: (result: number, request: number) => {
        this.#give(result, encodeValue(this.#host.answer(decodeStrings(this.#memory, request))));
      },
      host_sha1hex: (result: number, start: number, length: number) => {
        this.#give(result, sha1(this.#memory.toString('latin1', start, start + length)));
        this.#host.check();
      },
      // This is the one moment at which the libraries are loaded and the globals can still be written.
      host_redis_props: (result: number) => {
        this.evaluate(prelude, [], 0);
        this.#memory.fill(0, result, result + 8);
      },
      emscripten_resize_heap: () => {
        throw new ScriptRefused('it needed more than 64 MiB of memory');
      },
      _emscripten_throw_longjmp: () => {
        throw LONG_JUMP;
      },
      invoke_vii: (index: number, first: number, second: number) => {
        const exports = this.#exports;
        const stack = exports.emscripten_stack_get_current();
        try {
          exports.__indirect_function_table.get(index)(first, second);
        } catch (thrown) {
          if (thrown !== LONG_JUMP) throw thrown;
          exports._emscripten_stack_restore(stack);
          exports.setThrew(1, 0);
        }
      },
    };
  }
}
