import type { Bytes } from '../../../commands/bytes.js';
import { replyError } from '../../../commands/reply.js';
import { has, type Server } from '../../../commands/server.js';
import type { Entry } from '../../entry.js';
import { find, readString, stringOf } from '../shared/access.js';
import { argument, keyword, parseIndex, type Span, syntaxError, tooLongError } from '../shared/arguments.js';
import type { Definitions, Learn, Run } from '../shared/definition.js';
import { doubtDeadline, type Effect, perform, redoing } from '../shared/effects.js';
import { repeating, verifying } from '../shared/learn.js';
import { updateString } from './assignment.js';

/** The default of `proto-max-bulk-len`. */
const MAX_STRING_BYTES = 512 * 1024 * 1024;
/** A few bytes of arguments can ask for a string of any length. One longer than this is left to Redis to build. */
const MAX_BUILT_BYTES = 16 * 1024 * 1024;
/** Each change copies the string, which a healthy call should not pay for a long one. */
const MAX_FOLLOWED_BYTES = 4096;

const ONES = Uint8Array.from({ length: 256 }, (_, byte) => byte.toString(2).replaceAll('0', '').length);

/** Gives the new length. */
function overwrite(entry: Entry, offset: number, part: Bytes): number {
  const old = stringOf(entry) ?? '';
  if (part === '') return old.length;
  const end = offset + part.length;
  if (end > MAX_STRING_BYTES) throw tooLongError();
  if (end > Math.max(old.length, MAX_BUILT_BYTES)) {
    doubtDeadline(entry);
    entry.value = undefined;
    entry.estimated = false;
  } else {
    updateString(entry, old.slice(0, offset).padEnd(offset, '\0') + part + old.slice(end), !entry.whole);
  }
  return Math.max(old.length, end);
}

function parseBitOffset(text: Bytes): number {
  const offset = /^(0|[1-9]\d*)$/.test(text) ? Number(text) : Infinity;
  if (offset >= MAX_STRING_BYTES * 8) throw replyError('ERR bit offset is not an integer or out of range');
  return offset;
}

const byteAt = (value: Bytes | null, bit: number): number => value?.charCodeAt(bit >>> 3) || 0;
const bitAt = (value: Bytes | null, bit: number): number => (byteAt(value, bit) >> (7 - (bit % 8))) & 1;

const setRange: Effect<number> = (entry, [offset, part = '']) => overwrite(entry, Number(offset), part);

const setBit: Effect<void> = (entry, [text, bit]) => {
  const offset = Number(text);
  const mask = 0x80 >> (offset % 8);
  const old = byteAt(stringOf(entry), offset);
  overwrite(entry, offset >>> 3, String.fromCharCode(bit === '1' ? old | mask : old & ~mask));
};

const setrange: Run = (args, context) => {
  if (parseIndex(argument(args, 1)) < 0) throw replyError('ERR offset is out of range');
  const entry = find(context, args);
  return args[2] === '' ? (stringOf(entry)?.length ?? 0) : perform(context, entry, 'setrange', args.slice(1), setRange);
};

const setbit: Run = (args, context) => {
  const offset = parseBitOffset(argument(args, 1));
  if (args[2] !== '0' && args[2] !== '1') throw replyError('ERR bit is not an integer or out of range');
  const entry = find(context, args);
  const old = bitAt(readString(context, entry), offset);
  perform(context, entry, 'setbit', args.slice(1), setBit);
  return old;
};

const getbit: Run = (args, context) => {
  const offset = parseBitOffset(argument(args, 1));
  return bitAt(readString(context, find(context, args)), offset);
};

/** Finds the bits that BITCOUNT's arguments cover in a string of a given length. */
function parseBitRange(args: Bytes[], server: Server | undefined): (length: number) => Span {
  const [, from = '0', to = '-1', unit = 'BYTE'] = args;
  const refused = args.length === 2 && !has(server, 'bitcountWithoutEnd');
  if (refused || args.length > (has(server, 'redis70') ? 4 : 3)) throw syntaxError();
  const first = parseIndex(from);
  const bits = ['BIT', 'BYTE'].indexOf(keyword(unit)) * 7 + 1;
  // The order in which the servers look at the arguments decides which error a caller gets.
  if (bits < 0 && has(server, 'bitcountWithoutEnd')) throw syntaxError();
  const last = parseIndex(to);
  const backwards = first < 0 && last < 0 && BigInt(from) > BigInt(to);
  if (bits < 0 && (!backwards || has(server, 'bitcountChecksFirst'))) throw syntaxError();
  return (length) => {
    if (backwards) return { start: 0, end: 0 };
    const position = (index: number): number => Math.max(0, index + (index < 0 ? (length * 8) / bits : 0));
    return { start: position(first) * bits, end: Math.min((position(last) + 1) * bits, length * 8) };
  };
}

const bitcount: Run = (args, context) => {
  if (has(context.server, 'bitcountChecksFirst')) parseBitRange(args, context.server);
  const value = readString(context, find(context, args));
  if (value === null) return 0;
  const { start, end } = parseBitRange(args, context.server)(value.length);
  let count = 0;
  for (let bit = start; bit < end; ) {
    const wholeByte = bit % 8 === 0 && bit + 8 <= end;
    count += wholeByte ? (ONES[byteAt(value, bit)] ?? 0) : bitAt(value, bit);
    bit += wholeByte ? 8 : 1;
  }
  return count;
};

function followingShort(run: Run, bytesPerOffset: number): Learn {
  const repeat = repeating(run);
  return (entry, args, reply, sentAt, wallOffset) => {
    const length = typeof entry.value === 'string' ? entry.value.length : 0;
    if (Math.max(length, Number(args[1]) * bytesPerOffset) > MAX_FOLLOWED_BYTES) entry.reset();
    else repeat(entry, args, reply, sentAt, wallOffset);
  };
}

/** The commands that read or change some bytes or bits of a string. */
export const stringPartCommands: Definitions = {
  setrange: {
    arity: 4,
    behaviour: 'Blind. On an unknown key the result is an estimate.',
    replay: 'SETRANGE',
    run: setrange,
    redo: redoing(setRange),
    learn: followingShort(setrange, 1),
  },
  setbit: {
    arity: 4,
    behaviour: 'Needs the string. On an unknown one the result is an estimate.',
    replay: 'SETBIT',
    run: setbit,
    redo: redoing(setBit),
    learn: followingShort(setbit, 1 / 8),
  },
  getbit: { arity: 3, behaviour: 'Needs the string.', run: getbit, learn: verifying(getbit) },
  bitcount: { arity: -2, behaviour: 'Needs the string.', run: bitcount },
};
