import type { Reply } from '../commands/reply.js';
import type { Request } from '../commands/request.js';
import type { Script } from '../commands/script.js';
import { isError } from '../errors.js';

/** What one link knows of the scripts that its server holds. */
export class LinkScripts {
  readonly #loaded = new Set<string>();
  /** By hash: how many calls in flight carry the source. */
  readonly #sources = new Map<string, number>();

  isLoaded({ sha }: Script): boolean {
    return this.#loaded.has(sha);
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
    } else if (!this.#loaded.has(script.sha) && !script.source.includes('NOSCRIPT')) {
      // A script that can say NOSCRIPT itself always travels as source, so that it is never mistaken for Redis.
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
