import { totalmem } from 'node:os';
import { getHeapStatistics } from 'node:v8';
import { resourceLimits } from 'node:worker_threads';

const MIB = 1024 * 1024;
/** The limit that V8 reports includes its space for new objects, where nothing stays. Its size varies by version. */
const USUAL_NEW_SPACE_MIB = 48;

/** The value that Node was started with for a flag, whose words may be joined by dashes or underscores. */
function flag(name: string): number | undefined {
  const flags = `${process.env.NODE_OPTIONS} ${process.execArgv.join(' ')}`.replaceAll('_', '-');
  return Number([...flags.matchAll(new RegExp(`--${name}[= ]([\\d.]+)`, 'g'))].at(-1)?.[1]) || undefined;
}

function oldSpaceByFlags(): number {
  const percentage = flag('max-old-space-size-percentage');
  if (percentage === undefined) return (flag('max-old-space-size') ?? Number.POSITIVE_INFINITY) * MIB;
  return Math.floor((Math.min(process.constrainedMemory() || totalmem(), totalmem()) * percentage) / 100);
}

/** About how many bytes of long-lived objects the process, or the worker, can hold. */
export function heapLimit(): number {
  const semiSpace = flag('max-semi-space-size');
  const newSpace = semiSpace ? 3 * semiSpace : (resourceLimits?.maxYoungGenerationSizeMb ?? USUAL_NEW_SPACE_MIB);
  return Math.min(oldSpaceByFlags(), Math.max(getHeapStatistics().heap_size_limit - newSpace * MIB, 16 * MIB));
}
