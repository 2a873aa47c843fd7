import { toBuffer, toText } from '../../commands/bytes.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import type { Request, Shaper } from '../../commands/request.js';
import {
  hasReplyTransformer,
  type ReplyContext,
  redactArguments,
  transformReply,
} from '../../connection/dialing/ioredis-internals.js';
import { MapReply, type ReplyFormat, toDouble } from '../../connection/resp/reply-parser.js';
import { isError } from '../../errors.js';

export interface ShapeSettings extends ReplyFormat {
  /** The protocol that the connections agreed on. */
  protocol(): 2 | 3;
}

const SCORE_REPLIES = new Set(['zscore', 'zmscore', 'zincrby', 'zadd']);
const SCORE_LISTS = new Set(['zrange', 'zrevrange', 'zrangebyscore', 'zrevrangebyscore', 'zpopmin', 'zpopmax']);

/** Gives replies the form that ioredis would give them. */
export class ReplyShaper implements Shaper {
  readonly #binary: boolean;
  readonly #transform: boolean;
  readonly #settings: ShapeSettings;
  /** A reply that is all ASCII is already as the caller wants it. */
  readonly #plain: boolean;

  /** `transform` is false for a command that the caller built, which applies the reply transformers itself. */
  constructor(settings: ShapeSettings, binary: boolean, transform = true) {
    this.#settings = settings;
    this.#binary = binary;
    this.#transform = transform;
    this.#plain = !binary && !settings.resp3 && !settings.stringNumbers;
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
      return isError(reply) ? shaper.error(part, reply) : shaper.reply(part, reply, ascii);
    });
  }

  #convert(reply: Reply): unknown {
    if (typeof reply === 'string') return this.#binary ? toBuffer(reply) : toText(reply);
    if (typeof reply === 'number' || typeof reply === 'bigint') {
      return this.#settings.stringNumbers ? String(reply) : Number(reply);
    }
    if (!Array.isArray(reply)) return reply;
    if (!(reply instanceof MapReply)) return reply.map((item) => this.#convert(item));
    const entries: [string, unknown][] = [];
    for (let index = 0; index < reply.length; index += 2) {
      entries.push([toText(String(reply[index])), this.#convert(reply[index + 1] as Reply)]);
    }
    return Object.fromEntries(entries);
  }

  /** The local tier answers in RESP2's shapes. This gives them RESP3's, and leaves a reply from Redis as it is. */
  #asResp3({ spec, args }: Request, reply: Reply): Reply {
    const score = (item: Reply): Reply =>
      typeof item === 'string' && !this.#settings.stringNumbers ? toDouble(item) : item;
    if (reply === 'QUEUED') return reply;
    if (SCORE_REPLIES.has(spec.name)) return Array.isArray(reply) ? reply.map(score) : score(reply);
    if (!Array.isArray(reply) || Array.isArray(reply[0])) return reply;
    if (spec.name === 'hgetall') return MapReply.from(reply);
    const pops = spec.name.startsWith('zpop');
    if (!SCORE_LISTS.has(spec.name) || !(pops || args.slice(3).some((arg) => /^withscores$/i.test(arg)))) return reply;
    const pairs = reply.flatMap((member, index) => (index % 2 ? [] : [[member, score(reply[index + 1] as Reply)]]));
    return pops && args.length === 1 ? pairs.flat() : pairs;
  }

  error({ spec, args }: Request, error: Error): Error {
    if (!isReplyError(error) || 'command' in error) return error;
    return Object.assign(error, { command: { name: spec.label, args: redactArguments(spec.name, args.map(toText)) } });
  }
}
