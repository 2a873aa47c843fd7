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

/** What an error reply means for the request. Every kind but `final` and `cut-off` proves that the command did not run. */
export type Failure =
  | { kind: 'redirect'; redirect: Redirect }
  | { kind: 'try-again' }
  | { kind: 'unassigned' }
  | { kind: 'refusing' }
  /** The server is a replica. Valkey can say where its primary is. */
  | { kind: 'read-only'; primary?: { host: string; port: number } }
  /** A proxy lost its own connection to the server, perhaps after it had passed the command on. */
  | { kind: 'cut-off' }
  | { kind: 'no-script' }
  | { kind: 'final' };

function anyOf(...patterns: string[]): RegExp {
  return new RegExp(`^(?:${patterns.join('|')})`);
}

const REFUSING = anyOf(
  'CLUSTERDOWN (The cluster|Failed to fetch)',
  'MASTERDOWN Link',
  'LOADING \\w+ is loading',
  'BUSY \\w+ is busy running',
  // Envoy, twemproxy, predixy (in its own spelling) and Codis.
  'no upstream host$',
  'ERR (Connection refused|Host is down)$',
  'ERR no server (connection )?ava(li|il)able$',
  'ERR handle (request|response), slot is not ready',
);

const CUT_OFF = anyOf(
  // Envoy. It sums up the parts of an MSET or DEL.
  'upstream (failure|protocol error)$',
  'finished with \\d+ error\\(s\\)$',
  // twemproxy gives the text of the socket's errno, or "unknown" for a plain close.
  'ERR ((Connection|Operation) timed out|Connection reset by peer|Broken pipe|unknown)$',
  'ERR (No route to host|Network is unreachable)$',
  // predixy, Codis and redis-cluster-proxy.
  'ERR (server connection close|deliver request fail)$',
  'ERR handle response, (backend conn (failure|reset)|request is broken)',
  'ERR (Cluster node disconnected: |Failed to (read from|write to) cluster$)',
);

/** Redis 6.2 wraps it when a script meets it. That is at the script's first write, so nothing has run. */
const READ_ONLY = /^(ERR Error running script .* -)?READONLY You can't write against a read only/;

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

/** True for the error of a server that has reached `maxclients`. */
export function isOutOfConnections(error: unknown): boolean {
  return messageOf(error).startsWith('ERR max number of clients');
}

/** Reads the words alone. A script can return any words: routing/script-errors.ts finds out whose they are. */
export function classifyReply(error: Error): Failure {
  const message = error.message.replace(/^EXECABORT Transaction discarded because of: /, '');
  if (READ_ONLY.test(message)) return { kind: 'read-only' };
  // An error that was raised inside a script is final, because the script may have written before it failed.
  if (/ script: [0-9a-f]{40}/.test(message)) return { kind: 'final' };
  const redirect = parseRedirect(error);
  if (redirect) return { kind: 'redirect', redirect };
  const [, host, port] = /^REDIRECT \[?(\S+?)\]?:(\d+)$/.exec(message) ?? [];
  if (host) return { kind: 'read-only', primary: { host, port: Number(port) } };
  if (/^TRYAGAIN Multiple keys/.test(message)) return { kind: 'try-again' };
  if (/^CLUSTERDOWN Hash slot not served/.test(message)) return { kind: 'unassigned' };
  if (REFUSING.test(message)) return { kind: 'refusing' };
  if (CUT_OFF.test(message)) return { kind: 'cut-off' };
  if (message.startsWith('NOSCRIPT No matching script')) return { kind: 'no-script' };
  const [first] = (error as { previousErrors?: Error[] }).previousErrors?.map(classifyReply) ?? [];
  return first?.kind === 'read-only' ? first : { kind: 'final' };
}

/** True for the server's own verdict on a command, which asking it again would not change. */
export function isFinalReply(error: unknown): boolean {
  return isReplyError(error) && ['final', 'read-only'].includes(classifyReply(error).kind);
}

/** True for a reply by which a server, or a proxy in front of it, says that it serves nothing just now. */
export function isOutageReply(error: unknown): boolean {
  return isReplyError(error) && (isOutOfConnections(error) || /^(refusing|cut-off)$/.test(classifyReply(error).kind));
}

/** True when a connection failed through a mistake in the set-up. Waiting would only hide it, so it is no outage. */
export function isConfigurationFault(error: Error): boolean {
  if (error instanceof FallbackError) return error.code === 'INVALID_OPTION';
  if (isReplyError(error)) {
    // Servers and proxies refuse the opening of a connection in many words, so what was asked decides.
    const asked = (error as { command?: { name: string } }).command?.name ?? '';
    if (['hello', 'auth', 'select'].includes(asked)) return !isOutageReply(error);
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

/** True when a whole timeout has passed. ETIME says that it went on something else than the server, such as Sentinel. */
export function isSilence(error: Error): boolean {
  const { code } = error as NodeJS.ErrnoException;
  return code === 'ETIMEDOUT' || code === 'ETIME';
}

export function networkError(code: 'ETIMEDOUT' | 'ETIME' | 'ECONNRESET' | 'ECONNREFUSED', message: string): Error {
  return Object.assign(new Error(message), { code });
}
