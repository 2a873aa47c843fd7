// Grisu2, by which Redis 7.2 and Valkey print a double. JavaScript's digits are always the shortest and closest;
// these are not for about one double in a thousand, so `String(number)` will not do.

/** The number is `digits` times ten to the `exponent`. */
export interface Decimal {
  digits: string;
  exponent: number;
}

/** Ten to the `decimal` is about `mantissa`, of 64 bits, times two to the `binary`. */
interface Power {
  mantissa: bigint;
  binary: number;
  decimal: number;
}

const HIDDEN_BIT = 1n << 52n;
const FIRST_POWER = -348;
const POWER_STEP = 8;
const powers: Power[] = [];
const view = new DataView(new ArrayBuffer(8));

const bitLength = (value: bigint): number => value.toString(2).length;

function powerAt(index: number): Power {
  if (powers[index] !== undefined) return powers[index];
  const decimal = FIRST_POWER + index * POWER_STEP;
  const scale = 1300n;
  const exact = decimal < 0 ? (1n << scale) / 10n ** BigInt(-decimal) : (10n ** BigInt(decimal)) << scale;
  const excess = bitLength(exact) - 64;
  powers[index] = { mantissa: ((exact >> BigInt(excess - 1)) + 1n) >> 1n, binary: excess - Number(scale), decimal };
  return powers[index];
}

/** A power that leaves between 4 and 32 bits before the point of a 64-bit number with this binary exponent. */
function powerFor(binary: number): Power {
  let index = Math.trunc((Math.trunc(-(binary + 87) * Math.log10(2)) - FIRST_POWER) / POWER_STEP);
  while (binary + powerAt(index).binary + 64 < -60) index++;
  while (binary + powerAt(index).binary + 64 > -32) index--;
  return powerAt(index);
}

/** The number must be positive and finite. */
export function shortestDigits(number: number): Decimal {
  view.setFloat64(0, number);
  const bits = view.getBigUint64(0);
  const biased = Number(bits >> 52n);
  const mantissa = (bits % HIDDEN_BIT) + (biased > 0 ? HIDDEN_BIT : 0n);
  // In quarters of the last bit, so that the points halfway to both neighbours are whole.
  const shift = 64 - bitLength(4n * mantissa + 2n);
  const binary = Math.max(biased, 1) - 1077 - shift;
  const power = powerFor(binary);
  const scaled = (quarters: bigint): bigint =>
    (((4n * mantissa + quarters) << BigInt(shift)) * power.mantissa + (1n << 63n)) >> 64n;

  let rest = scaled(2n) - 1n;
  let width = rest - scaled(mantissa === HIDDEN_BIT ? -1n : -2n) - 1n;
  let distance = rest - scaled(0n);
  let unit = (10n ** 9n) << BigInt(-(binary + power.binary + 64));
  let digits = 0n;
  // Takes digits from the upper end until what is left of it lies within the interval.
  for (let place = 9; ; place--) {
    digits = digits * 10n + rest / unit;
    rest %= unit;
    if (place < 0 ? rest < width : rest <= width) {
      for (; width - rest >= unit && 2n * rest + unit < 2n * distance; rest += unit) digits--;
      return { digits: String(digits), exponent: place - power.decimal };
    }
    if (place > 0) unit /= 10n;
    else [rest, width, distance] = [rest * 10n, width * 10n, distance * 10n];
  }
}
