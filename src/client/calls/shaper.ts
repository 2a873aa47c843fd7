import { decode, toBuffer, toText } from '../../commands/bytes.js';
import { isReplyError, ownCopy, type Reply } from '../../commands/reply.js';
import type { Request, Shaper } from '../../commands/request.js';
import {
  hasReplyTransformer,
  type ReplyContext,
  redactArguments,
  transformReply,
} from '../../connection/dialing/ioredis-internals.js';
import { MapReply, type ReplyFormat, toDouble } from '../../connection/resp/reply-parser.js';
import { isError, toError } from '../../errors.js';
import { asResp3, type Resp3Types } from '../../local/resp3.js';

export interface ShapeSettings extends ReplyFormat {
  /** The protocol that the connections agreed on. */
  protocol(): 2 | 3;
}

/** Gives replies the form that ioredis would give them. */
export class ReplyShaper implements Shaper {
  readonly binary: boolean;
  readonly #transform: boolean;
  readonly #settings: ShapeSettings;
  /** A reply that is all ASCII is already as the caller wants it. */
  readonly #plain: boolean;
  readonly #types: Resp3Types;

  /** `transform` is false for a command that the caller built, which applies the reply transformers itself. */
  constructor(settings: ShapeSettings, binary: boolean, transform = true) {
    this.#settings = settings;
    this.binary = binary;
    this.#transform = transform;
    this.#plain = !binary && !settings.resp3 && !settings.stringNumbers;
    this.#types = { double: settings.stringNumbers ? (text) => text : toDouble, map: (pairs) => MapReply.from(pairs) };
  }

  reply(request: Request, reply: Reply, ascii: boolean): unknown {
    const { spec, parts } = request;
    if (parts && Array.isArray(reply)) return this.#transaction(parts, reply, ascii);
    const source = this.#settings.resp3 && this.#settings.protocol() === 3 ? this.#asResp3(request, reply) : reply;
    const value = ascii && this.#plain ? source : this.#convert(source);
    if (!this.#transform || !hasReplyTransformer(spec.label, spec.name)) return value;
    return transformReply(spec.label, value, this.context);
  }

  /** What ioredis's reply transformers need to know of the connection. */
  get context(): ReplyContext {
    const protocol = this.#settings.protocol();
    return { protocol, replyMapping: this.#settings.resp3 && protocol === 3 ? 'resp3' : 'legacy' };
  }

  #transaction(parts: Request[], replies: Reply[], ascii: boolean): unknown[] {
    return parts.map((part, index) => {
      const reply = replies[index] as Reply;
      const shaper = part.shaper ?? this;
      try {
        return isError(reply) ? shaper.error(part, reply) : shaper.reply(part, reply, ascii);
      } catch (error) {
        // A reply transformer that throws fails its own entry only.
        return toError(error);
      }
    });
  }

  #convert(reply: Reply): unknown {
    if (typeof reply === 'string') return this.binary ? toBuffer(reply) : toText(reply);
    if (typeof reply === 'number' || typeof reply === 'bigint') {
      return this.#settings.stringNumbers ? String(reply) : Number(reply);
    }
    if (Buffer.isBuffer(reply)) return this.binary ? ownCopy(reply) : decode(reply);
    if (!Array.isArray(reply)) return reply;
    if (!(reply instanceof MapReply)) return reply.map((item) => this.#convert(item));
    const entries: [string, unknown][] = [];
    for (let index = 0; index < reply.length; index += 2) {
      entries.push([toText(String(reply[index])), this.#convert(reply[index + 1] as Reply)]);
    }
    return Object.fromEntries(entries);
  }

  #asResp3({ spec, args }: Request, reply: Reply): Reply {
    return reply === 'QUEUED' ? reply : asResp3(spec.name, args, reply, this.#types);
  }

  error({ spec, args }: Request, error: Error): Error {
    if (!isReplyError(error) || 'command' in error) return error;
    return Object.assign(error, { command: { name: spec.label, args: redactArguments(spec.name, args.map(toText)) } });
  }
}
