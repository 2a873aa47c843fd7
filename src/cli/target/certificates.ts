import { readFileSync, statSync } from 'node:fs';
import { type ConnectionOptions, createSecureContext } from 'node:tls';
import { toError } from '../../errors.js';
import { CommandError, EXIT } from '../exit.js';
import { decodeText } from '../text-file.js';

export interface TlsOptions {
  tlsCa?: string;
  tlsCert?: string;
  tlsKey?: string;
  tlsServername?: string;
}

/** Several times a system's whole bundle of authorities. */
const MAX_BYTES = 4 * 1024 * 1024;

/** The file's PEM blocks of one kind, without the indentation and blank lines that pasting adds. */
function readPem(flag: string, file: string, kind: 'CERTIFICATE' | 'PRIVATE KEY'): string {
  let text: string;
  try {
    if (statSync(file).size > MAX_BYTES) throw new Error('it is larger than 4 MiB');
    text = decodeText(readFileSync(file));
  } catch (cause) {
    throw new CommandError(EXIT.usage, `${flag} cannot be read as PEM: ${toError(cause).message}`, cause);
  }
  const blocks = text.match(new RegExp(`-----BEGIN [A-Z ]*${kind}-----.+?-----END [A-Z ]*${kind}-----`, 'gs'));
  if (!blocks)
    throw new CommandError(EXIT.usage, `${flag} must be a PEM ${kind.toLowerCase()}, and ${file} is not one.`);
  // An older encrypted key has headers, which a blank line must follow.
  return `${blocks
    .join('\n')
    .replace(/\s*[\r\n]\s*/g, '\n')
    .replace(/^DEK-Info:.*$/m, '$&\n')}\n`;
}

/** What the TLS options say, or nothing if none is given. One file may hold both certificate and key. */
export function readTlsOptions({ tlsCa, tlsCert, tlsKey, tlsServername }: TlsOptions): ConnectionOptions | undefined {
  if (tlsKey !== undefined && tlsCert === undefined) throw new CommandError(EXIT.usage, '--tls-key needs --tls-cert.');
  if ((tlsCa ?? tlsCert ?? tlsServername) === undefined) return undefined;
  const options: ConnectionOptions = {
    ...(tlsServername && { servername: tlsServername }),
    ...(tlsCa && { ca: readPem('--tls-ca', tlsCa, 'CERTIFICATE') }),
    ...(tlsCert && {
      cert: readPem('--tls-cert', tlsCert, 'CERTIFICATE'),
      key: readPem('--tls-key', tlsKey ?? tlsCert, 'PRIVATE KEY'),
      passphrase: process.env.REDIS_TLS_PASSPHRASE,
    }),
  };
  try {
    createSecureContext(options);
  } catch (cause) {
    const advice = 'The key must belong to the certificate, and an encrypted one needs REDIS_TLS_PASSPHRASE.';
    throw new CommandError(
      EXIT.usage,
      `--tls-cert and --tls-key cannot be used (${toError(cause).message}). ${advice}`,
      cause,
    );
  }
  return options;
}
