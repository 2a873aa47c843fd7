import type { Bytes } from '../../../commands/bytes.js';
import type { Operation } from '../../../commands/operation.js';
import type { Reply } from '../../../commands/reply.js';
import type { Feature, Server } from '../../../commands/server.js';
import type { Entry } from '../../entry.js';

export interface Context {
  now: number;
  /** `wallClock() - now`. An absolute time given by the caller, less this, is a deadline. */
  wallOffset: number;
  /** Refuse to answer from what is unknown, rather than take it to be absent. */
  strict: boolean;
  /** Gives the same object each time for the same key. */
  entry(key: Bytes): Entry;
  /** Receives what has to be journaled. */
  operations: Operation[];
  /** The server that the local tier stands in for, if it was ever seen. */
  server?: Server | undefined;
}

/** Thrown when a strict command depends on something unknown. It is not an Error, so it captures no stack. */
export class UnknownKey {
  readonly key: Bytes;

  constructor(key: Bytes) {
    this.key = key;
  }
}

export type Run = (args: Bytes[], context: Context) => Reply;
export type Redo = (entry: Entry, operation: Operation, entryOf: (key: Bytes) => Entry, at: number) => void;
export type Learn = (entry: Entry, args: Bytes[], reply: Reply, sentAt: number, wallOffset: number) => void;

/** One command of the local tier. `args` never includes the command's name. */
export interface Definition {
  /** As COMMAND INFO gives it: the name counts, and a negative number is a minimum. */
  arity: number;
  /** A server without this feature lacks the command. */
  since?: Feature;
  /** A server without the feature has this other arity. */
  olderArity?: [Feature, number];
  /** The manual's words for what the command does on a degraded slot. */
  behaviour: string;
  /** The manual's words for how it replays. Every write has them, and no read does. */
  replay?: string;
  /** Makes every check before it changes anything. */
  run: Run;
  /** Applies a journaled operation that bears this command's name. */
  redo?: Redo;
  /** Without it, a write on a healthy slot makes its keys unknown, and a read changes nothing. */
  learn?: Learn;
  needsBase?: (args: Bytes[]) => boolean;
  fixesDeadline?: (args: Bytes[]) => boolean;
}

export type Definitions = Record<string, Definition>;

export const always = (): boolean => true;
export const never = (): boolean => false;
