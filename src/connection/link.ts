import { constants } from 'node:buffer';
import type { Socket } from 'node:net';
import type { Bytes } from '../commands/bytes.js';
import { isOutOfConnections, networkError } from '../commands/failure.js';
import { MAX_LENT_BYTES, type Reply, replyError } from '../commands/reply.js';
import { INTERNAL_SCOPE, Request, type Source } from '../commands/request.js';
import type { Server } from '../commands/server.js';
import { giveBack, keepBuffer } from '../commands/spare-buffers.js';
import { FallbackError, isError, toError } from '../errors.js';
import { Queue } from '../queue.js';
import { now } from '../time/clock.js';
import { setImmediate } from '../time/timers.js';
import { readFrom } from './dialing/direct-connector.js';
import { LinkScripts } from './link-scripts.js';
import { addFrame, countReplies, decodeFrame, forbidsProbes, sizeOf } from './resp/frame.js';
import { Output } from './resp/output.js';
import { type ReplyFormat, ReplyParser, type ReplySink } from './resp/reply-parser.js';
import { Silence } from './silence/meter.js';

/** Writing before the tick ends lets Redis work on one batch while we build the next. */
const BATCH_COMMANDS = 128;
const BATCH_BYTES = 64 * 1024;
/** And so does writing whenever this much has been read, which takes long enough for Redis to run out of work. */
const READ_BYTES = 256 * 1024;

/** What the client sends of its own accord, and can do without. */
const OPTIONAL = new Set('acl client command config hello info memory object ping role script time wait'.split(' '));

let nextId = 1;
let unflushed: Link[] = [];
let readSinceFlush = 0;

function flushAll(): void {
  const links = unflushed;
  unflushed = [];
  readSinceFlush = 0;
  for (const link of links) link.endTick();
}

/** The server at the other end, and whoever must hear of the link's fate. */
export interface Peer {
  readonly address: string;
  readonly role: 'master' | 'replica';
  /** It has accepted a caller's write. */
  tookWrite: boolean;
  readonly lostDataAt: number;
  onPush(message: Reply[]): void;
  /** These are about to be encoded, and leave in one write. */
  beforeWrite?(batch: readonly Request[]): void;
  /** A link that had nothing to wait for has sent something. */
  onWait(): void;
  /** `abandoned` says that commands were left unanswered, and may still run. */
  onClose(link: Link, abandoned: boolean, cause: Error): void;
}

/** What a server said when a link opened. It may withhold any of it. */
export interface Greeting {
  /** The id of the server's run, which a restart changes. */
  readonly run?: string;
  readonly beganEmpty?: boolean;
  /** It is a replica that holds nothing, and has never reached its master. */
  readonly neverSynced?: boolean;
  readonly role?: 'master' | 'replica';
  /** How the server knows this link. */
  readonly client?: { readonly id: string; readonly address: string };
  /** It answers for a server behind it, and perhaps for several. */
  readonly proxy: boolean;
}

/** One open connection: batches requests out, and matches replies to them in order. It never resends. */
export class Link implements ReplySink, Source {
  readonly id = nextId++;
  readonly peer: Peer;
  readonly silence: Silence;
  /** Undefined until the handshake is through. */
  greeting: Greeting | undefined;
  /** The server hangs up on optional commands, or ignores them. They get an error without being sent. */
  dataOnly = false;
  server: Server | undefined;
  tracking = false;
  retiring = false;
  onClosed: ((cause: Error) => void) | undefined;
  readonly scripts = new LinkScripts();
  sentAt = 0;
  ttl: Reply = null;

  readonly #socket: Socket;
  readonly #awaiting = new Queue<Request>();
  /** Pairs of a batch's time and its number of requests: one reading of the clock serves a whole batch. */
  readonly #batches = new Queue<number>();
  #batchRemaining = 0;
  readonly #output = new Output();
  #unsent: Request[] = [];
  #unsentBytes = 0;
  #scheduled = false;
  #replies: Reply[] = [];
  #repliesAscii = true;
  /** The memory of a value that waits for its PTTL. */
  #kept: Buffer | undefined;
  /** Pushes that came between one request's replies. They are newer than its value, so they count again after it. */
  readonly #overtaking: Reply[][] = [];
  #forbidsProbes = false;
  #closed = false;

  constructor(socket: Socket, format: ReplyFormat, peer: Peer) {
    this.#socket = socket;
    this.peer = peer;
    this.silence = new Silence(socket);
    const parser = new ReplyParser(this, format);
    readFrom(socket, (chunk) => {
      if (readSinceFlush >= READ_BYTES) flushAll();
      readSinceFlush += chunk.length;
      try {
        parser.feed(chunk);
      } catch (error) {
        this.close(notRedisError(peer.address, toError(error)));
      }
    });
    const onEnd = (): void => this.close(networkError('ECONNRESET', 'The server closed the connection'));
    socket.on('error', (error) => this.close(error));
    socket.on('end', onEnd);
    socket.on('close', onEnd);
  }

  get closed(): boolean {
    return this.#closed;
  }

  get takesProbes(): boolean {
    return !this.#forbidsProbes && !this.dataOnly;
  }

  get inFlight(): number {
    return this.#awaiting.length + this.#unsent.length;
  }

  /** The request whose reply comes next. */
  get oldest(): Request | undefined {
    return this.#awaiting.peek();
  }

  send(request: Request): void {
    if (this.#closed) {
      lose(request, networkError('ECONNRESET', 'The connection is closed'));
      return;
    }
    if (this.dataOnly && request.scope === INTERNAL_SCOPE && !request.carrier && OPTIONAL.has(request.spec.name)) {
      request.fail(replyError(`ERR unknown command '${request.spec.name}'`));
      return;
    }
    const { body } = request;
    if (body?.kind === 'script') body.byHash ??= this.scripts.isLoaded(body.script, request);
    const size = sizeOf(request);
    if (size > constants.MAX_STRING_LENGTH) {
      lose(request, new FallbackError('INVALID_VALUE', `${request.title} is too large to send at once.`));
      return;
    }
    request.sent = true;
    if (body) this.scripts.noteSent(request);
    this.#unsentBytes += size;
    if (this.#unsent.push(request) >= BATCH_COMMANDS || this.#unsentBytes >= BATCH_BYTES) {
      this.#flush();
    } else if (!this.#scheduled) {
      this.#scheduled = true;
      if (unflushed.push(this) === 1) setImmediate(flushAll);
    }
  }

  /** Runs a command of our own. It rejects with Redis's error, or the link's. */
  call(name: string, ...args: Bytes[]): Promise<Reply> {
    return this.run(Request.internal(name, args));
  }

  run(request: Request): Promise<Reply> {
    const promise = request.promise();
    this.send(request);
    return promise;
  }

  endTick(): void {
    this.#scheduled = false;
    this.#flush();
  }

  #flush(): void {
    const unsent = this.#unsent;
    if (unsent.length === 0) return;
    this.#unsent = [];
    this.#unsentBytes = 0;
    this.peer.beforeWrite?.(unsent);
    const time = now();
    if (this.#awaiting.length === 0) {
      this.silence.restart(time);
      this.peer.onWait();
    }
    for (let index = 0; index < unsent.length; index++) {
      const request = unsent[index] as Request;
      addFrame(this.#output, request);
      this.#awaiting.push(request);
    }
    this.#batches.push(time);
    this.#batches.push(unsent.length);
    this.#output.writeTo(this.#socket);
  }

  /** The reply to a caller's GET goes only to memory and to the caller, and both make their own form of it. */
  get takesBuffer(): boolean {
    const request = this.#awaiting.peek();
    return request?.shaper !== undefined && request.spec.name === 'get' && request.bare;
  }

  get keepsBuffer(): boolean {
    return this.takesBuffer && this.#awaiting.peek()?.shaper?.binary === true;
  }

  onPause(): void {
    const [value] = this.#replies;
    if (this.#kept || !Buffer.isBuffer(value) || (value.length > MAX_LENT_BYTES && this.keepsBuffer)) return;
    this.#kept = keepBuffer(value);
    this.#replies[0] = this.#kept.subarray(0, value.length);
  }

  onReply(reply: Reply, ascii: boolean): void {
    const request = this.#awaiting.peek();
    if (request === undefined) {
      this.close(isError(reply) ? reply : notRedisError(this.peer.address, new Error('nothing had asked for a reply')));
      return;
    }
    if (request.bare && !request.withTtl) {
      this.#deliver(request, reply, ascii);
      return;
    }
    const replies = this.#replies;
    this.#repliesAscii = ascii && (replies.length === 0 || this.#repliesAscii);
    if (replies.push(reply) < countReplies(request) + (request.withTtl ? 1 : 0)) return;
    if (request.withTtl) this.ttl = replies.pop() as Reply;
    if (!request.bare) this.#replies = [];
    if (request.withProbe && forbidsProbes(replies)) this.#forbidsProbes = true;
    const answer = request.bare ? (replies.pop() as Reply) : decodeFrame(request, replies);
    this.#deliver(request, answer, this.#repliesAscii);
    if (this.#kept) giveBack(this.#kept);
    this.#kept = undefined;
    if (this.#overtaking.length > 0) for (const message of this.#overtaking.splice(0)) this.peer.onPush(message);
  }

  #deliver(request: Request, reply: Reply, ascii: boolean): void {
    this.#awaiting.shift();
    if (this.#batchRemaining === 0) {
      this.sentAt = this.#batches.shift() as number;
      this.#batchRemaining = this.#batches.shift() as number;
    }
    this.#batchRemaining--;
    request.sent = false;
    if (request.body) this.scripts.noteAnswered(request, reply);
    if (request.carrier) request.carrier.onReply(request, reply, ascii, this);
    else request.answer(reply, ascii);
  }

  onPush(message: Reply[]): void {
    if (this.#replies.length > 0) this.#overtaking.push(message);
    this.peer.onPush(message);
  }

  /** Resolves on any answer but a farewell. `withKey` is for a server that may know only data commands. */
  async roundTrip(withKey = this.dataOnly): Promise<void> {
    await (withKey ? this.call('exists', '__rcf:probe') : this.call('ping')).catch((error) => {
      if (this.#closed || isOutOfConnections(error)) throw error;
    });
  }

  /** Closes the link once it has answered all that it was sent. */
  retire(): Promise<void> {
    const close = (): void => this.close(networkError('ECONNRESET', 'The connection was replaced'));
    this.retiring = true;
    return this.roundTrip().then(close, close);
  }

  close(cause: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    const sent = this.#awaiting.drain();
    const unsent = this.#unsent;
    this.#unsent = [];
    this.#destroySocket(sent.length > 0);
    // The peer hears first, so that its state is settled when the requests are routed again.
    this.peer.onClose(this, sent.length > 0, cause);
    this.onClosed?.(cause);
    for (const request of unsent) request.sent = false;
    // Unreadable bytes are the answer to one request. The others have only lost their connection.
    const lost = cause instanceof NotRedisError ? networkError('ECONNRESET', cause.message) : cause;
    for (const request of sent.concat(unsent)) lose(request, request === sent[0] ? cause : lost);
  }

  #destroySocket(abandoned: boolean): void {
    try {
      // After a plain close the kernel goes on offering unsent commands to the server for minutes.
      if (abandoned && !this.#socket.destroyed) this.#socket.resetAndDestroy();
      else this.#socket.destroy();
    } catch {
      // Only a bare TCP socket can be reset.
      this.#socket.destroy();
    }
  }
}

export function lose(request: Request, cause: Error): void {
  if (request.carrier) {
    request.carrier.onLost(request, cause);
  } else {
    // Our own commands want the plain cause, not a verdict on whether they ran.
    request.sent = false;
    request.fail(cause);
  }
}

export class NotRedisError extends FallbackError {}

export function notRedisError(node: string, cause: Error): NotRedisError {
  const message =
    `${node} sent bytes that are not the Redis protocol (${cause.message}). ` +
    'Check the address, the tls option and any proxy in between.';
  return new NotRedisError('INVALID_OPTION', message, { cause, node });
}
