import type { Bytes } from './commands/bytes.js';
import { host } from './time/timers.js';

export type ErrorCode =
  | 'SLOT_UNAVAILABLE'
  | 'KEY_UNKNOWN'
  | 'OUTCOME_UNKNOWN'
  | 'JOURNAL_FULL'
  | 'JOURNAL_IO'
  | 'CROSSSLOT'
  | 'TOO_MANY_REDIRECTS'
  | 'TIMEOUT'
  | 'INVALID_OPTION'
  | 'INVALID_VALUE'
  | 'CLOSED';

export interface ErrorDetails {
  cause?: unknown;
  slot?: number;
  node?: string;
}

/** The base of this library's errors. Branch on `code`: messages are for people and may change. */
export class FallbackError extends Error {
  override readonly name: string = 'FallbackError';
  readonly code: ErrorCode;
  /** The hash slot concerned, if there is one. */
  declare readonly slot?: number;
  /** The node concerned, as `host:port`, if there is one. */
  declare readonly node?: string;
  /** On a write split across slots: the keys that were written. */
  declare readonly appliedKeys?: string[];
  /** On a write split across slots: the keys whose part failed. */
  declare readonly failedKeys?: string[];

  constructor(code: ErrorCode, message: string, { cause, slot, node }: ErrorDetails = {}) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
    if (slot !== undefined) this.slot = slot;
    if (node !== undefined) this.node = node;
  }
}

const HostError = host.Error;

/** Under Jest, the errors that Node's own modules make are not `instanceof` the `Error` that this library sees. */
export function isError(value: unknown): value is Error {
  return typeof value === 'object' && (value instanceof Error || value instanceof HostError);
}

export function toError(thrown: unknown): Error {
  return isError(thrown) ? thrown : new Error(String(thrown));
}

/** Quotes a key for a message or a terminal, with every byte outside printable ASCII escaped. */
export function quote(bytes: Bytes, maxLength = 120): string {
  const escaped = bytes
    .slice(0, maxLength)
    .replace(/[^ -~]|["\\]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
  return `"${escaped}${bytes.length > maxLength ? '...' : ''}"`;
}
