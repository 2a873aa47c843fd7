import type { Link } from '../connection/link.js';
import type { Session } from '../connection/session.js';
import { FallbackError } from '../errors.js';
import type { Node } from '../routing/topology/node.js';
import type { Bytes } from './bytes.js';
import { isReplyError, type Reply } from './reply.js';
import type { Script } from './script.js';
import { type CommandSpec, isRepeatable, specOf } from './table.js';

/** Where reads go while their slot is healthy. */
export type ReadFrom = 'master' | 'replica' | 'any';

/** The options that a view may set for its own calls. */
export interface Scope {
  readonly readFrom: ReadFrom;
  readonly unknownKeys: 'miss' | 'reject';
  readonly exclusive: 'reject' | 'local';
  /** 0 for none. */
  readonly commandTimeout: number;
  readonly followRedirects: boolean;
  readonly fallback: boolean;
}

export const INTERNAL_SCOPE: Scope = {
  readFrom: 'master',
  unknownKeys: 'reject',
  exclusive: 'reject',
  commandTimeout: 0,
  followRedirects: true,
  fallback: false,
};

/** Gives replies and errors the form in which the caller gets them. */
export interface Shaper {
  reply(request: Request, reply: Reply, ascii: boolean): unknown;
  error(request: Request, error: Error): Error;
}

/** Whoever put a request on a link, and decides what its answer means. */
export interface Carrier {
  onReply(request: Request, reply: Reply, ascii: boolean, link: Link): void;
  /** The link closed, or could not be opened. `request.sent` says whether the request had left. */
  onLost(request: Request, cause: Error): void;
}

/** What only some requests need. Keeping it apart keeps the common request small. */
export class Journey {
  /** Every key, when there is more than one. */
  keys: Bytes[] | undefined;
  /** The commands of a transaction. */
  parts: Request[] | undefined;
  script: Script | undefined;
  /** The connection of its own that this request must use. */
  session: Session | undefined;
  blocking = false;
  /** EXEC after WATCH. */
  guarded = false;
  /** The key in which Redis records `sequence` together with this write, and the commands that do it. */
  mark: Bytes | undefined;
  sequence = 0;
  receipt: [name: string, ...args: Bytes[]][] | undefined;
  /** An earlier attempt left and got no reply. */
  doubted = false;
  /** The node that an ASK named for the next attempt. */
  asking: Node | undefined;
  masterOnly = false;
  /** It must go to the local tier even if its slot is still healthy. */
  stranded = false;
  attempts = 0;
  /** When the request was first held back. */
  heldAt = 0;
}

let nextOrder = 0;

export function ignore(): void {}

/** One command, or one transaction, on its way to a reply. */
export class Request {
  readonly spec: CommandSpec;
  readonly args: Bytes[];
  readonly scope: Scope;
  /** Rises with each call, and so restores call order after retries. */
  order = nextOrder++;
  key: Bytes | undefined = undefined;
  /** -1 when any master will do. */
  slot = -1;
  write: boolean;
  journey: Journey | undefined = undefined;
  carrier: Carrier | undefined = undefined;
  shaper: Shaper | undefined = undefined;
  resolve: (value: never) => void = ignore;
  reject: (error: Error) => void = ignore;
  settled = false;
  /** It is on a socket or in the journal, so it can no longer be called back. */
  sent = false;
  /** A PTTL of the key travels right behind it. */
  withTtl = false;
  /** What the memory tier wants to have back with the reply. */
  memo: unknown = undefined;

  constructor(spec: CommandSpec, args: Bytes[], scope: Scope) {
    this.spec = spec;
    this.args = args;
    this.scope = scope;
    this.write = spec.write;
  }

  static internal(name: string, args: Bytes[], slot = -1): Request {
    const request = new Request(specOf(name), args, INTERNAL_SCOPE);
    request.slot = slot;
    return request;
  }

  static script(script: Script, keys: Bytes[], args: Bytes[], slot: number): Request {
    const request = Request.internal('evalsha', [script.sha, `${keys.length}`, ...keys, ...args], slot);
    request.travel().script = script;
    // Our own scripts are safe to repeat, and their callers want the plain cause of a failure.
    request.write = false;
    return request;
  }

  /** Gives a request that was built earlier, as in a pipeline, its place among the calls made now. */
  stamp(): void {
    this.order = nextOrder++;
  }

  travel(): Journey {
    this.journey ??= new Journey();
    return this.journey;
  }

  get keys(): Bytes[] {
    return this.journey?.keys ?? (this.key === undefined ? [] : [this.key]);
  }

  /** The commands of a transaction, or else the request itself. */
  get commands(): Request[] {
    return this.journey?.parts ?? [this];
  }

  get repeatable(): boolean {
    if (this.journey?.guarded) return false;
    return this.commands.every(({ spec, args, write }) => !write || isRepeatable(spec, args));
  }

  /** For messages. */
  get title(): string {
    return this.journey?.parts ? 'The transaction' : this.spec.name.toUpperCase().replace(/[^!-~]/g, '?');
  }

  promise<T = Reply>(): Promise<T> {
    const promise = new Promise<T>(capture);
    this.resolve = capturedResolve;
    this.reject = capturedReject;
    return promise;
  }

  succeed(reply: Reply, ascii = false): void {
    if (this.settled) return;
    let value: unknown = reply;
    try {
      if (this.shaper) value = this.shaper.reply(this, reply, ascii);
    } catch (error) {
      this.fail(error as Error);
      return;
    }
    this.settled = true;
    this.resolve(value as never);
  }

  /** A write that may have run never fails with anything that would say it did not. */
  fail(error: Error): void {
    if (this.settled) return;
    this.settled = true;
    const unsure = this.write && (this.sent || this.journey?.doubted) && !isReplyError(error);
    const reported = unsure ? this.#outcomeUnknown(error) : error;
    this.reject(this.shaper ? this.shaper.error(this, reported) : reported);
  }

  /** Settles with a reply from Redis, which may be an error. */
  answer(reply: Reply, ascii = false): void {
    if (reply instanceof Error) this.fail(reply);
    else this.succeed(reply, ascii);
  }

  #outcomeUnknown(cause: Error): Error {
    if (!(cause instanceof FallbackError)) {
      return new FallbackError('OUTCOME_UNKNOWN', `${this.title} may or may not have run: ${cause.message}`, { cause });
    }
    if (cause.code === 'OUTCOME_UNKNOWN') return cause;
    // Libraries built on ioredis recognise a timeout and a closed client by these exact messages.
    const keepMessage = cause.code === 'TIMEOUT' || cause.code === 'CLOSED';
    const message = keepMessage ? cause.message : `${this.title} may or may not have run. ${cause.message}`;
    return new FallbackError('OUTCOME_UNKNOWN', message, { cause, slot: cause.slot, node: cause.node });
  }
}

// One shared executor: a closure per call is measurable at several hundred thousand calls a second.
let capturedResolve: (value: never) => void = ignore;
let capturedReject: (error: Error) => void = ignore;

function capture(resolve: (value: never) => void, reject: (error: Error) => void): void {
  capturedResolve = resolve;
  capturedReject = reject;
}

/** ioredis's wording, which its users match on. */
export function closedError(): FallbackError {
  return new FallbackError('CLOSED', 'Connection is closed.');
}
