import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { has, type Server } from '../../../commands/server.js';
import type { StreamId } from '../../values/write-only.js';
import { argument, beforeZeroByte, keyword, parseIndex, parseUnsigned, syntaxError } from '../shared/arguments.js';

const MAX_ID_LENGTH = 127;

/** An id as XADD takes it. The server chooses a part that is left out. */
export type WantedId = Partial<StreamId>;

/** What XADD or XTRIM says after the key, up to the fields. */
export interface StreamOptions {
  maxLength?: number;
  minId?: StreamId;
  approximate: boolean;
  limit?: number;
  onlyIfPresent: boolean;
  id: WantedId;
  /** Where the fields start. */
  end: number;
}

export function parseId(text: Bytes): StreamId {
  const [time, sequence] = (/^([^-]*)(?:-(.*))?$/s.exec(beforeZeroByte(text)) ?? [])
    .slice(1)
    .map((part = '0') => parseUnsigned(part));
  if (time === undefined || sequence === undefined || text.length > MAX_ID_LENGTH) {
    throw replyError('ERR Invalid stream ID specified as stream command argument');
  }
  return { time, sequence };
}

export function isBefore(left: StreamId, right: StreamId): boolean {
  return left.time === right.time ? left.sequence < right.sequence : left.time < right.time;
}

function parseWantedId(text: Bytes, server: Server | undefined): WantedId {
  if (beforeZeroByte(text) === '*') return {};
  return /^[^-]*-\*$/.test(text) && has(server, 'redis70') ? { time: parseId(text.slice(0, -2)).time } : parseId(text);
}

function parseAmount(text: Bytes, word: string): number {
  const amount = parseIndex(text);
  if (amount < 0) throw replyError(`ERR The ${word} argument must be >= 0.`);
  return amount;
}

const misused = (what: string): Error => replyError(`ERR syntax error, ${what}`);

export function parseStreamOptions(name: 'xadd' | 'xtrim', args: Bytes[], server?: Server): StreamOptions {
  const options: StreamOptions = { approximate: false, onlyIfPresent: false, id: {}, end: args.length };
  const trims = (): boolean => options.maxLength !== undefined || options.minId !== undefined;
  for (let index = 0; index < options.end; index++) {
    const word = keyword(argument(args, index));
    const left = args.length - 1 - index;
    if ((word === 'MAXLEN' || word === 'MINID') && left > 0) {
      if (trims()) throw misused('MAXLEN and MINID options at the same time are not compatible');
      const sign = left > 1 ? keyword(argument(args, index + 1)) : '';
      options.approximate = sign === '~';
      index += sign === '~' || sign === '=' ? 2 : 1;
      if (word === 'MAXLEN') options.maxLength = parseAmount(argument(args, index), word);
      else options.minId = parseId(argument(args, index));
    } else if (word === 'LIMIT' && left > 0) {
      options.limit = parseAmount(argument(args, ++index), word);
    } else if (name === 'xtrim') {
      throw syntaxError();
    } else if (word === 'NOMKSTREAM') {
      options.onlyIfPresent = true;
    } else {
      options.id = parseWantedId(argument(args, index), server);
      options.end = index + 1;
    }
  }
  if (options.limit && !trims()) throw misused('LIMIT cannot be used without specifying a trimming strategy');
  if (name === 'xtrim' && !trims()) throw misused('XTRIM must be called with a trimming strategy');
  if (options.limit !== undefined && !options.approximate) {
    throw misused('LIMIT cannot be used without the special ~ option');
  }
  return options;
}
