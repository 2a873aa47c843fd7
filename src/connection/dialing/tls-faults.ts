/**
 * Some mistakes in setting up TLS fail a handshake just as an outage does. A second connection, which carries no
 * password and is never used for commands, tells them apart.
 */
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { isConfigurationFault } from '../../commands/failure.js';
import { ignore } from '../../commands/request.js';
import { FallbackError, isError } from '../../errors.js';
import { within } from '../../time/stopwatch.js';
import { type Address, formatAddress } from '../settings.js';

export interface Bounds {
  /** In ms. */
  limit: number;
  signal: AbortSignal;
}

/** Gives the first argument of the event, or the socket's error, or `undefined` if it closes or stays silent. */
async function observe(socket: Socket, event: string, { limit, signal }: Bounds): Promise<unknown> {
  socket.on('error', ignore);
  const happened = once(socket, event, { signal }).then(([value]) => value ?? true);
  const outcome = Promise.race([happened, once(socket, 'close').then(ignore)]).catch((error) => error);
  const result = await within(limit, outcome, () => new Error('No answer')).catch(ignore);
  socket.destroy();
  return result;
}

function mismatch(address: Address, problem: string): Error {
  const node = formatAddress(address);
  return new FallbackError('INVALID_OPTION', `${node} ${problem}`, { node });
}

/** A TLS server hangs up on a plain client. Nothing is sent to it here, so its certificate does not matter. */
export async function findMissingTls({ host, port }: Address, bounds: Bounds): Promise<Error | undefined> {
  if ((await observe(connectTls({ host, port, rejectUnauthorized: false }), 'secureConnect', bounds)) !== true) return;
  return mismatch({ host, port }, 'expects TLS. Set the tls option, or use a rediss:// URL.');
}

/** A plain server takes a TLS greeting for the start of a command, and waits for the rest. */
export async function findNeedlessTls({ host, port }: Address, bounds: Bounds): Promise<Error | undefined> {
  const socket = connect({ host, port });
  socket.write('PING\r\n');
  const reply = await observe(socket, 'data', bounds);
  if (!Buffer.isBuffer(reply) || !/^(\+PONG|-[A-Z]+ )/.test(String(reply))) return;
  return mismatch({ host, port }, 'does not use TLS. Remove the tls option, or use a redis:// URL.');
}

/**
 * TLS 1.3 refuses a client's certificate after the client has begun to write, and a failed write hides the reason.
 * A client that only listens gets either that reason or a session ticket.
 */
export async function findRefusedCertificate(options: ConnectionOptions, bounds: Bounds): Promise<Error | undefined> {
  const result = await observe(connectTls(options).resume(), 'session', bounds);
  return isError(result) && isConfigurationFault(result) ? result : undefined;
}
