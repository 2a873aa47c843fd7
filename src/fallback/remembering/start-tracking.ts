import type { Reply } from '../../commands/reply.js';
import type { Link } from '../../connection/link.js';
import type { Node } from '../../routing/topology/node.js';

/** How Redis is asked to report changes on a link. */
export interface TrackingMode {
  /** Reports come on a second connection, as the link speaks RESP2 and cannot be pushed to. */
  redirected: boolean;
  /** Only the keys that are asked for one by one, so that Redis need not keep a table of all that the app reads. */
  optIn: boolean;
  /** The link's own writes are reported too. */
  ownWrites: boolean;
}

/** Turns tracking on, and calls `onEnd` when reports stop coming. Rejects with the server's refusal. */
export async function startTracking(link: Link, node: Node, mode: TrackingMode, onEnd: () => void): Promise<void> {
  const options = [...(mode.optIn ? ['optin'] : []), ...(mode.ownWrites ? [] : ['noloop'])];
  const listener = mode.redirected ? await node.openLink() : undefined;
  const endListener = (): void => listener?.close(new Error('Its reports are no longer needed'));
  try {
    // Every server with tracking has RESP3, and a link reads it whatever ioredis does. So no channel rights are needed.
    if (listener) options.push('redirect', idOf(await listener.call('hello', '3')));
    await link.call('client', 'tracking', 'on', ...options);
    if (mode.optIn) await link.call('client', 'caching', 'yes');
    if (link.closed || listener?.closed) throw new Error('The connection was closed');
  } catch (error) {
    endListener();
    throw error;
  }
  link.onClosed = listener ? endListener : onEnd;
  if (listener) listener.onClosed = onEnd;
}

function idOf(hello: Reply): string {
  const fields = [hello].flat();
  return String(fields[fields.indexOf('id') + 1]);
}
