import { ReplyError } from 'ioredis';
import type { Bytes } from './bytes.js';

/**
 * A reply before it is shaped for the caller. An integer is a bigint only when a number cannot hold it. A string is a
 * Buffer only when it is long and answers a caller's GET.
 */
export type Reply = Bytes | Buffer | number | bigint | boolean | null | Error | Reply[];

/**
 * A Buffer in a reply is lent until the reply has been handed over. One that is longer than this, and goes to a caller
 * who asked for a Buffer, is that caller's own.
 */
export const MAX_LENT_BYTES = 128 * 1024;

/** The reply's bytes, for a caller who asked for a Buffer. */
export function ownCopy(reply: Buffer): Buffer {
  return reply.length > MAX_LENT_BYTES ? reply : Buffer.from(reply);
}

/** As `list.flat()`, which V8 runs ten times slower. */
export function flatten<Item>(list: readonly (Item | readonly Item[])[]): Item[] {
  const items: Item[] = [];
  const add = (item: Item): unknown => items.push(item);
  // Like `flat`, `forEach` skips holes.
  list.forEach((item) => void (Array.isArray(item) ? item.forEach(add) : add(item as Item)));
  return items;
}

/** An error of the class that ioredis gives to Redis's own error replies. */
export function replyError(message: string): Error {
  return new ReplyError(message);
}

export function isReplyError(error: unknown): error is Error & { name: 'ReplyError' } {
  return error instanceof ReplyError;
}
