import type { Bytes } from '../../commands/bytes.js';
import type { Request } from '../../commands/request.js';
import type { Script } from '../../commands/script.js';
import type { LinkScripts } from '../../connection/link-scripts.js';
import { now } from '../../time/clock.js';

/** A script up to this size costs less as source than a round trip does. */
const SMALL_SCRIPT = 4096;
/** For so many ms after a script has run by hash, Redis is taken to hold it. */
const PROOF_LIFE = 1000;
/** A larger one travels as source only for so many ms after a plain call has waited for it. */
const SOURCE_SPELL = 1000;

/** Scripts that a call has had to wait for, and until when they travel as source, which cannot bounce. */
const awaited = new WeakMap<Script, number>();

function goesAsSource(script: Script): boolean {
  const until = awaited.get(script);
  return until !== undefined && (until === Number.POSITIVE_INFINITY || until > now());
}

interface Calls {
  /** Undefined if they are of several scripts. */
  script: Script | undefined;
  count: number;
}

/**
 * A slot's scripts that are in flight by hash. They bounce if Redis has dropped its scripts, so a later call on one of
 * their keys may follow only if it would bounce too.
 */
export class ScriptCalls {
  /** Different scripts have met on a key. */
  mixed = false;
  readonly #byKey = new Map<Bytes, Calls>();
  /** By hash: when the script last ran. Another client may have loaded one script again after a flush, but not another. */
  #proofs: Map<string, number> | undefined;

  get inFlight(): boolean {
    return this.#byKey.size > 0;
  }

  /** Whether the request may leave now. If so, chooses how its script travels. */
  admit(request: Request, link: LinkScripts | undefined): boolean {
    const { body, script } = request;
    let follows = false;
    let passed: Script | undefined = script;
    for (const key of this.inFlight ? request.keys : []) {
      const calls = this.#byKey.get(key);
      if (calls === undefined) continue;
      if (follows && calls.script === passed) continue;
      if (!this.#mayFollow(calls.script, script, script !== undefined && link?.wouldBounce(script) === true))
        return false;
      follows = true;
      passed = calls.script;
    }
    if (body?.kind === 'script')
      body.byHash = follows || (link?.isLoaded(body.script, request) === true && !goesAsSource(body.script));
    return true;
  }

  #mayFollow(leader: Script | undefined, script: Script | undefined, wouldBounce: boolean): boolean {
    if (script && script.sha === leader?.sha) return wouldBounce;
    this.mixed ||= script !== undefined;
    if (script && wouldBounce && this.#isProven(script) && (!leader || this.#isProven(leader))) return true;
    if (leader && leader.source.length <= SMALL_SCRIPT) awaited.set(leader, Number.POSITIVE_INFINITY);
    else if (leader && !script) awaited.set(leader, now() + SOURCE_SPELL);
    return false;
  }

  #isProven({ sha }: Script): boolean {
    return now() - (this.#proofs?.get(sha) ?? 0) < PROOF_LIFE;
  }

  noteSent({ body, keys }: Request): void {
    if (body?.kind !== 'script' || !body.byHash) return;
    for (const key of keys) {
      const calls = this.#byKey.get(key);
      if (calls === undefined) this.#byKey.set(key, { script: body.script, count: 1 });
      else {
        calls.count++;
        if (calls.script?.sha !== body.script.sha) calls.script = undefined;
      }
    }
  }

  noteAnswered({ body, keys }: Request): void {
    if (body?.kind !== 'script' || !body.byHash) return;
    for (const key of keys) {
      const calls = this.#byKey.get(key);
      if (calls && --calls.count === 0) this.#byKey.delete(key);
    }
  }

  noteRan({ sha }: Script): void {
    if (!this.mixed) return;
    this.#proofs ??= new Map();
    this.#proofs.set(sha, now());
  }
}
