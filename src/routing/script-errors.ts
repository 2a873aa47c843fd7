/**
 * A script can return any error, also in the very words by which Redis says that it did not run the script. Taking
 * those for Redis's would run the script again. So the same connection is asked about the same keys without a script.
 */
import { classifyReply, type Failure } from '../commands/failure.js';
import { isReplyError } from '../commands/reply.js';
import { INTERNAL_SCOPE, ignore, type Request, type Source } from '../commands/request.js';
import { probeKey } from '../connection/handshake.js';

function isAboutSlots({ kind }: Failure): boolean {
  return kind === 'redirect' || kind === 'try-again';
}

/** Whether an error that reads as a refusal may be the script's own. */
export function mayBeScripts(request: Request, error: Error, failure: Failure, standalone: boolean): boolean {
  if (failure.kind === 'final' || failure.kind === 'no-script') return false;
  if (request.scope === INTERNAL_SCOPE || !/^(eval|fcall)/.test(request.spec.name)) return false;
  if (standalone || !isAboutSlots(failure)) return true;
  if (failure.kind === 'redirect' && failure.redirect.slot !== request.slot) return true;
  // A migration moves on between two questions, so its replies are doubted only if the script holds their word.
  const word = error.message.split(' ', 1)[0] as string;
  return [request.script?.source ?? '', ...request.args].some((text) => text.includes(word));
}

/** Resolves with whether the server gives a plain command the same answer. Rejects if the connection is lost. */
export async function isServersOwn(request: Request, failure: Failure, source: Source): Promise<boolean> {
  const ownKey = probeKey(Math.max(request.slot, 0));
  const keys = request.key === undefined ? [ownKey] : request.keys;
  if (request.asking) source.call('asking').catch(ignore);
  try {
    await (failure.kind === 'read-only' ? source.call('del', ownKey) : source.call('exists', ...keys));
    return false;
  } catch (error) {
    if (!isReplyError(error)) throw error;
    const answer = classifyReply(error);
    // An ACL may forbid the question. The caller then gets the error, unless it says that the server is a replica.
    if (answer.kind === 'final') return failure.kind === 'read-only';
    return isAboutSlots(answer) === isAboutSlots(failure);
  }
}
