import { toText } from '../commands/bytes.js';
import { isConfigurationFault } from '../commands/failure.js';
import { type Reply, replyError } from '../commands/reply.js';
import { ignore, type Request } from '../commands/request.js';
import { destroyConnection } from '../connection/dialing/ioredis-internals.js';
import type { Credentials } from '../connection/dialing/login.js';
import { toError } from '../errors.js';
import type { Dispatcher } from '../fallback/dispatcher.js';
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

/** Rejects if Redis refuses the credentials. In an outage nobody can say, and the next connection will tell. */
async function tryOnNewConnection({ topology }: Dispatcher, credentials: Credentials): Promise<void> {
  const untried =
    topology.masters.length > 0 ? topology.masters.filter(({ outage }) => !outage) : topology.settings.seeds;
  const tries = untried.map(async (address) => destroyConnection(await topology.dialer.open(address, credentials)));
  await Promise.any(tries).catch(({ errors }: AggregateError) => {
    const refusal = errors.map(toError).find(isConfigurationFault);
    if (refusal) throw refusal;
  });
}

/** AUTH, as used to rotate a token. Unless Redis refuses it, it applies to open connections and to later ones. */
export async function authenticate(dispatcher: Dispatcher, request: Request, lifecycle: Lifecycle): Promise<Reply> {
  if (request.args.length === 0) throw replyError("ERR wrong number of arguments for 'auth' command");
  if (request.args.length > 2) throw replyError('ERR syntax error');
  const [password = '', username] = request.args.map(toText).reverse();
  const credentials = { username, password };
  const accepted = await Promise.all(lifecycle.dispatchers.map((each) => sendToOpenLinks(each, request)));
  if (!accepted.includes(true)) await tryOnNewConnection(dispatcher, credentials);

  const { topology } = dispatcher;
  topology.settings.login?.replace(credentials);
  if (topology.faultOf(0) && topology.failure) await topology.refresh().catch(ignore);
  await Promise.all(topology.masters.filter(({ fault }) => fault).map((node) => node.connect()));
  return 'OK';
}
