/** Memory for long values, used again and again. V8 answers each 30 MB or so of new Buffers with a full collection. */
const MAX_SPARE_BYTES = 16 * 2 ** 20;
/** From this length on, a value that is already in such memory is shared instead of copied. */
const SHARED_BYTES = 32 * 1024;

/** By capacity. */
const spares = new Map<number, Buffer[]>();
let spareBytes = 0;
/** Of the memory that can be shared and is in use: its Buffer, and how many have yet to give it back. */
const loans = new WeakMap<ArrayBufferLike, { room: Buffer; users: number }>();

/** Sixteen sizes to each doubling, so that a spare is likely to fit and little is wasted. */
function capacityFor(length: number): number {
  const step = 1 << Math.max(27 - Math.clz32(length), 6);
  return Math.ceil(length / step) * step;
}

/** A Buffer with room for `length` bytes. It holds whatever it held before. */
export function takeBuffer(length: number): Buffer {
  const capacity = capacityFor(length);
  const spare = spares.get(capacity)?.pop();
  if (spare) spareBytes -= capacity;
  const room = spare ?? Buffer.allocUnsafeSlow(capacity);
  if (capacity >= SHARED_BYTES) loans.set(room.buffer, { room, users: 1 });
  return room;
}

/** A Buffer that begins with the value's bytes, to be read only, and given back like one from `takeBuffer`. */
export function keepBuffer(value: Buffer): Buffer {
  const loan = value.length >= SHARED_BYTES && value.byteOffset === 0 ? loans.get(value.buffer) : undefined;
  if (loan) loan.users++;
  const room = loan?.room ?? takeBuffer(value.length);
  if (!loan) room.set(value);
  return room;
}

/** For a Buffer from `takeBuffer` or `keepBuffer` that its taker no longer uses. */
export function giveBack(room: Buffer): void {
  const capacity = room.length;
  const loan = capacity >= SHARED_BYTES ? loans.get(room.buffer) : undefined;
  if ((loan && --loan.users > 0) || spareBytes + capacity > MAX_SPARE_BYTES) return;
  spareBytes += capacity;
  if (!spares.get(capacity)?.push(room)) spares.set(capacity, [room]);
}

/** Leaves the spares to the collector. */
export function dropSpares(): void {
  spares.clear();
  spareBytes = 0;
}
