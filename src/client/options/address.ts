/** Reads addresses. A malformed one may hold a password anywhere, so it is refused before any part of it is shown. */
import { isIP } from 'node:net';
import type { RedisOptions } from 'ioredis';
import { invalidOption } from './checks.js';

const FORMS = 'a port, "host:port", redis[s]://[user:password@]host[:port][/db] or the path of a socket';
/** Options whose values may hold an "@". Anywhere else past the host, it is the end of a password that broke the URL. */
const FREE_TEXT = new Set([
  'username',
  'password',
  'sentinelUsername',
  'sentinelPassword',
  'connectionName',
  'keyPrefix',
]);

function isHost(host: unknown): boolean {
  return typeof host === 'string' && (isIP(host) !== 0 || /^[\p{L}\p{N}_.-]*$/u.test(host));
}

function readUrl(text: string): RedisOptions | undefined {
  const [, path, query] = /^(?:unix:\/\/)?(\/[^/?][^?]*)(?:\?(.*))?$/i.exec(text) ?? [];
  if (path) return { ...Object.fromEntries(new URLSearchParams(query)), path };
  const url = new URL(/^rediss?:\/\//i.test(text) ? text : `redis://${text.replace(/^\/\//, '')}`);
  const host = decodeURIComponent(url.hostname).replace(/^\[|\]$/g, '');
  const strayAt = [...url.searchParams].some((pair) => pair.join().includes('@') && !FREE_TEXT.has(pair[0]));
  if (!isHost(host) || !/^\/?\d*\/?$/.test(url.pathname) || strayAt || url.hash.includes('@')) return undefined;
  const db = url.pathname.replaceAll('/', '');
  return {
    ...(url.protocol === 'rediss:' && { tls: true as never }),
    ...Object.fromEntries(url.searchParams),
    ...(host && { host }),
    ...(url.port && { port: Number(url.port) }),
    ...(db && { db: Number(db) }),
    ...((url.username || url.password) && {
      username: decodeURIComponent(url.username),
      password: decodeURIComponent(url.password),
    }),
  };
}

function findHint(text: string): string {
  if (/^["'`]/.test(text)) return ' Remove the quotes around it.';
  if (/^(?!rediss?:)[\w+-]+:\/\//i.test(text)) return ' Its scheme is neither redis nor rediss.';
  if (text.includes(',')) return ' It holds a comma: give each node apart, and options in an object.';
  return text.includes('@') ? ' Percent-encode a password that has special characters, with encodeURIComponent.' : '';
}

/** The options that an address stands for. `subject` begins the error's message. */
export function parseAddress(subject: string, given: string | URL): RedisOptions {
  const text = String(given).trim();
  if (/^\d+$/.test(text)) return { port: Number(text) };
  if (isIP(text)) return { host: text };
  try {
    const options = readUrl(text);
    if (options) return options;
  } catch {
    // The parser's own error holds the text.
  }
  throw invalidOption(`${subject} must be ${FORMS}.${findHint(text)} It is not shown, as it may hold a password.`);
}

/** Refuses a URL, or part of one, in an option that the log and the journal's folder name. */
export function checkAddress(subject: string, { host, path }: Pick<RedisOptions, 'host' | 'path'>): void {
  const advice = 'A URL goes in place of the object. It is not shown, as it may hold a password.';
  if (path && (typeof path !== 'string' || /:\/\/|:.*@/.test(path))) {
    throw invalidOption(`${subject}'s path must be that of a socket. ${advice}`);
  }
  if (host && !isHost(host)) throw invalidOption(`${subject}'s host must be a name or an IP address alone. ${advice}`);
}

export function checkSentinels({ sentinels, name }: RedisOptions): void {
  if (!Array.isArray(sentinels) || sentinels.some((each) => typeof each !== 'object' || each === null)) {
    throw invalidOption('sentinels must be an array of { host, port }.');
  }
  for (const sentinel of sentinels) {
    checkAddress('A sentinel', sentinel);
    if (Number.isNaN(Number(sentinel.port ?? 0))) throw invalidOption("A sentinel's port must be a number.");
  }
  if (name?.includes('://')) throw invalidOption("name must be the master's name in Sentinel, not a URL.");
}
