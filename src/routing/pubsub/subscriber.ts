import type { Socket } from 'node:net';
import type { Bytes } from '../../commands/bytes.js';
import { networkError, parseRedirect } from '../../commands/failure.js';
import type { Reply } from '../../commands/reply.js';
import { slotOf } from '../../commands/slot.js';
import { readFrom } from '../../connection/dialing/direct-connector.js';
import { ReplyParser, type ReplySink } from '../../connection/resp/reply-parser.js';
import { Silence } from '../../connection/silence/meter.js';
import { isError, toError } from '../../errors.js';
import { Queue } from '../../queue.js';

export type MessageKind = 'message' | 'pmessage' | 'smessage';

export interface SubscriberListener {
  /** `ascii` promises that nothing needs decoding. */
  onMessage(kind: MessageKind, pattern: Bytes | undefined, channel: Bytes, message: Bytes, ascii: boolean): void;
  /** Redis has dropped a sharded channel, as its slot moved. */
  onDropped(channel: Bytes): void;
  onClose(cause: Error): void;
}

interface Question {
  readonly name: string;
  readonly channels: Bytes[];
  /** Redis confirms each channel in turn, or refuses them all with one error. */
  confirmed: number;
  resolve(): void;
  reject(error: Error): void;
}

/** One connection in subscriber mode, over RESP2 or RESP3. */
export class Subscriber implements ReplySink {
  readonly #socket: Socket;
  readonly #listener: SubscriberListener;
  readonly #silence: Silence;
  readonly #questions = new Queue<Question>();
  #closedBy: Error | undefined;

  constructor(socket: Socket, listener: SubscriberListener) {
    this.#socket = socket;
    this.#listener = listener;
    this.#silence = new Silence(socket);
    const parser = new ReplyParser(this, { resp3: false, stringNumbers: false });
    readFrom(socket, (chunk) => {
      try {
        parser.feed(chunk);
      } catch (error) {
        this.close(toError(error));
      }
    });
    socket.on('error', (error) => this.close(error));
    socket.on('close', () => this.close(networkError('ECONNRESET', 'The server closed the connection')));
  }

  get closedBy(): Error | undefined {
    return this.#closedBy;
  }

  /** Resolves when Redis has confirmed every channel. */
  ask(name: string, channels: Bytes[]): Promise<void> {
    if (this.#closedBy) return Promise.reject(this.#closedBy);
    if (this.#questions.length === 0) this.#silence.restart();
    const words = [name, ...channels].map((word) => `$${word.length}\r\n${word}\r\n`);
    this.#socket.write(`*${words.length}\r\n${words.join('')}`, 'latin1');
    return new Promise((resolve, reject) => this.#questions.push({ name, channels, confirmed: 0, resolve, reject }));
  }

  /** Pings after `idle` ms of silence. Messages that keep coming are proof of life, however far behind a reply is. */
  beat(elapsed: number, idle: number, timeout: number): void {
    const silent = this.#silence.measure(elapsed);
    if (this.#questions.length > 0) {
      if (silent > timeout) this.close(networkError('ETIMEDOUT', `No reply for ${timeout} ms`));
    } else if (silent >= idle) {
      // An error is an answer too.
      this.ask('ping', []).catch(() => {});
    }
  }

  onPush(message: Reply[], ascii: boolean): void {
    this.onReply(message, ascii);
  }

  onReply(reply: Reply, ascii: boolean): void {
    if (this.#closedBy) return;
    if (!Array.isArray(reply)) {
      if (isError(reply)) this.#onError(reply);
      else this.#onConfirmed('pong', undefined);
      return;
    }
    const parts = reply as [string, Bytes, Bytes, Bytes];
    const kind = parts[0];
    if (kind === 'message' || kind === 'smessage') this.#listener.onMessage(kind, undefined, parts[1], parts[2], ascii);
    else if (kind === 'pmessage') this.#listener.onMessage(kind, parts[1], parts[2], parts[3], ascii);
    else this.#onConfirmed(kind, parts[1]);
  }

  #onConfirmed(kind: string, channel: Bytes | undefined): void {
    const question = this.#questions.peek();
    const expected =
      kind === 'pong'
        ? question?.name === 'ping'
        : question?.name === kind && question.channels[question.confirmed] === channel;
    if (!question || !expected) {
      if (kind === 'sunsubscribe') this.#listener.onDropped(channel as Bytes);
    } else if (++question.confirmed >= question.channels.length) {
      this.#questions.shift()?.resolve();
    }
  }

  #onError(error: Error): void {
    const question = this.#questions.peek();
    const redirect = parseRedirect(error);
    // When a slot moves under our SUNSUBSCRIBE, Redis's own notice passes for the answer, and the MOVED is one too many.
    const isSharded = question?.name === 'ssubscribe' || question?.name === 'sunsubscribe';
    if (redirect && (!isSharded || redirect.slot !== slotOf(question.channels[0] as Bytes))) return;
    if (question) this.#questions.shift()?.reject(error);
    else this.close(error);
  }

  close(cause: Error): void {
    if (this.#closedBy) return;
    this.#closedBy = cause;
    this.#socket.destroy();
    this.#listener.onClose(cause);
    for (const question of this.#questions.drain()) question.reject(cause);
  }
}
