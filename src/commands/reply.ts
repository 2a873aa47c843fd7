import { ReplyError } from 'ioredis';
import type { Bytes } from './bytes.js';

/** A reply before it is shaped for the caller. An integer is a bigint only when a number cannot hold it. */
export type Reply = Bytes | number | bigint | boolean | null | Error | Reply[];

/** An error of the class that ioredis gives to Redis's own error replies. */
export function replyError(message: string): Error {
  return new ReplyError(message);
}

export function isReplyError(error: unknown): error is Error & { name: 'ReplyError' } {
  return error instanceof ReplyError;
}
