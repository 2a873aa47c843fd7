import type { Bytes } from '../../commands/bytes.js';

/** A reply on its way into a script or out of one. A map lists its keys and values in turn. */
export type ScriptValue =
  | Bytes
  | number
  | bigint
  | boolean
  | null
  | ScriptValue[]
  | { ok: Bytes }
  | { err: Bytes }
  | { double: number }
  | { map: ScriptValue[] }
  | { set: ScriptValue[] };

// In the interpreter's memory a value is a type, a 32-bit length or count, and its content.
const TYPE = { null: 0, integer: 1, bulk: 2, array: 3, status: 4, error: 5, double: 8, map: 9, set: 10 };
const HEADER = 5;
const scratch = Buffer.alloc(8);

function uint32(value: number): Bytes {
  return String.fromCharCode(value & 255, (value >>> 8) & 255, (value >>> 16) & 255, value >>> 24);
}

function element(type: number, content: Bytes, count = content.length): Bytes {
  return String.fromCharCode(type) + uint32(count) + content;
}

export function encodeValue(value: ScriptValue): Bytes {
  if (typeof value === 'string') return element(TYPE.bulk, value);
  if (value === null) return element(TYPE.null, '');
  if (typeof value === 'bigint')
    return element(TYPE.integer, scratch.toString('latin1', 0, scratch.writeBigInt64LE(value)));
  if (typeof value !== 'object') return element(TYPE.integer, uint32(+value) + uint32(Math.floor(+value / 2 ** 32)));
  const all = (items: ScriptValue[]): Bytes => items.map(encodeValue).join('');
  if (Array.isArray(value)) return element(TYPE.array, all(value), value.length);
  if ('ok' in value) return element(TYPE.status, value.ok);
  if ('err' in value) return element(TYPE.error, value.err);
  if ('map' in value) return element(TYPE.map, all(value.map), value.map.length / 2);
  if ('set' in value) return element(TYPE.set, all(value.set), value.set.length);
  return element(TYPE.double, scratch.toString('latin1', 0, scratch.writeDoubleLE(value.double)));
}

export function encodeStrings(strings: Bytes[]): Bytes {
  let encoded = uint32(strings.length);
  for (const string of strings) encoded += uint32(string.length) + string;
  return encoded;
}

export function decodeStrings(memory: Buffer, start: number): Bytes[] {
  const strings: Bytes[] = [];
  for (let count = memory.readUInt32LE(start), offset = start + 4; count > 0; count--) {
    const end = offset + 4 + memory.readUInt32LE(offset);
    strings.push(memory.toString('latin1', offset + 4, end));
    offset = end;
  }
  return strings;
}

/** A number that Lua has packed, which loses none of its digits. */
export function decodeDouble(bytes: Bytes): number {
  scratch.write(bytes, 'latin1');
  return scratch.readDoubleLE();
}

/** Reads the flat list in which the prelude's `flatten` hands over a script's result. */
export function decodeResult(memory: Buffer, start: number): ScriptValue {
  if (memory[start] !== TYPE.array) {
    throw new Error(
      `Lua failed: ${memory.toString('latin1', start + HEADER, start + HEADER + memory.readUInt32LE(start + 1))}`,
    );
  }
  let offset = start + HEADER;
  const next = (): ScriptValue => {
    const type = memory[offset];
    const from = offset + HEADER;
    offset = from + memory.readUInt32LE(offset + 1);
    if (type === TYPE.null) return null;
    if (type === TYPE.integer) {
      const integer = memory.readInt32LE(from + 4) * 2 ** 32 + memory.readUInt32LE(from);
      return Number.isSafeInteger(integer) ? integer : memory.readBigInt64LE(from);
    }
    const text = memory.toString('latin1', from, offset);
    return type === TYPE.bulk ? text : tagged(text);
  };
  const tagged = (tag: string): ScriptValue => {
    const first = next();
    if (tag === 'ok') return { ok: first as Bytes };
    if (tag === 'err') return { err: first as Bytes };
    if (tag === 'double') return { double: decodeDouble(first as Bytes) };
    if (tag === 'boolean') return first === 1;
    const items = Array.from({ length: first as number }, next);
    return tag === 'map' ? { map: items } : items;
  };
  return next();
}
