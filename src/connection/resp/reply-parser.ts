import { constants, isAscii } from 'node:buffer';
import { isAscii as isAsciiText, type RawBuffer, toText } from '../../commands/bytes.js';
import { MAX_LENT_BYTES, type Reply, replyError } from '../../commands/reply.js';
import { giveBack, takeBuffer } from '../../commands/spare-buffers.js';
import { FallbackError } from '../../errors.js';
import { readAfresh, readShortString, SHORT_STRING } from './short-strings.js';

/** A RESP3 map as alternating keys and values. Only produced when the caller asked for RESP3's own shapes. */
export class MapReply extends Array<Reply> {}

export interface ReplySink {
  /** `ascii` promises that the reply needs no decoding. */
  onReply(reply: Reply, ascii: boolean): void;
  onPush(message: Reply[], ascii: boolean): void;
  /** If the next reply is a long string, it may come as a Buffer. */
  readonly takesBuffer?: boolean;
  /** And that Buffer is to be kept. */
  readonly keepsBuffer?: boolean;
  /** The Buffers that were lent are about to be overwritten. */
  onPause?(): void;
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
  outer: Frame | undefined;
}

/** A string that has not arrived in full. */
interface Unfinished {
  readonly type: number;
  /** Undefined if it is too long to keep. */
  readonly body: Buffer | undefined;
  /** The spare memory that `body` lies in, if it does. */
  readonly room: Buffer | undefined;
  filled: number;
  /** Counts its line end too. */
  missing: number;
}

/** A shorter string is cheaper to copy than to point at. */
const SHORTEST_BUFFER = 1024;
const TYPES = '+-:$*_,#(=!~%>|';
const CR = 13;
const BULK = 36;
const VERBATIM = 61;
const BULK_ERROR = 33;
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
  /** The innermost array or map that is not complete. */
  #frame: Frame | undefined;
  /** The start of a line that has not arrived in full. */
  #line: Buffer | undefined;
  #unfinished: Unfinished | undefined;
  /** Of the reply so far. */
  #ascii = true;
  #chunkIsAscii = true;
  /** The error that takes the place of a reply with a string that is too long to keep. */
  #tooLong: Error | undefined;

  constructor(sink: ReplySink, format: ReplyFormat) {
    this.#sink = sink;
    this.#format = format;
  }

  /** Keeps no reference to `data`. Throws if the bytes are not the Redis protocol. */
  feed(data: Buffer): void {
    let chunk = data;
    if (this.#unfinished) chunk = this.#continueString(this.#unfinished, data);
    else if (this.#line) chunk = Buffer.concat([this.#line, data]);
    this.#line = undefined;
    this.#chunkIsAscii = isAscii(chunk);
    this.#parse(chunk as RawBuffer);
    this.#sink.onPause?.();
  }

  #parse(chunk: RawBuffer): void {
    const size = chunk.length;
    let offset = 0;
    while (offset < size) {
      const type = chunk[offset] as number;
      const start = offset + 1;
      let end = start;
      while (end < size && chunk[end] !== CR) end++;
      const next = end + 2;
      if (next > size) {
        // Text that never ends its line would otherwise pass for a slow reply.
        if (!TYPES.includes(String.fromCharCode(type))) throw unexpected(type, 'a Redis reply should begin');
        this.#line = Buffer.from(chunk.subarray(offset));
        return;
      }
      offset = next;
      if (type === BULK || type === VERBATIM || type === BULK_ERROR) {
        const length = readInteger(chunk, start, end);
        if (length >= 0) offset += length + 2;
        if (length < 0) this.#emit(null);
        else if (offset > size || length > MAX_LENT_BYTES) this.#beginString(type, length, chunk.subarray(next));
        else this.#emit(this.#readString(type, chunk, next, next + length));
      } else if (type === 42 /* * */ || type === 126 /* ~ */ || type === MAP || type === PUSH || type === ATTRIBUTE) {
        this.#begin(type, readInteger(chunk, start, end));
      } else {
        this.#emit(this.#readLine(type, chunk, start, end));
      }
    }
  }

  #readString(type: number, chunk: RawBuffer, start: number, end: number): Reply {
    if (type === BULK_ERROR) return replyError(toText(chunk.latin1Slice(start, end)));
    if (end - start >= SHORTEST_BUFFER && type === BULK && this.#frame === undefined && this.#sink.takesBuffer) {
      this.#ascii = false;
      return chunk.subarray(start, end);
    }
    // A verbatim string starts with its format, such as "txt:".
    return this.#readBytes(chunk, type === VERBATIM ? start + 4 : start, end);
  }

  #readBytes(chunk: RawBuffer, start: number, end: number): string {
    const length = end - start;
    const bytes =
      length > 1 && length <= SHORT_STRING ? readShortString(chunk, start, end) : readAfresh(chunk, start, end);
    if (!this.#chunkIsAscii && this.#ascii) this.#ascii = isAsciiText(bytes);
    return bytes;
  }

  #beginString(type: number, length: number, beginning: Buffer): void {
    const fits = length <= constants.MAX_STRING_LENGTH;
    const own = length > MAX_LENT_BYTES && this.#frame === undefined && this.#sink.keepsBuffer;
    const room = fits && !own ? takeBuffer(length) : undefined;
    const body = fits ? (room?.subarray(0, length) ?? Buffer.allocUnsafeSlow(length)) : undefined;
    if (!fits) this.#tooLong = tooLongError();
    this.#unfinished = { type, body, room, filled: 0, missing: length + 2 };
    this.#continueString(this.#unfinished, beginning);
  }

  /** Returns what follows the string. */
  #continueString(string: Unfinished, chunk: Buffer): Buffer {
    const { type, body, room } = string;
    const rest = chunk.subarray(string.missing);
    string.missing -= chunk.length - rest.length;
    if (body) string.filled += chunk.copy(body, string.filled);
    if (string.missing > 0) return rest;
    this.#unfinished = undefined;
    this.#chunkIsAscii = false;
    this.#emit(body ? this.#readString(type, body as RawBuffer, 0, body.length) : null);
    this.#sink.onPause?.();
    if (room) giveBack(room);
    return rest;
  }

  #readLine(type: number, chunk: RawBuffer, start: number, end: number): Reply {
    switch (type) {
      case 43 /* + */:
        if (end - start === 2 && chunk[start] === 79 && chunk[start + 1] === 75) return 'OK';
        return this.#readBytes(chunk, start, end);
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
          const text = readAfresh(chunk, start, end);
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
    if (missing === 0) {
      this.#finish(type, items);
      return;
    }
    this.#frame = { type, items, missing, outer: this.#frame };
  }

  #finish(type: number, items: Reply[]): void {
    if (type === PUSH) {
      const ascii = this.#ascii;
      if (this.#frame === undefined) this.#ascii = true;
      this.#sink.onPush(items, ascii);
    } else if (type !== ATTRIBUTE) {
      this.#emit(items);
    }
  }

  #emit(value: Reply): void {
    const frame = this.#frame;
    if (frame === undefined) {
      const reply = this.#tooLong ?? value;
      const ascii = this.#ascii;
      this.#tooLong = undefined;
      this.#ascii = true;
      this.#sink.onReply(reply, ascii);
      return;
    }
    frame.items.push(value);
    if (--frame.missing > 0) return;
    this.#frame = frame.outer;
    this.#finish(frame.type, frame.items);
  }
}

function tooLongError(): Error {
  const message =
    `Redis ran the command, but its reply holds a string longer than the ${constants.MAX_STRING_LENGTH} bytes ` +
    'that this client can take. Read it in parts, with GETRANGE.';
  return new FallbackError('INVALID_VALUE', message);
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
