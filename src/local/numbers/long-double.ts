import type { Bytes } from '../../commands/bytes.js';
import { replyError } from '../../commands/reply.js';

/** Exactly `mantissa * 2 ** exponent`. */
export interface Binary {
  mantissa: bigint;
  exponent: number;
}

/** The 80-bit float in which Redis on x86-64 does INCRBYFLOAT. No sum with an infinity is stored, whatever its sign. */
export type LongDouble = Binary | 'infinite';

export interface FloatFormat {
  bits: number;
  /** The exponent of the smallest subnormal. */
  minExponent: number;
  /** Every finite value is below two to this power. */
  maxExponent: number;
}

export const DECIMAL = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d+))?$/i;
export const HEXADECIMAL = /^([+-]?)0x(?=\.?[\da-f])([\da-f]*)(?:\.([\da-f]*))?(?:p([+-]?\d+))?$/i;
export const INFINITY = /^[+-]?inf(?:inity)?$/i;

const EXTENDED: FloatFormat = { bits: 64, minExponent: -16445, maxExponent: 16384 };
const ZERO: Binary = { mantissa: 0n, exponent: 0 };
const MAX_TEXT_LENGTH = 5 * 1024 - 1;
/** Past this power of ten no accepted text is in range, so the power need not be computed. */
const MAX_DECIMAL_EXPONENT = 11_000;
const DECIMALS = 17;

function bitLength(value: bigint): number {
  return value.toString(2).length;
}

/** `numerator * 2 ** shift / denominator`, with ties going to the even neighbour. */
function divide(numerator: bigint, denominator: bigint, shift: number): bigint {
  const top = shift > 0 ? numerator << BigInt(shift) : numerator;
  const bottom = shift < 0 ? denominator << BigInt(-shift) : denominator;
  const quotient = top / bottom;
  const excess = (top % bottom) * 2n - bottom;
  return excess > 0n || (excess === 0n && quotient % 2n === 1n) ? quotient + 1n : quotient;
}

/** The value of the format nearest to `numerator / denominator * 2 ** scale`. */
function round(numerator: bigint, denominator: bigint, scale: number, format: FloatFormat): LongDouble {
  if (numerator === 0n) return ZERO;
  const magnitude = numerator < 0n ? -numerator : numerator;
  const gap = bitLength(magnitude) - bitLength(denominator);
  const carries = gap >= 0 ? magnitude >= denominator << BigInt(gap) : magnitude << BigInt(-gap) >= denominator;
  const length = gap + scale + (carries ? 1 : 0);
  if (length > format.maxExponent) return 'infinite';
  if (length < format.minExponent) return ZERO;
  const exponent = Math.max(length - format.bits, format.minExponent);
  const mantissa = divide(magnitude, denominator, scale - exponent);
  if (bitLength(mantissa) + exponent > format.maxExponent) return 'infinite';
  return { mantissa: numerator < 0n ? -mantissa : mantissa, exponent };
}

/** Rounds a match of `HEXADECIMAL`. */
export function fromHexadecimal(match: RegExpExecArray, format: FloatFormat): LongDouble {
  const [, sign, whole = '', fraction = '', power = '0'] = match;
  const digits = BigInt(`0x${whole}${fraction}`);
  return round(sign === '-' ? -digits : digits, 1n, Number(power) - 4 * fraction.length, format);
}

function fromDecimal([, sign = '', whole = '', fraction = '', power = '0']: RegExpExecArray): LongDouble {
  const digits = BigInt(sign + whole + fraction);
  const exponent = Math.max(-MAX_DECIMAL_EXPONENT, Math.min(Number(power) - fraction.length, MAX_DECIMAL_EXPONENT));
  const scale = 10n ** BigInt(Math.abs(exponent));
  return exponent < 0 ? round(digits, scale, 0, EXTENDED) : round(digits * scale, 1n, 0, EXTENDED);
}

/** True when a match of `DECIMAL` or `HEXADECIMAL` spells zero, as opposed to a value that rounds to it. */
export function spellsZero([, , whole = '', fraction = '']: RegExpExecArray): boolean {
  return !/[^0]/.test(whole + fraction);
}

export function parseLongDouble(bytes: Bytes, message = 'ERR value is not a valid float'): LongDouble {
  if (bytes.length > MAX_TEXT_LENGTH) throw replyError(message);
  if (INFINITY.test(bytes)) return 'infinite';
  const decimal = DECIMAL.exec(bytes);
  const match = decimal ?? HEXADECIMAL.exec(bytes);
  if (match === null) throw replyError(message);
  const value = decimal === null ? fromHexadecimal(match, EXTENDED) : fromDecimal(decimal);
  if (value === 'infinite' || (value.mantissa === 0n && !spellsZero(match))) throw replyError(message);
  return value;
}

function format({ mantissa, exponent }: Binary): Bytes {
  const scaled = divide((mantissa < 0n ? -mantissa : mantissa) * 10n ** BigInt(DECIMALS), 1n, exponent);
  if (scaled === 0n) return '0';
  const digits = scaled.toString().padStart(DECIMALS + 1, '0');
  const fraction = digits.slice(-DECIMALS).replace(/0+$/, '');
  return `${mantissa < 0n ? '-' : ''}${digits.slice(0, -DECIMALS)}${fraction === '' ? '' : '.'}${fraction}`;
}

/** The sum as Redis stores it: up to 17 decimals, and never an exponent. */
export function addLongDoubles(left: LongDouble, right: LongDouble): Bytes {
  if (left !== 'infinite' && right !== 'infinite') {
    const exponent = Math.min(left.exponent, right.exponent);
    const aligned = (value: Binary): bigint => value.mantissa << BigInt(value.exponent - exponent);
    const sum = round(aligned(left) + aligned(right), 1n, exponent, EXTENDED);
    if (sum !== 'infinite') return format(sum);
  }
  throw replyError('ERR increment would produce NaN or Infinity');
}
