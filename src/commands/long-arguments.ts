import { constants } from 'node:buffer';
import type { Bytes } from './bytes.js';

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

/** Makes `args[index]` stand for the bytes. Nobody may change them afterwards. */
export function setLongArgument(args: Arguments, index: number, buffer: Buffer): void {
  const buffers = args.buffers ?? [];
  buffers[index] = buffer;
  Object.defineProperty(args, 'buffers', { value: buffers });
  Object.defineProperty(args, index, accessorsAt(index));
}

/** The argument in whichever form it has. */
export function rawArgument(args: Arguments, index: number): Bytes | Buffer {
  return args.buffers?.[index] ?? (args[index] as Bytes);
}
