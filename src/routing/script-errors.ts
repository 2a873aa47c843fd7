/**
 * A script can return any error, also in the very words by which Redis says that it did not run the script. Taking
 * those for Redis's would run the script again. So the same connection is asked about the same keys without a script.
 */
import { classifyReply, type Failure } from '../commands/failure.js';
import { isReplyError } from '../commands/reply.js';
import { INTERNAL_SCOPE, ignore, type Request, type Source } from '../commands/request.js';
import { probeKey } from '../commands/slot.js';

function isAboutSlots({ kind }: Failure): boolean {
  return kind === 'redirect' || kind === 'try-again';
}

/** Whether a redirect or TRYAGAIN gives cause for doubt: it names another slot, or the script holds its word. */
function isOdd(request: Request, failure: Failure): boolean {
  if (failure.kind === 'redirect' && failure.redirect.slot !== request.slot) return true;
  const word = failure.kind === 'redirect' ? failure.redirect.type : 'TRYAGAIN';
  return [request.script?.source ?? '', ...request.args].some((text) => text.includes(word));
}

/** Whether an error that reads as a refusal may be the script's own. */
export function mayBeScripts(request: Request, failure: Failure, standalone: boolean): boolean {
  if (failure.kind === 'final' || failure.kind === 'no-script') return false;
  if (request.scope === INTERNAL_SCOPE || !/^(eval|fcall)/.test(request.spec.name)) return false;
  // Keys reach a migration's target between two questions, so its second answer would prove nothing.
  return standalone || !isAboutSlots(failure) || !request.asking || isOdd(request, failure);
}

/** Resolves with whether the server gives a plain command the same answer. Rejects if that cannot be known. */
export async function isServersOwn(request: Request, failure: Failure, source: Source): Promise<boolean> {
  const ownKey = probeKey(Math.max(request.slot, 0));
  const keys = request.key === undefined ? [ownKey] : request.keys;
  // An ordinary redirect is Redis's, unless a master serves the same keys at once.
  const isOrdinary = isAboutSlots(failure) && !isOdd(request, failure);
  if (request.asking) source.call('asking').catch(ignore);
  try {
    await (failure.kind === 'read-only' ? source.call('del', ownKey) : source.call('exists', ...keys));
    return isOrdinary && source.peer.role === 'replica';
  } catch (error) {
    if (isOrdinary) return true;
    if (!isReplyError(error)) throw error;
    const answer = classifyReply(error);
    // An ACL may forbid the question. The caller then gets the error, unless it says that the server is a replica.
    if (answer.kind === 'final') return failure.kind === 'read-only';
    return isAboutSlots(answer) === isAboutSlots(failure);
  }
}
