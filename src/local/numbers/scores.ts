import type { Bytes } from '../../commands/bytes.js';
import { replyError } from '../../commands/reply.js';
import { has, type Server } from '../../commands/server.js';
import { beforeZeroByte } from '../commands/shared/arguments.js';
import { DECIMAL, type FloatFormat, fromHexadecimal, HEXADECIMAL, INFINITY, spellsZero } from './long-double.js';
import { shortestDigits } from './shortest-digits.js';

const DOUBLE: FloatFormat = { bits: 53, minExponent: -1074, maxExponent: 1024 };
const DIGITS = 17;

/** What C's `strtod` makes of the whole text, or NaN. */
function toDouble(bytes: Bytes): number {
  if (DECIMAL.test(bytes)) return Number(bytes);
  const sign = bytes.startsWith('-') ? -1 : 1;
  if (INFINITY.test(bytes)) return sign * Infinity;
  const match = HEXADECIMAL.exec(bytes);
  if (match === null) return Number.NaN;
  const value = fromHexadecimal(match, DOUBLE);
  return value === 'infinite' ? sign * Infinity : sign * Math.abs(Number(value.mantissa)) * 2 ** value.exponent;
}

export function parseScore(bytes: Bytes): number {
  const score = toDouble(bytes);
  if (score !== 0 && Number.isFinite(score)) return score;
  // Zero and infinity have to be spelt out: a text that overflows or underflows to them is refused.
  const match = DECIMAL.exec(bytes) ?? HEXADECIMAL.exec(bytes);
  if (match === null ? INFINITY.test(bytes) : spellsZero(match)) return score;
  throw replyError('ERR value is not a valid float');
}

export interface ScoreBound {
  score: number;
  exclusive: boolean;
}

/** Redis is more lenient with a bound than with a score: it may be empty, indented or out of range. */
export function parseScoreBound(bytes: Bytes): ScoreBound {
  const exclusive = bytes.startsWith('(');
  const text = beforeZeroByte(exclusive ? bytes.slice(1) : bytes);
  const score = text === '' ? 0 : toDouble(text.replace(/^[ \t-\r]+/, ''));
  if (Number.isNaN(score)) throw replyError('ERR min or max is not a float');
  return { score, exclusive };
}

/** A score as the server prints it. */
export function formatScore(score: number, server: Server | undefined): Bytes {
  if (Number.isSafeInteger(score)) return Object.is(score, -0) ? '-0' : String(score);
  if (!Number.isFinite(score)) return score > 0 ? 'inf' : '-inf';
  return (score < 0 ? '-' : '') + (has(server, 'redis72') ? formatShortest : formatInFull)(Math.abs(score));
}

function formatShortest(magnitude: number): string {
  if (Number.isInteger(magnitude) && magnitude <= 2 ** 62) return String(BigInt(magnitude));
  const { digits, exponent } = shortestDigits(magnitude);
  const power = exponent + digits.length - 1;
  if (exponent >= 0 ? exponent < 8 : exponent > -7 || Math.abs(power) < 4) return plain(digits, power);
  return `${withPoint(digits, 1)}e${power < 0 ? '-' : '+'}${Math.abs(power)}`;
}

/** C's `%.17g`. */
function formatInFull(magnitude: number): string {
  const [mantissa = '', power = ''] = roundToDigits(magnitude).split('e');
  const exponent = Number(power);
  const digits = mantissa.replace('.', '').replace(/0+$/, '');
  if (exponent < -4 || exponent >= DIGITS) {
    return `${withPoint(digits, 1)}e${power.charAt(0)}${power.slice(1).padStart(2, '0')}`;
  }
  return plain(digits, exponent);
}

/** Without an exponent. `power` is that of the first digit. */
function plain(digits: string, power: number): string {
  return power < 0 ? withPoint('0'.repeat(-power) + digits, 1) : withPoint(digits, power + 1);
}

/** JavaScript rounds an exact tie up, and C rounds it to the even digit. */
function roundToDigits(magnitude: number): string {
  const tie = /^(\d\.\d{15}[02468])50+(e.*)$/.exec(magnitude.toExponential(60));
  return tie === null ? magnitude.toExponential(DIGITS - 1) : `${tie[1]}${tie[2]}`;
}

function withPoint(digits: string, position: number): string {
  if (digits.length <= position) return digits.padEnd(position, '0');
  return `${digits.slice(0, position)}.${digits.slice(position)}`;
}
