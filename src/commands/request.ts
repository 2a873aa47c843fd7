import { FallbackError, isError } from '../errors.js';
import type { Bytes } from './bytes.js';
import { refuse } from './paced-rejections.js';
import { isReplyError, type Reply } from './reply.js';
import type { Script } from './script.js';
import type { Server } from './server.js';
import { type CommandSpec, isRepeatable, specOf } from './table.js';

/** Where reads go while their slot is healthy. */
export type ReadFrom = 'master' | 'replica' | 'any';

/** The options that a view may set for its own calls. */
export interface Scope {
  readonly readFrom: ReadFrom;
  readonly unknownKeys: 'miss' | 'reject';
  readonly exclusive: 'reject' | 'local';
  readonly scripts: 'reject' | 'local';
  /** 0 for none. */
  readonly commandTimeout: number;
  readonly followRedirects: boolean;
  readonly fallback: boolean;
}

export const INTERNAL_SCOPE: Scope = {
  readFrom: 'master',
  unknownKeys: 'reject',
  exclusive: 'reject',
  scripts: 'reject',
  commandTimeout: 0,
  followRedirects: true,
  fallback: false,
};

/** Gives replies and errors the form in which the caller gets them. */
export interface Shaper {
  /** The caller gets Buffers, not text. */
  readonly binary: boolean;
  reply(request: Request, reply: Reply, ascii: boolean): unknown;
  error(request: Request, error: Error): Error;
}

/** The connection on which a reply arrived, as it stands while that reply is handed over. */
export interface Source {
  readonly id: number;
  readonly peer: {
    readonly address: string;
    readonly role: 'master' | 'replica';
    readonly lostDataAt: number;
    tookWrite: boolean;
  };
  readonly server: Server | undefined;
  /** Redis reports changes to the keys that are read here. */
  readonly tracking: boolean;
  /** No later than the moment at which the request was sent. */
  readonly sentAt: number;
  /** The reply to the PTTL that travelled with the request. */
  readonly ttl: Reply;
  call(name: string, ...args: Bytes[]): Promise<Reply>;
}

/** Whoever sent a request, and decides what its answer means. */
export interface Carrier {
  onReply(request: Request, reply: Reply, ascii: boolean, source: Source): void;
  /** The connection closed, or could not be opened. `request.sent` says whether the request had left. */
  onLost(request: Request, cause: Error): void;
}

/** What a request carries when it is more than a name and arguments. */
export type Body =
  | { readonly kind: 'transaction'; readonly parts: Request[] }
  /** Only if it travels `byHash` can Redis answer NOSCRIPT. Its lane chooses that, or else the link. */
  | { readonly kind: 'script'; readonly script: Script; byHash?: boolean };

/** Where the next attempt must go: wherever `readFrom` allows, the master, the node that an ASK named, or the local tier. */
export type Target = 'any' | 'master' | 'local' | { readonly host: string; readonly port: number };

/** The router's count of a request that did not get through at once. */
export interface Retries {
  attempts: number;
  /** When it was first held back, or 0. */
  heldAt: number;
}

/** A request's claim on a connection apart from the shared one. `guarded` is an EXEC after WATCH. */
export interface Lease {
  readonly use: 'plain' | 'blocking' | 'guarded';
}

/** Commands on a second key of the slot, sent in one transaction with a write so that both run or neither does. */
export interface Attachment {
  readonly commands: readonly [name: string, ...args: Bytes[]][];
}

/** What the memory tier holds of a key. */
export interface Remembered {
  readonly key: Bytes;
}

let nextOrder = 0;

export function ignore(): void {}

/** One command, or one transaction, on its way to a reply. */
export class Request {
  /** For a command that ioredis does not know, the router corrects it from what the server says. */
  spec: CommandSpec;
  readonly args: Bytes[];
  readonly scope: Scope;
  /** Rises with each call, and so restores call order after retries. */
  order = nextOrder++;
  key: Bytes | undefined = undefined;
  /** -1 when any master will do. */
  slot = -1;
  write: boolean;
  /** Every key, when there is more than one. */
  severalKeys: Bytes[] | undefined = undefined;
  body: Body | undefined = undefined;
  target: Target = 'any';
  retries: Retries | undefined = undefined;
  lease: Lease | undefined = undefined;
  attachment: Attachment | undefined = undefined;
  carrier: Carrier | undefined = undefined;
  shaper: Shaper | undefined = undefined;
  resolve: (value: never) => void = ignore;
  reject: (error: Error) => void = ignore;
  settled = false;
  /** It is on a socket or in the journal, so it can no longer be called back. */
  sent = false;
  /** An earlier attempt left and got no reply. */
  inDoubt = false;
  /** A PTTL of the key travels right behind it. */
  withTtl = false;
  /** It travels in a transaction with a key that never exists, so Redis bounces it if its slot is migrating. */
  withProbe = false;
  /** The key's entry when the request left, which spares the reply a second search. */
  remembered: Remembered | undefined = undefined;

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
    request.body = { kind: 'script', script };
    // Our own scripts are safe to repeat, and their callers want the plain cause of a failure.
    request.write = false;
    return request;
  }

  /** Gives a request that was built earlier, as in a pipeline, its place among the calls made now. */
  takeTurn(): void {
    this.order = nextOrder++;
  }

  /** One command or transaction with one key at most, for the shared connection, on its first attempt. */
  get plain(): boolean {
    if (this.script !== undefined || this.attachment !== undefined || this.target !== 'any') return false;
    return this.severalKeys === undefined && this.lease === undefined && this.retries === undefined;
  }

  /** Nothing but the command itself goes on the wire, and it goes where its slot says. */
  get bare(): boolean {
    return this.body === undefined && this.attachment === undefined && this.target === 'any' && !this.withProbe;
  }

  /** The commands of a transaction. */
  get parts(): Request[] | undefined {
    return this.body?.kind === 'transaction' ? this.body.parts : undefined;
  }

  /** The script that an EVALSHA names, if its source is at hand. */
  get script(): Script | undefined {
    return this.body?.kind === 'script' ? this.body.script : undefined;
  }

  /** The next attempt follows an ASK. */
  get asking(): boolean {
    return typeof this.target === 'object';
  }

  get keys(): Bytes[] {
    return this.severalKeys ?? (this.key === undefined ? [] : [this.key]);
  }

  /** The commands of a transaction, or else the request itself. */
  get commands(): Request[] {
    return this.parts ?? [this];
  }

  get repeatable(): boolean {
    if (this.lease?.use === 'guarded') return false;
    return this.commands.every(({ spec, args, write }) => !write || isRepeatable(spec, args));
  }

  /** For messages. */
  get title(): string {
    return this.parts ? 'The transaction' : this.spec.name.toUpperCase().replace(/[^!-~]/g, '?');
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
    const unsure = this.write && (this.sent || this.inDoubt) && !isReplyError(error);
    const reported = unsure ? this.#outcomeUnknown(error) : error;
    const shaped = this.shaper ? this.shaper.error(this, reported) : reported;
    if (this.carrier === undefined && this.shaper) refuse(this.reject, shaped);
    else this.reject(shaped);
  }

  /** Settles with a reply from Redis, which may be an error. */
  answer(reply: Reply, ascii = false): void {
    if (isError(reply)) this.fail(reply);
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
