import type { Bytes } from '../../commands/bytes.js';
import { slotOf } from '../../commands/slot.js';
import type { Kind } from './gaps.js';
import { reachOf } from './notifications.js';
import type { Holder } from './subscribers.js';

/** Where a subscription must be made: on any node, on a slot's master, or for notifications on the master at an address. */
export type Place = 'anywhere' | number | { master: string };

/** A channel or pattern in one of its places. */
export interface Subscription {
  readonly kind: Kind;
  readonly channel: Bytes;
  readonly place: Place;
  holder: Holder | undefined;
  /** The caller has been told that it is lost. */
  inGap?: boolean;
}

export function masterOf({ place }: Subscription): string | undefined {
  return typeof place === 'object' ? place.master : undefined;
}

/** Those of one group are made with one command. */
export function groupsOf(subscriptions: Subscription[]): Subscription[][] {
  const groups = new Map<string, Subscription[]>();
  for (const each of subscriptions) {
    const name = `${each.kind} ${masterOf(each) ?? each.place}`;
    if (!groups.get(name)?.push(each)) groups.set(name, [each]);
  }
  return [...groups.values()];
}

/** In a cluster with these masters. */
export function placesOf(kind: Kind, channel: Bytes, masters: string[]): Place[] {
  if (kind === 'ssubscribe') return [slotOf(channel)];
  const { messages, notifications } = reachOf(channel, kind === 'psubscribe');
  const each = notifications ? masters.map((master) => ({ master })) : [];
  // Before the first map there is no master, and no node either.
  return messages || each.length === 0 ? ['anywhere', ...each] : each;
}
