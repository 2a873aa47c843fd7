import { toText } from '../commands/bytes.js';
import { isConfigurationFault } from '../commands/failure.js';
import { type Reply, replyError } from '../commands/reply.js';
import { ignore, type Request } from '../commands/request.js';
import { destroyConnection } from '../connection/dialing/ioredis-internals.js';
import type { Address } from '../connection/settings.js';
import { toError } from '../errors.js';
import type { Dispatcher } from '../fallback/dispatcher.js';
import { unavailableError } from '../routing/topology/unavailable.js';
import { askReachable } from './across-slots/every-master.js';
import type { Lifecycle } from './lifecycle.js';

/** Resolves with whether any node took the credentials. */
async function sendToOpenLinks(dispatcher: Dispatcher, request: Request): Promise<boolean> {
  const nodes = [...dispatcher.topology.nodes.values()];
  const idle = nodes.flatMap((node) => [...node.links]).filter((link) => link.inFlight === 0);
  const connected = nodes.filter((node) => node.connected);
  const [replies] = await Promise.all([
    askReachable(dispatcher, connected, request),
    ...idle.map((link) => link.call('auth', ...request.args).catch(ignore)),
  ]);
  return replies.length > 0;
}

async function tryOnNewConnection({ topology }: Dispatcher, credentials: object): Promise<void> {
  let cause = new Error('no node is known');
  for (const address of [...topology.masters, ...topology.settings.seeds] as Address[]) {
    try {
      destroyConnection(await topology.dialer.open(address, credentials));
      return;
    } catch (error) {
      cause = toError(error);
      if (isConfigurationFault(cause)) throw cause;
    }
  }
  throw unavailableError(topology, 0, cause, 'AUTH needs Redis.');
}

/** AUTH, as used to rotate a token. Once Redis accepts it, it applies to open connections and to later ones. */
export async function authenticate(dispatcher: Dispatcher, request: Request, lifecycle: Lifecycle): Promise<Reply> {
  if (request.args.length === 0) throw replyError("ERR wrong number of arguments for 'auth' command");
  if (request.args.length > 2) throw replyError('ERR syntax error');
  const [password, username] = request.args.map(toText).reverse();
  const credentials = { username, password };
  const accepted = await Promise.all(lifecycle.dispatchers.map((each) => sendToOpenLinks(each, request)));
  if (!accepted.includes(true)) await tryOnNewConnection(dispatcher, credentials);

  const settings = [lifecycle.settings.routing, ...lifecycle.dispatchers.map(({ topology }) => topology.settings)];
  for (const { connection, seeds } of settings) {
    for (const options of [connection, ...seeds]) Object.assign(options, credentials);
  }
  const { topology } = dispatcher;
  if (topology.failure) await topology.refresh().catch(ignore);
  await Promise.all(topology.masters.filter(({ fault }) => fault).map((node) => node.connect()));
  return 'OK';
}
