import type { Bytes } from '../commands/bytes.js';
import type { Reply } from '../commands/reply.js';
import type { Request } from '../commands/request.js';
import type { Script } from '../commands/script.js';
import { isError } from '../errors.js';

/** After so many calls with its source, one has surely loaded a script, or the others would be refused too. */
const MAX_SOURCES = 8;

/** A script that can say NOSCRIPT itself always travels as source, so that it is never mistaken for Redis. */
function mayMislead(source: Bytes): boolean {
  return source.includes('NOSCRIPT');
}

/** What one link knows of the scripts that its server holds. */
export class LinkScripts {
  readonly #loaded = new Set<string>();
  /** By hash: how many calls in flight carry the source. */
  readonly #sources = new Map<string, number>();

  /** Whether the request's script can go by hash. A burst must not carry the source thousands of times. */
  isLoaded({ sha, source }: Script, { retries }: Request): boolean {
    if (this.#loaded.has(sha)) return true;
    return !retries?.attempts && (this.#sources.get(sha) ?? 0) >= MAX_SOURCES && !mayMislead(source);
  }

  /** Whether a call by hash would now be bounced if Redis had dropped its scripts: none in flight loads it again. */
  wouldBounce({ sha }: Script): boolean {
    return this.#loaded.has(sha) && !this.#sources.has(sha);
  }

  noteSent(request: Request): void {
    this.#countSources(request, 1);
  }

  noteAnswered(request: Request, reply: Reply): void {
    const { script } = request;
    this.#countSources(request, -1);
    if (script === undefined) return;
    if (isError(reply)) {
      if (reply.message.startsWith('NOSCRIPT')) this.#loaded.clear();
    } else if (!this.#loaded.has(script.sha) && !mayMislead(script.source)) {
      this.#loaded.add(script.sha);
    }
  }

  #countSources({ body }: Request, change: number): void {
    if (body?.kind === 'transaction') {
      for (const part of body.parts) this.#countSources(part, change);
    } else if (body && !body.byHash) {
      const count = (this.#sources.get(body.script.sha) ?? 0) + change;
      if (count > 0) this.#sources.set(body.script.sha, count);
      else this.#sources.delete(body.script.sha);
    }
  }
}
