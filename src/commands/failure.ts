import { FallbackError, isError } from '../errors.js';
import { isReplyError } from './reply.js';
import { HASH_SLOTS } from './slot.js';

/** Where a MOVED or ASK reply points. `host` is empty when the node means "the host that you reached me on". */
export interface Redirect {
  type: 'MOVED' | 'ASK';
  slot: number;
  host: string;
  port: number;
}

/** What an error reply means for the request. Every kind but `final` proves that the command did not run. */
export type Failure =
  | { kind: 'redirect'; redirect: Redirect }
  | { kind: 'try-again' }
  | { kind: 'unassigned' }
  | { kind: 'refusing' }
  | { kind: 'no-script' }
  | { kind: 'final' };

function messageOf(error: unknown): string {
  return isError(error) ? error.message : '';
}

/** Reads a MOVED or ASK error. Anything else gives `null`. */
export function parseRedirect(error: unknown): Redirect | null {
  const match = /^(MOVED|ASK) (\d+) \[?(\S*?)\]?:(\d+)$/.exec(messageOf(error));
  if (!match) return null;
  const slot = Number(match[2]);
  const port = Number(match[4]);
  if (slot >= HASH_SLOTS || port < 1 || port > 65535) return null;
  return { type: match[1] as Redirect['type'], slot, host: match[3] as string, port };
}

/** True for Redis's TRYAGAIN, and for this library's error when TRYAGAIN outlasted its retries. */
export function isTryAgain(error: unknown): boolean {
  return error instanceof FallbackError ? isTryAgain(error.cause) : messageOf(error).startsWith('TRYAGAIN');
}

/** True when keys of several slots were used together, whether Redis or this library noticed. */
export function isCrossSlot(error: unknown): boolean {
  return error instanceof FallbackError ? error.code === 'CROSSSLOT' : messageOf(error).startsWith('CROSSSLOT');
}

export function isClusterDown(error: unknown): boolean {
  return messageOf(error).startsWith('CLUSTERDOWN');
}

export function classifyReply(error: Error): Failure {
  const { message } = error;
  // A script's error is final whatever it says, because the script may have written before it failed.
  if (/ script: [0-9a-f]{40}|^ERR /.test(message)) return { kind: 'final' };
  const redirect = parseRedirect(error);
  if (redirect) return { kind: 'redirect', redirect };
  if (/^TRYAGAIN Multiple keys/.test(message)) return { kind: 'try-again' };
  if (/^CLUSTERDOWN Hash slot not served/.test(message)) return { kind: 'unassigned' };
  if (/^(CLUSTERDOWN The cluster|MASTERDOWN Link|(LOADING|BUSY) \w+ is (loading|busy))/.test(message)) {
    return { kind: 'refusing' };
  }
  return message.startsWith('NOSCRIPT') ? { kind: 'no-script' } : { kind: 'final' };
}

/** True for Redis's own verdict on a command, which asking again or elsewhere would not change. */
export function isFinalReply(error: unknown): boolean {
  return isReplyError(error) && classifyReply(error).kind === 'final';
}

/** True when a connection failed through a mistake in the set-up. Waiting would only hide it, so it is no outage. */
export function isConfigurationFault(error: Error): boolean {
  if (error instanceof FallbackError) return error.code === 'INVALID_OPTION';
  if (isReplyError(error)) {
    return /^(WRONGPASS|NOAUTH|DENIED)|invalid (username-)?password|DB index|SELECT is not allowed/.test(error.message);
  }
  const { code } = error as NodeJS.ErrnoException;
  return /CERT|^ERR_(TLS|SSL|OSSL)_|^UNABLE_TO_|^INVALID_(CA|PURPOSE)|^HOSTNAME_MISMATCH/.test(code ?? '');
}

/** Completes the sentence "127.0.0.1:7000 ...". */
export function describeOutage(cause: Error): string {
  if (isReplyError(cause)) return `answers "${cause.message}"`;
  const { code } = cause as NodeJS.ErrnoException;
  if (code === 'ECONNREFUSED') return 'refused the connection';
  if (code === 'ECONNRESET' || code === 'EPIPE') return 'closed the connection';
  if (code === 'ETIMEDOUT') return 'is silent';
  return `cannot be reached: ${cause.message}`;
}

export function networkError(code: 'ETIMEDOUT' | 'ECONNRESET', message: string): Error {
  return Object.assign(new Error(message), { code });
}
