import { getHeapStatistics } from 'node:v8';

const MIB = 1024 * 1024;
/** The limit that V8 reports includes its space for new objects, where nothing stays. Its size varies by version. */
const USUAL_NEW_SPACE = 48 * MIB;

/** About how many bytes of long-lived objects the process can hold. */
export function heapLimit(): number {
  const flags = `${process.env.NODE_OPTIONS} ${process.execArgv.join(' ')}`;
  const given = Number([...flags.matchAll(/--max[-_]old[-_]space[-_]size=(\d+)/g)].at(-1)?.[1]) * MIB;
  const reported = Math.max(getHeapStatistics().heap_size_limit - USUAL_NEW_SPACE, 16 * MIB);
  return given > 0 ? Math.min(given, reported) : reported;
}
