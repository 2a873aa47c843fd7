// Reads what is typed after --nodes and --nat-map. No message repeats any of it, as it may hold a password.
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import type { Address } from '../../connection/settings.js';
import { CommandError, EXIT } from '../exit.js';

export type Seed = Address & { username?: string; password?: string; db?: number; tls?: boolean };

export const ENCODING_HINT =
  'In a URL, percent-encode the special characters of a password (%23 for #, %2F for /, %25 for %), or leave it out ' +
  'and set REDIS_PASSWORD.';

function parseUrl(text: string, defaultPort: number): Seed | undefined {
  if (!URL.canParse(text)) return undefined;
  const { protocol, hostname, port, username, password, pathname } = new URL(text);
  if (!/^rediss?:$/.test(protocol) || !hostname || !/^\/?\d*$/.test(pathname) || /[?#]/.test(text)) return undefined;
  try {
    return {
      host: hostname.replace(/^\[|\]$/g, ''),
      port: Number(port || defaultPort),
      username: decodeURIComponent(username) || undefined,
      password: decodeURIComponent(password) || undefined,
      db: pathname.length > 1 ? Number(pathname.slice(1)) : undefined,
      tls: protocol === 'rediss:',
    };
  } catch {
    return undefined;
  }
}

export function parseAddress(text: string): Address | undefined {
  const [, host = '', digits] = /^\[?(.+?)\]?:(\d+)$/.exec(text) ?? [];
  const port = Number(digits);
  return (isIP(host) || /^[\w.-]+$/.test(host)) && port >= 1 && port <= 65535 ? { host, port } : undefined;
}

/** A value from an env file may have kept its quotes. */
function entriesOf(lists: string[]): string[] {
  const unquote = (text: string): string => text.trim().replace(/^(["'])(.*)\1$/s, '$2');
  return lists.flatMap((list) => unquote(list).split(/[\s,]+/)).filter(Boolean);
}

/** The path of a Unix socket, if that is all that was given. */
export function parseSocket([first = '', ...others]: string[]): string | undefined {
  return others.length === 0 && /^(\.*\/|[^\s,]+\.sock$)/.test(first) && !first.includes(':')
    ? resolve(first)
    : undefined;
}

export function parseSeeds(lists: string[], defaultPort: number): Seed[] {
  const entries = entriesOf(lists);
  if (entries.length === 0) throw new CommandError(EXIT.usage, '--nodes is empty. Give at least one host:port.');
  return entries.map((text, index) => {
    const seed = text.includes('://') ? parseUrl(text, defaultPort) : parseAddress(text);
    if (seed && seed.port >= 1) return seed;
    const forms = 'host:port or redis[s]://[user:password@]host[:port][/db]';
    const hint = entries.some((entry) => entry.includes('@')) ? ` ${ENCODING_HINT}` : '';
    throw new CommandError(EXIT.usage, `Entry ${index + 1} of --nodes is not ${forms}.${hint}`);
  });
}

export function parseNatMap(lists: string[]): Record<string, Address> {
  const pairs = entriesOf(lists).map((text, index) => {
    const [from, to, ...rest] = text.split('=').map(parseAddress);
    if (from && to && rest.length === 0) return [`${from.host}:${from.port}`, to];
    throw new CommandError(EXIT.usage, `Entry ${index + 1} of --nat-map is not announced-host:port=host:port.`);
  });
  return Object.fromEntries(pairs);
}

/** Takes out of a message what looks like a password in the arguments, wherever among them it was typed. */
export function hideSecrets(message: string, args: string[]): string {
  const secrets = args.flatMap((arg) => [
    /:\/\/(.+@)/s.exec(arg)?.[1],
    /:(?!\/\/)(.+@)/s.exec(arg)?.[1],
    /(?:pass|auth)[\w-]*(=.+)|^-a(.+)/is.exec(arg)?.slice(1).join(''),
  ]);
  // A path is shown with its doubled slashes joined.
  const forms = secrets.flatMap((secret) => (secret ? [secret, secret.replace(/\/+/g, '/')] : []));
  return forms.reduce((text, secret) => text.replaceAll(secret, '...'), message);
}
