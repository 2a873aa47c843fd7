// A published message reaches every node of a cluster. A keyspace notification reaches only the subscribers of the
// node where the key changed, and again those of each of its replicas.
import type { Bytes } from '../../commands/bytes.js';

const PREFIXES = ['__keyspace@', '__keyevent@'];

export function isNotification(channel: Bytes): boolean {
  return channel.startsWith('__key') && PREFIXES.some((prefix) => channel.startsWith(prefix));
}

/** Whether a channel, or a pattern, may stand for published messages and whether for notifications. */
export function reachOf(name: Bytes, isPattern: boolean): { messages: boolean; notifications: boolean } {
  if (isNotification(name)) return { messages: false, notifications: true };
  const wildcard = isPattern ? name.search(/[*?[\\]/) : -1;
  const stem = name.slice(0, wildcard);
  return { messages: true, notifications: wildcard >= 0 && PREFIXES.some((prefix) => prefix.startsWith(stem)) };
}
