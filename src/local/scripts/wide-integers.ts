// In WebAssembly C's `long` has 32 bits, and on a server 64. These mend the library functions that depend on it.

import type { Bytes } from '../../commands/bytes.js';

const MIN_LONG = -(2n ** 63n);
const RADIX: Record<string, number> = { d: 10, i: 10, u: 10, o: 8, x: 16, X: 16 };

/** C's cast of a double to an integer of 64 bits, as x86-64 does it. */
function toLong(value: number, signed: boolean): bigint {
  if (!signed && value >= 2 ** 64) return 0n;
  const fits = value >= -(2 ** 63) && value < 2 ** (signed ? 63 : 64);
  const long = fits ? BigInt(Math.trunc(value)) : MIN_LONG;
  return signed ? long : BigInt.asUintN(64, long);
}

/** One conversion of C's printf, such as `%+020d`, for a number other than zero. */
export function formatInteger(conversion: Bytes, value: number): Bytes {
  const [, flags = '', width, precision, letter = 'd'] = /^%([-+ #0]*)(\d*)(?:\.(\d*))?(.)$/.exec(conversion) ?? [];
  const signed = letter === 'd' || letter === 'i';
  const long = toLong(value, signed);
  let prefix = '';
  if (signed) prefix = long < 0 ? '-' : (['+', ' '].find((sign) => flags.includes(sign)) ?? '');
  else if (flags.includes('#') && letter !== 'u' && long !== 0n) prefix = letter === 'o' ? '0' : '0x';
  let digits = (long < 0 ? -long : long).toString(RADIX[letter]);
  digits = digits.padStart(Number(precision ?? 0) - Number(prefix === '0'), '0');
  if (flags.includes('0') && !flags.includes('-') && precision === undefined) {
    digits = digits.padStart(Number(width) - prefix.length, '0');
  }
  const text = letter === 'X' ? (prefix + digits).toUpperCase() : prefix + digits;
  return flags.includes('-') ? text.padEnd(Number(width)) : text.padStart(Number(width));
}

/** C's strtoul, for text that is known to be a number in this base. */
export function parseUnsigned(text: Bytes, base: number): number {
  const digits = text.replace(base === 16 ? /^\s*[-+]?(0x)?/i : /^\s*[-+]?/, '').replace(/[\s\0].*/s, '');
  let value = 0n;
  for (const digit of digits) {
    value = value * BigInt(base) + BigInt(Number.parseInt(digit, base));
    if (value >= 2n ** 64n) return 2 ** 64;
  }
  return Number(/^\s*-/.test(text) ? BigInt.asUintN(64, -value) : value);
}

/** An integer for `struct.pack`, with its low byte first. */
export function packInteger(value: number, size: number): Bytes {
  const bytes = Buffer.alloc(Math.max(size, 8));
  bytes.writeBigUInt64LE(toLong(value, false));
  return bytes.toString('latin1', 0, size);
}

/** The reverse. */
export function unpackInteger(bytes: Bytes, signed: boolean): number {
  const long = Buffer.from(bytes.padEnd(8, '\0'), 'latin1').readBigUInt64LE();
  return Number(signed ? BigInt.asIntN(8 * Math.min(bytes.length, 8), long) : long);
}

/** Lua that sends those functions' wide cases to the above. It follows the prelude's `ask`, `lacks` and `native`. */
export const WIDE_INTEGERS = `
local native_format, native_tonumber = string.format, tonumber
local native_pack, native_unpack, native_size = struct.pack, struct.unpack, struct.size

function string.format(pattern, ...)
  local count, values, index = select('#', ...), {...}, 0
  if type(pattern) == 'string' then
    pattern = gsub(pattern, '%%[-+ #0]*%d?%d?%.?%d?%d?.', function(conversion)
      if conversion == '%%' then return end
      index = index + 1
      local value = find(conversion, '[diuoxX]$') and native_tonumber(values[index] or '')
      if not value or (value > -1 and value < 2^31) then return end
      values[index] = ask('format', conversion, value)
      return '%s'
    end)
  end
  return native('format', native_pcall(native_format, pattern, unpack(values, 1, count)))
end

function tonumber(...)
  local text, base = ...
  if base == nil and text ~= nil then return native_tonumber(text) end
  local value = native('tonumber', native_pcall(native_tonumber, ...))
  if value and value >= 2^31 and native_tonumber(base) ~= 10 then
    return ask('tonumber', tostring(text), native_tonumber(base)).double
  end
  return value
end

-- Gives the layout with each wide integer as a string of its size, and those integers by their place among the values.
local function narrow(layout, unpacking)
  local wide, index, big = {}, 0, false
  if type(layout) ~= 'string' then return layout, wide end
  local narrowed = gsub(layout, '([^%d])(%d*)', function(letter, digits)
    if letter == '<' or letter == '>' then big = letter == '>' end
    if find(letter, '[ <>=!x]') then return end
    if unpacking and letter .. digits == 'c0' then
      if wide[index] then lacks('a length of more than four bytes in struct.unpack') end
      return
    end
    index = index + 1
    local size = find(letter, '[lLT]') and 8 or find(letter, '[iI]') and native_tonumber(digits) or 0
    if size <= 4 or size > 32 then return end
    if find(layout, '!') then lacks('aligned integers of more than four bytes in struct') end
    wide[index] = {size = size, big = big, signed = find(letter, '[li]') and 1 or 0}
    return 'c' .. size
  end)
  return narrowed, wide
end

function struct.pack(layout, ...)
  local narrowed, wide = narrow(layout)
  local values = {...}
  for index, integer in next, wide do
    local value = native_tonumber(values[index] or '')
    if not value then return native('pack', native_pcall(native_pack, layout, ...)) end
    local bytes = ask('pack', value, integer.size)
    values[index] = integer.big and reverse(bytes) or bytes
  end
  return native('pack', native_pcall(native_pack, narrowed, unpack(values, 1, select('#', ...))))
end

function struct.unpack(layout, ...)
  local narrowed, wide = narrow(layout, true)
  local values = {native('unpack', native_pcall(native_unpack, narrowed, ...))}
  for index, integer in next, wide do
    values[index] = ask('unpack', integer.big and reverse(values[index]) or values[index], integer.signed).double
  end
  return unpack(values)
end

function struct.size(layout)
  return native('size', native_pcall(native_size, (narrow(layout))))
end
`;
