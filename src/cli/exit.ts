import { isConfigurationFault } from '../commands/failure.js';
import { FallbackError, isError } from '../errors.js';

export const EXIT = {
  fine: 0,
  /** The command ran, and found a problem. */
  problem: 1,
  /** Bad usage or set-up. Running it again unchanged will not help. */
  usage: 2,
  /** The command could not finish: a node was unreachable, or time ran out. */
  unfinished: 3,
} as const;

export type ExitCode = (typeof EXIT)[keyof typeof EXIT];

/** Ends a command with a message and an exit code. */
export class CommandError extends Error {
  readonly exitCode: ExitCode;

  constructor(exitCode: ExitCode, message: string, cause?: unknown) {
    super(message, { cause });
    this.exitCode = exitCode;
  }
}

export function exitCodeOf(error: Error): ExitCode {
  if (error instanceof CommandError) return error.exitCode;
  const origin = error instanceof FallbackError && isError(error.cause) ? error.cause : error;
  const denied = /^(EACCES|EPERM|ENOTDIR|EISDIR|EROFS)$/.test((origin as NodeJS.ErrnoException).code ?? '');
  return denied || isConfigurationFault(error) || origin.message.startsWith('NOPERM') ? EXIT.usage : EXIT.unfinished;
}
