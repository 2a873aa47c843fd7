import pino from 'pino';
import { checkGroup, invalidOption, LOG_RULES, show } from './option-checks.js';
import type { ClientOptions, LogOptions } from './options.js';

export type Logger = Exclude<ClientOptions['logger'], false | undefined>;

/** A client's logger, and the release of whatever was opened for it. */
export interface Logging {
  readonly logger: Logger;
  close(): Promise<void>;
}

let standardError: Logger | undefined;

const SILENT: Logger = { info() {}, warn() {}, error() {} };

/** Throws INVALID_OPTION. Opens nothing. */
export function checkLogOptions({ logger, log }: ClientOptions): void {
  checkGroup<LogOptions>('log', log, LOG_RULES);
  if (logger !== undefined && log !== undefined) throw invalidOption('Give either logger or log, not both.');
  const methods = ['info', 'warn', 'error'] as const;
  if (logger === undefined || logger === false || methods.every((name) => typeof logger?.[name] === 'function')) return;
  throw invalidOption(`logger must be a pino logger or false, but it is ${show(logger)}.`);
}

export function openLogging({ logger }: ClientOptions): Logging {
  const close = async (): Promise<void> => {};
  if (logger !== undefined) return { logger: logger || SILENT, close };
  standardError ??= pino({ name: 'redis-cluster-fallback', level: 'warn' }, pino.destination({ fd: 2, sync: true }));
  return { logger: standardError, close };
}
