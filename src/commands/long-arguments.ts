import { constants } from 'node:buffer';
import type { Bytes } from './bytes.js';
import { giveBack, takeBuffer } from './spare-buffers.js';

/**
 * V8 maps fresh memory for each large string, which costs forty times as much as copying its bytes. So an argument
 * of this length stays a Buffer on its way to the socket and to memory, and becomes a byte string only if it is read.
 */
export const LONG_ARGUMENT = 32 * 1024;

type Arguments = Bytes[] & { buffers?: (Buffer | undefined)[] };

/** One that might not fit a byte string takes the usual way, and so fails before anything is sent. */
export function isLong({ length }: string | Buffer): boolean {
  return length >= LONG_ARGUMENT && 3 * length <= constants.MAX_STRING_LENGTH;
}

/** V8 keeps accessors until its next full collection, so these must hold no reference to the bytes. */
function accessorsAt(index: number): PropertyDescriptor {
  return {
    get(this: Arguments): Bytes {
      this[index] = (rawArgument(this, index) as Buffer).toString('latin1');
      return this[index];
    },
    set(this: Arguments, value: Bytes): void {
      if (this.buffers) this.buffers[index] = undefined;
      Object.defineProperty(this, index, { value, writable: true });
    },
  };
}

/** Makes `args[index]` stand for a copy of the value's bytes. */
export function setLongArgument(args: Arguments, index: number, value: string | Buffer): void {
  const length = Buffer.byteLength(value);
  const copy = takeBuffer(length).subarray(0, length);
  if (typeof value === 'string') copy.write(value);
  else copy.set(value);
  const buffers = args.buffers ?? [];
  buffers[index] = copy;
  Object.defineProperty(args, 'buffers', { value: buffers });
  Object.defineProperty(args, index, accessorsAt(index));
}

/** Empties the long arguments of a command that Redis has run, and that nothing will send or read again. */
export function releaseLongArguments(args: Arguments): void {
  args.buffers?.forEach((copy, index) => {
    if (copy === undefined) return;
    args[index] = '';
    giveBack(Buffer.from(copy.buffer));
  });
}

/** The argument in whichever form it has. */
export function rawArgument(args: Arguments, index: number): Bytes | Buffer {
  return args.buffers?.[index] ?? (args[index] as Bytes);
}
