import type { Bytes } from '../../commands/bytes.js';
import { type Script, scriptOf } from '../../commands/script.js';

/** Some apps build a new script for every EVAL, so only the latest of those are kept. */
const MAX_EVALUATED = 500;

/** The scripts that this client has seen, so that EVALSHA works on a node that never had them. */
export class Scripts {
  readonly #loaded = new Map<string, Script>();
  readonly #evaluated = new Map<string, Script>();
  readonly #bySource = new Map<Bytes, Script>();

  /** `forGood` is for SCRIPT LOAD, whose caller will send only the hash from now on. */
  keep(source: Bytes, forGood: boolean): Script {
    const script = this.#bySource.get(source) ?? scriptOf(source);
    if (forGood) {
      this.#loaded.set(script.sha, script);
    } else if (!this.#evaluated.has(script.sha)) {
      this.#evaluated.set(script.sha, script);
      this.#bySource.set(source, script);
      const [oldest] = this.#evaluated.keys();
      if (this.#evaluated.size > MAX_EVALUATED) this.#forgetEvaluated(oldest as string);
    }
    return script;
  }

  find(sha: Bytes): Script | undefined {
    const name = sha.toLowerCase();
    return this.#loaded.get(name) ?? this.#evaluated.get(name);
  }

  forget(sha: string): void {
    this.#loaded.delete(sha);
    this.#forgetEvaluated(sha);
  }

  #forgetEvaluated(sha: string): void {
    const script = this.#evaluated.get(sha);
    this.#evaluated.delete(sha);
    if (script) this.#bySource.delete(script.source);
  }

  clear(): void {
    for (const scripts of [this.#loaded, this.#evaluated, this.#bySource]) scripts.clear();
  }
}
