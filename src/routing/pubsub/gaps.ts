import { type Bytes, toText } from '../../commands/bytes.js';

export type Kind = 'subscribe' | 'psubscribe' | 'ssubscribe';

/** Subscriptions that stopped hearing, or hear again. What was published in between is lost. */
export interface SubscriptionEvent {
  /** The node that held them, or holds them now, as `host:port`. */
  node: string;
  channels: string[];
  patterns: string[];
  shardChannels: string[];
  /** On `subscriptionLost`: why. */
  cause?: Error;
}

export function subscriptionEvent(
  node: string,
  subscriptions: { kind: Kind; channel: Bytes }[],
  cause?: Error,
): SubscriptionEvent {
  const namesOf = (wanted: Kind): string[] =>
    subscriptions.filter(({ kind }) => kind === wanted).map(({ channel }) => toText(channel));
  return {
    node,
    channels: namesOf('subscribe'),
    patterns: namesOf('psubscribe'),
    shardChannels: namesOf('ssubscribe'),
    ...(cause && { cause }),
  };
}
