import type { Socket } from 'node:net';
import { now } from '../clock.js';
import type { Bytes } from '../commands/bytes.js';
import { networkError } from '../commands/failure.js';
import type { Reply } from '../commands/reply.js';
import { Request, type Source } from '../commands/request.js';
import type { Script } from '../commands/script.js';
import { FallbackError, isError, toError } from '../errors.js';
import { Queue } from '../queue.js';
import { setImmediate } from '../timers.js';
import { readFrom } from './dialing/direct-connector.js';
import { countReplies, decodeFrame, encodeFrame } from './resp/frame.js';
import { type ReplyFormat, ReplyParser, type ReplySink } from './resp/reply-parser.js';

/** Writing before the tick ends lets Redis work on one batch while we build the next. */
const BATCH_COMMANDS = 64;
const BATCH_BYTES = 64 * 1024;
/** A large request is given time to travel before silence counts against the node: 10 MB a second. */
const BYTES_PER_MS = 10_000;

let nextId = 1;
let unflushed: Link[] = [];

function flushAll(): void {
  const links = unflushed;
  unflushed = [];
  for (const link of links) link.endTick();
}

/** The server at the other end, and whoever must hear of the link's fate. */
export interface Peer {
  readonly address: string;
  readonly role: 'master' | 'replica';
  onPush(message: Reply[]): void;
  /** `abandoned` says that commands were left unanswered, and may still run. */
  onClose(link: Link, abandoned: boolean): void;
}

/** One open connection: batches requests out, and matches replies to them in order. It never resends. */
export class Link implements ReplySink, Source {
  readonly id = nextId++;
  readonly peer: Peer;
  tracking = false;
  readonly loadedScripts = new Set<string>();
  sentAt = 0;
  ttl: Reply = null;

  readonly #socket: Socket;
  readonly #awaiting = new Queue<Request>();
  /** Pairs of a batch's time and its number of requests: one reading of the clock serves a whole batch. */
  readonly #batches = new Queue<number>();
  #batchRemaining = 0;
  #output = '';
  #unsent: Request[] = [];
  #scheduled = false;
  #replies: Reply[] = [];
  #repliesAscii = true;
  /** Pushes that came between one request's replies. They are newer than its value, so they count again after it. */
  readonly #overtaking: Reply[][] = [];
  #heard = false;
  #silentFor = 0;
  #closed = false;

  constructor(socket: Socket, format: ReplyFormat, peer: Peer) {
    this.#socket = socket;
    this.peer = peer;
    const parser = new ReplyParser(this, format);
    readFrom(socket, (chunk) => {
      this.#heard = true;
      try {
        parser.feed(chunk);
      } catch (error) {
        this.close(toError(error));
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

  get inFlight(): number {
    return this.#awaiting.length + this.#unsent.length;
  }

  send(request: Request): void {
    if (this.#closed) {
      lose(request, networkError('ECONNRESET', 'The connection is closed'));
      return;
    }
    try {
      this.#output += encodeFrame(request, this.loadedScripts);
    } catch (cause) {
      lose(request, new FallbackError('INVALID_VALUE', `${request.title} is too large to send at once.`, { cause }));
      return;
    }
    request.sent = true;
    if (this.#unsent.push(request) >= BATCH_COMMANDS || this.#output.length >= BATCH_BYTES) {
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
    const output = this.#output;
    this.#output = '';
    this.#unsent = [];
    if (this.#awaiting.length === 0) this.#silentFor = 0;
    for (let index = 0; index < unsent.length; index++) this.#awaiting.push(unsent[index] as Request);
    this.#batches.push(now());
    this.#batches.push(unsent.length);
    this.#socket.write(output, 'latin1');
  }

  onReply(reply: Reply, ascii: boolean): void {
    const request = this.#awaiting.peek();
    if (request === undefined) {
      this.close(isError(reply) ? reply : new Error('The server sent a reply that nothing had asked for'));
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
    const answer = request.bare ? (replies.pop() as Reply) : decodeFrame(request, replies.splice(0));
    this.#deliver(request, answer, this.#repliesAscii);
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
    if (request.script) this.#noteScript(request.script, reply);
    if (request.carrier) request.carrier.onReply(request, reply, ascii, this);
    else request.answer(reply, ascii);
  }

  #noteScript({ sha }: Script, reply: Reply): void {
    if (!isError(reply)) this.loadedScripts.add(sha);
    else if (reply.message.startsWith('NOSCRIPT')) this.loadedScripts.clear();
  }

  onPush(message: Reply[]): void {
    if (this.#replies.length > 0) this.#overtaking.push(message);
    this.peer.onPush(message);
  }

  /** Counts silence. Returns true once a request has waited for longer than it should. */
  isSilent(elapsed: number, timeout: number): boolean {
    const oldest = this.#awaiting.peek();
    this.#silentFor = this.#heard || oldest === undefined ? 0 : this.#silentFor + elapsed;
    this.#heard = false;
    return oldest !== undefined && this.#silentFor > timeout && this.#silentFor > timeout + allowance(oldest);
  }

  close(cause: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    const sent = this.#awaiting.drain();
    const unsent = this.#unsent;
    this.#unsent = [];
    this.#output = '';
    this.#destroySocket(sent.length > 0);
    // The peer hears first, so that its state is settled when the requests are routed again.
    this.peer.onClose(this, sent.length > 0);
    for (const request of unsent) request.sent = false;
    for (const request of sent.concat(unsent)) lose(request, cause);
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

/** How much longer than usual Redis may rightly take to answer. */
function allowance(request: Request): number {
  if (request.lease?.use === 'blocking') return Number.POSITIVE_INFINITY;
  const { name } = request.spec;
  if (name === 'wait' || name === 'waitaof') return Number(request.args.at(-1)) || Number.POSITIVE_INFINITY;
  const bytes = request.commands.flatMap(({ args }) => args).reduce((total, arg) => total + arg.length, 0);
  return bytes / BYTES_PER_MS;
}
