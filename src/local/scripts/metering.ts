// Lua's own hook counts instructions, so it never sees a pattern that backtracks or a loop inside a C function, and
// the error that it raises can be caught. Counting the loops of the WebAssembly itself sees all of them.

/** Turns of a loop between two calls of the host: well under a millisecond. */
const ALLOWANCE = [0x80, 0x80, 0x04]; // 65,536
/** Copying this power of two of bytes counts as one turn. */
const BYTES_PER_TURN = 4;

const SECTION = { global: 6, code: 10 };
const OP = { loop: 0x03, if: 0x04, end: 0x0b, table: 0x0e, call: 0x10, get: 0x23, set: 0x24, const: 0x41, more: 0xfc };
const I32 = { type: 0x7f, lessThan: 0x48, subtract: 0x6b, shiftRight: 0x76 };
const NO_RESULT = 0x40;
const [MEMORY_COPY, MEMORY_FILL] = [10, 11];

class Reader {
  readonly bytes: Buffer;
  offset = 0;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }

  get done(): boolean {
    return this.offset >= this.bytes.length;
  }

  byte(): number {
    return this.bytes.readUInt8(this.offset++);
  }

  /** A LEB128 number. */
  number(): number {
    let value = 0;
    for (let scale = 1; ; scale *= 128) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }

  skipNumbers(count: number): void {
    for (let index = 0; index < count; index++) this.number();
  }

  /** Bytes that follow their length. */
  sized(): Buffer {
    const length = this.number();
    this.offset += length;
    return this.bytes.subarray(this.offset - length, this.offset);
  }
}

function leb128(value: number): number[] {
  return value < 128 ? [value] : [(value & 127) | 128, ...leb128(value >>> 7)];
}

function sized(parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  return Buffer.concat([Buffer.from(leb128(content.length)), content]);
}

/** Passes over the operands of an instruction. */
function skipOperands(code: number, reader: Reader): void {
  const among = (first: number, last: number): boolean => code >= first && code <= last;
  if (code === OP.table) reader.skipNumbers(reader.number() + 1);
  // call_indirect; loads and stores
  else if (code === 0x11 || among(0x28, 0x3e)) reader.skipNumbers(2);
  // blocks; branches; call; variables; memory.size, memory.grow and integer constants
  else if (among(2, 4) || (among(0x0c, 0x10) && code !== 0x0f) || among(0x20, 0x24) || among(0x3f, 0x42))
    reader.number();
  // float constants
  else if (among(0x43, 0x44)) reader.offset += code === 0x43 ? 4 : 8;
}

function meterFunction(body: Buffer, onTurn: Buffer, onCopy: Buffer): Buffer {
  const reader = new Reader(body);
  const parts: Buffer[] = [];
  let copied = 0;
  const insert = (offset: number, code: Buffer): void => {
    parts.push(body.subarray(copied, offset), code);
    copied = offset;
  };
  // Its local variables, as counts and types.
  reader.skipNumbers(2 * reader.number());
  while (!reader.done) {
    const start = reader.offset;
    const code = reader.byte();
    skipOperands(code, reader);
    if (code === OP.loop) insert(reader.offset, onTurn);
    const extended = code === OP.more ? reader.number() : undefined;
    if (extended !== MEMORY_COPY && extended !== MEMORY_FILL) continue;
    insert(start, onCopy);
    reader.skipNumbers(extended === MEMORY_COPY ? 2 : 1);
  }
  return sized([...parts, body.subarray(copied)]);
}

/** Rewrites a module so that, whatever it is doing, it keeps calling the imported `() => void` with this index. */
export function meter(binary: Buffer, importIndex: number): Buffer {
  const reader = new Reader(binary);
  reader.offset = 8;
  const output = [binary.subarray(0, reader.offset)];
  // The indexes of two new globals: the turns that are left, and a place to keep the length of a copy.
  let left: number[] = [];
  let length: number[] = [];
  while (!reader.done) {
    const id = reader.byte();
    const section = new Reader(reader.sized());
    let parts = [section.bytes];
    if (id === SECTION.global) {
      const count = section.number();
      [left, length] = [leb128(count), leb128(count + 1)];
      const variable = Buffer.from([I32.type, 1, OP.const, ...ALLOWANCE, OP.end]);
      parts = [Buffer.from(leb128(count + 2)), section.bytes.subarray(section.offset), variable, variable];
    } else if (id === SECTION.code) {
      const spend = (...amount: number[]): number[] => [OP.get, ...left, ...amount, I32.subtract, OP.set, ...left];
      const onTurn = Buffer.from([
        ...spend(OP.const, 1),
        ...[OP.get, ...left, OP.const, 0, I32.lessThan, OP.if, NO_RESULT],
        ...[OP.const, ...ALLOWANCE, OP.set, ...left, OP.call, ...leb128(importIndex), OP.end],
      ]);
      const onCopy = Buffer.from([
        ...[OP.set, ...length, OP.get, ...length],
        ...spend(OP.get, ...length, OP.const, BYTES_PER_TURN, I32.shiftRight),
      ]);
      parts = [Buffer.from(leb128(section.number()))];
      while (!section.done) parts.push(meterFunction(section.sized(), onTurn, onCopy));
    }
    output.push(Buffer.from([id]), sized(parts));
  }
  return Buffer.concat(output);
}
