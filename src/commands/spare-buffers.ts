/** Memory for long values, used again and again. V8 answers each 30 MB or so of new Buffers with a full collection. */
const MAX_SPARE_BYTES = 16 * 2 ** 20;

/** By capacity. */
const spares = new Map<number, Buffer[]>();
let spareBytes = 0;

/** Sixteen sizes to each doubling, so that a spare is likely to fit and little is wasted. */
function capacityFor(length: number): number {
  const step = 1 << (27 - Math.clz32(length));
  return Math.ceil(length / step) * step;
}

/** A Buffer with room for `length` bytes, which must be 16 or more. It holds whatever it held before. */
export function takeBuffer(length: number): Buffer {
  const capacity = capacityFor(length);
  const spare = spares.get(capacity)?.pop();
  if (spare) spareBytes -= capacity;
  return spare ?? Buffer.allocUnsafeSlow(capacity);
}

/** For a Buffer from `takeBuffer` that nothing uses any more. */
export function giveBack(buffer: Buffer): void {
  const capacity = buffer.length;
  if (spareBytes + capacity > MAX_SPARE_BYTES) return;
  spareBytes += capacity;
  if (!spares.get(capacity)?.push(buffer)) spares.set(capacity, [buffer]);
}

/** Leaves the spares to the collector. */
export function dropSpares(): void {
  spares.clear();
  spareBytes = 0;
}
