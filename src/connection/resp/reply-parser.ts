import { constants, isAscii } from 'node:buffer';
import { toText } from '../../commands/bytes.js';
import { type Reply, replyError } from '../../commands/reply.js';
import { FallbackError } from '../../errors.js';

/** A RESP3 map as alternating keys and values. Only produced when the caller asked for RESP3's own shapes. */
export class MapReply extends Array<Reply> {}

export interface ReplySink {
  /** `ascii` promises that the reply needs no decoding. */
  onReply(reply: Reply, ascii: boolean): void;
  onPush(message: Reply[]): void;
}

export interface ReplyFormat {
  /** Keep RESP3's maps, doubles and booleans instead of giving them their RESP2 shapes. */
  resp3: boolean;
  stringNumbers: boolean;
}

interface Frame {
  type: number;
  items: Reply[];
  missing: number;
}

/** Node's own accessor behind `toString('latin1')`, without the lookup of the encoding. */
type Chunk = Buffer & { latin1Slice(start: number, end: number): string };

const MAX_SPARE_BYTES = 256 * 1024;
const TYPES = '+-:$*_,#(=!~%>|';
const CR = 13;
const MINUS = 45;
const MAP = 37;
const PUSH = 62;
const ATTRIBUTE = 124;

/**
 * Parses RESP2 and RESP3 straight into byte strings. Making a Buffer of each reply first, as ioredis's decoder does,
 * costs more than all the rest of a call.
 */
export class ReplyParser {
  readonly #sink: ReplySink;
  readonly #format: ReplyFormat;
  readonly #open: Frame[] = [];
  /** The start of an element that has not arrived in full, in a buffer with room for the rest if its size is known. */
  #partial: Buffer | undefined;
  #partialBytes = 0;
  /** Reused for `#partial`, since a stream of large replies leaves one over from nearly every read. */
  #spare = Buffer.alloc(0);
  #neededBytes = 0;
  #ascii = true;
  /** What is left of a string that is too long to keep, and the error that takes the place of its whole reply. */
  #bytesToSkip = 0;
  #tooLong: Error | undefined;

  constructor(sink: ReplySink, format: ReplyFormat) {
    this.#sink = sink;
    this.#format = format;
  }

  /** Keeps no reference to `data`. Throws if the bytes are not the Redis protocol. */
  feed(data: Buffer): void {
    let rest = data;
    while (this.#partial !== undefined && rest.length > 0) {
      const partial = this.#partial;
      if (this.#partialBytes === partial.length) {
        this.#partial = undefined;
        rest = Buffer.concat([partial, rest]);
        break;
      }
      const copied = rest.copy(partial, this.#partialBytes);
      this.#partialBytes += copied;
      rest = rest.subarray(copied);
      if (this.#partialBytes < partial.length) return;
      this.#partial = undefined;
      this.#consume(partial);
    }
    if (rest.length > 0) this.#consume(rest);
  }

  #consume(chunk: Buffer): void {
    if (this.#bytesToSkip > 0) {
      this.#skip(chunk);
      return;
    }
    this.#ascii = (this.#open.length === 0 || this.#ascii) && isAscii(chunk);
    this.#neededBytes = 0;
    const stop = this.#parse(chunk as Chunk);
    if (stop === chunk.length) return;
    if (this.#neededBytes > constants.MAX_STRING_LENGTH) {
      const message =
        `Redis ran the command, but its reply holds a string longer than the ${constants.MAX_STRING_LENGTH} bytes ` +
        'that this client can take. Read it in parts, with GETRANGE.';
      this.#tooLong = new FallbackError('INVALID_VALUE', message);
      this.#bytesToSkip = this.#neededBytes;
      this.#skip(chunk.subarray(stop));
      return;
    }
    this.#partial = this.#roomFor(Math.max(this.#neededBytes, chunk.length - stop));
    this.#partialBytes = chunk.copy(this.#partial, 0, stop);
  }

  #skip(chunk: Buffer): void {
    const rest = chunk.subarray(this.#bytesToSkip);
    this.#bytesToSkip -= chunk.length - rest.length;
    if (this.#bytesToSkip > 0) return;
    this.#emit(null);
    if (rest.length > 0) this.#consume(rest);
  }

  #roomFor(bytes: number): Buffer {
    if (bytes > MAX_SPARE_BYTES) return Buffer.allocUnsafe(bytes);
    if (bytes > this.#spare.length) this.#spare = Buffer.allocUnsafeSlow(Math.min(2 * bytes, MAX_SPARE_BYTES));
    return this.#spare.subarray(0, bytes);
  }

  /** Returns the offset of the first element that is incomplete. */
  #parse(chunk: Chunk): number {
    const size = chunk.length;
    let offset = 0;
    while (offset < size) {
      const type = chunk[offset] as number;
      const start = offset + 1;
      let end = start;
      while (end < size && chunk[end] !== CR) end++;
      let next = end + 2;
      if (next > size) {
        // Text that never ends its line would otherwise pass for a slow reply.
        if (!TYPES.includes(String.fromCharCode(type))) throw unexpected(type, 'a Redis reply should begin');
        break;
      }

      if (type === 36 /* $ */ || type === 61 /* = */ || type === 33 /* ! */) {
        const length = readInteger(chunk, start, end);
        if (length < 0) {
          this.#emit(null);
        } else {
          const body = next;
          next += length + 2;
          if (next > size) {
            this.#neededBytes = next - offset;
            break;
          }
          // A verbatim string starts with its format, such as "txt:".
          const text = chunk.latin1Slice(type === 61 ? body + 4 : body, body + length);
          this.#emit(type === 33 ? replyError(toText(text)) : text);
        }
      } else if (type === 42 /* * */ || type === 126 /* ~ */ || type === MAP || type === PUSH || type === ATTRIBUTE) {
        this.#begin(type, readInteger(chunk, start, end));
      } else {
        this.#emit(this.#readLine(type, chunk, start, end));
      }
      offset = next;
    }
    return offset;
  }

  #readLine(type: number, chunk: Chunk, start: number, end: number): Reply {
    switch (type) {
      case 43 /* + */:
        if (end - start === 2 && chunk[start] === 79 && chunk[start + 1] === 75) return 'OK';
        return chunk.latin1Slice(start, end);
      case 58 /* : */:
        {
          const value = readInteger(chunk, start, end);
          if (Number.isSafeInteger(value)) return value;
          // The caller cannot be given a bigint as it is, wherever in the reply it stands.
          this.#ascii = false;
          return BigInt(chunk.latin1Slice(start, end));
        }
      case 95 /* _ */:
        return null;
      case MINUS:
        return replyError(chunk.toString('utf8', start, end));
      case 44 /* , */:
        {
          const text = chunk.latin1Slice(start, end);
          return this.#format.resp3 && !this.#format.stringNumbers ? toDouble(text) : text;
        }
      case 35 /* # */:
        return this.#format.resp3 ? chunk[start] === 116 : Number(chunk[start] === 116);
      case 40 /* ( */:
        return chunk.latin1Slice(start, end);
      default:
        throw unexpected(type, 'a Redis reply should begin');
    }
  }

  #begin(type: number, length: number): void {
    if (length < 0) {
      this.#emit(null);
      return;
    }
    const items = type === MAP && this.#format.resp3 ? new MapReply() : [];
    const missing = type === MAP || type === ATTRIBUTE ? length * 2 : length;
    if (missing > 0) this.#open.push({ type, items, missing });
    else this.#finish(type, items);
  }

  #finish(type: number, items: Reply[]): void {
    if (type === PUSH) this.#sink.onPush(items);
    else if (type !== ATTRIBUTE) this.#emit(items);
  }

  #emit(value: Reply): void {
    const depth = this.#open.length;
    if (depth === 0) {
      const reply = this.#tooLong ?? value;
      this.#tooLong = undefined;
      this.#sink.onReply(reply, this.#ascii);
      return;
    }
    const frame = this.#open[depth - 1] as Frame;
    frame.items.push(value);
    if (--frame.missing > 0) return;
    this.#open.pop();
    this.#finish(frame.type, frame.items);
  }
}

function unexpected(byte: number, place: string): Error {
  return new Error(`byte ${byte} came where ${place}`);
}

function readInteger(chunk: Buffer, start: number, end: number): number {
  const negative = chunk[start] === MINUS;
  let value = 0;
  for (let index = negative ? start + 1 : start; index < end; index++) {
    const digit = (chunk[index] as number) - 48;
    if (digit < 0 || digit > 9) throw unexpected(digit + 48, 'a digit should stand');
    value = value * 10 + digit;
  }
  return negative ? -value : value;
}

export function toDouble(text: string): number {
  return Number(text.replace('inf', 'Infinity'));
}
