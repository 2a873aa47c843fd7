import type { Request } from '../commands/request.js';
import { isScript } from '../commands/script.js';
import { type CommandSpec, isExclusive } from '../commands/table.js';
import { type LocalCommand, localCommand } from '../local/commands/table.js';

/** By the spec's id. `null` marks a command that the local tier does not have. */
const commands = new Array<LocalCommand | null | undefined>(1024).fill(undefined);

export function localCommandOf(spec: CommandSpec): LocalCommand | undefined {
  let command = commands[spec.id];
  if (command === undefined) {
    command = (spec.id > 0 && localCommand(spec.name)) || null;
    commands[spec.id] = command;
  }
  return command ?? undefined;
}

/** Why the local tier may not run the request, as a sentence for its error. */
export function refusalOf(request: Request): string | undefined {
  if (!request.scope.fallback) return 'This view has fallback set to false, so it is not served locally.';
  if (request.lease?.use === 'guarded' || request.spec.name === 'watch') {
    return 'WATCH cannot pick one winner locally, whatever fallback.exclusive says.';
  }
  for (const part of request.commands) {
    const { spec, args } = part;
    if (isScript(spec)) {
      if (part.scope.scripts === 'local') continue;
      return 'Scripts need Redis; set fallback.scripts to "local" to run them here, where each process counts alone.';
    }
    if (!localCommandOf(spec)) return `${part.title} needs Redis: no option makes the local tier run it.`;
    if (request.scope.exclusive === 'reject' && isExclusive(spec, args)) {
      const title = spec.name === 'set' ? 'SET NX' : part.title;
      return `${title} cannot pick one winner locally; set fallback.exclusive to "local" to allow it.`;
    }
  }
  return undefined;
}

/** Whether the write could go on through the journal if its reply were lost. A winner cannot be guessed afterwards. */
export function canDedupe(request: Request): boolean {
  // The number is recorded by a transaction, whose EXEC would end a WATCH on the same connection.
  if (!request.write || request.slot < 0 || request.lease || refusalOf(request)) return false;
  return !request.commands.some(({ spec, args }) => isScript(spec) || isExclusive(spec, args));
}
