import { join } from 'node:path';
import { replaceFile, statFile, syncFile, withFile, writeAt } from '../disk.js';
import { Serial } from '../scheduling.js';
import { DROPS_FILE, fileHeading } from './layout.js';
import { type Body, bodyOf, encodeLines, type Fields } from './line.js';
import { visitLines } from './line-reader.js';
import { isCount } from './record.js';

type Pair = [number, number];

const PAIRS_PER_LINE = 64;
/** About three times what the drops of 16,384 slots take. */
const MAX_FILE_BYTES = 1024 * 1024;

function isPairs(value: unknown): value is Pair[] {
  return Array.isArray(value) && value.every((pair) => Array.isArray(pair) && isCount(pair[0]) && isCount(pair[1]));
}

function pairLines(type: string, member: string, pairs: Pair[]): Body[] {
  const bodies: Body[] = [];
  for (let start = 0; start < pairs.length; start += PAIRS_PER_LINE) {
    bodies.push(bodyOf({ type, [member]: pairs.slice(start, start + PAIRS_PER_LINE) }));
  }
  return bodies;
}

/**
 * Which of an origin's records no longer count. This has a file of its own, beside the segments that it
 * speaks of and for as long as those, so no compaction has to carry it along.
 */
export class Drops {
  readonly #path: string;
  readonly #serial = new Serial();
  readonly #through = new Map<number, number>();
  /** Ranges of seq that do not touch, in ascending order. */
  readonly #voids: Pair[] = [];
  #unsaved = new Map<number, number>();
  /** Undefined while the file's end is in doubt: the next save then replaces the file. */
  #size: number | undefined;
  #changed = false;
  #hasFile = false;
  #retired = false;

  /** Resolves when all that was noted so far is durable. */
  readonly save = this.#serial.coalesce(() => this.#save());

  constructor(folder: string) {
    this.#path = join(folder, DROPS_FILE);
  }

  get hasFile(): boolean {
    return this.#hasFile;
  }

  /** Returns the number of damaged lines. */
  async load(): Promise<number> {
    let damaged = 0;
    await visitLines(this.#path, ({ fields, torn, continued }) => {
      this.#hasFile = true;
      if (!torn && !continued && !this.#apply(fields)) damaged++;
    });
    return damaged;
  }

  droppedThrough(slot: number): number {
    return this.#through.get(slot) ?? 0;
  }

  covers(slot: number, seq: number): boolean {
    return (
      seq <= this.droppedThrough(slot) || (this.#voids[this.#voidReaching(seq)]?.[0] ?? Number.POSITIVE_INFINITY) <= seq
    );
  }

  drop(slot: number, throughSeq: number): void {
    this.#through.set(slot, throughSeq);
    this.#unsaved.set(slot, throughSeq);
    this.#changed = true;
  }

  /** Disowns records anywhere in their slots: discarded ones, and rejected ones that could not be cut off their segment. */
  void(firstSeq: number, lastSeq: number): void {
    this.#addVoid(firstSeq, lastSeq);
    this.invalidate();
  }

  /** Has the next save write the whole file again. */
  invalidate(): void {
    this.#size = undefined;
    this.#changed = true;
  }

  /** Runs the folder's last step between saves. No save touches the folder after it has succeeded. */
  retire(lastStep: () => Promise<void> = async () => {}): Promise<void> {
    return this.#serial.run(async () => {
      await lastStep();
      this.#retired = true;
    });
  }

  /** The place of the first range that does not end before `seq`. */
  #voidReaching(seq: number): number {
    let low = 0;
    for (let high = this.#voids.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((this.#voids[middle] as Pair)[1] < seq) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  #addVoid(first: number, last: number): void {
    const start = this.#voidReaching(first - 1);
    const range: Pair = [first, last];
    let end = start;
    for (let other = this.#voids[end]; other && other[0] <= last + 1; other = this.#voids[++end]) {
      range[0] = Math.min(range[0], other[0]);
      range[1] = Math.max(range[1], other[1]);
    }
    this.#voids.splice(start, end - start, range);
  }

  #apply(fields: Fields | undefined): boolean {
    if (fields?.type === 'drop' && isPairs(fields.through)) {
      for (const [slot, seq] of fields.through) this.#through.set(slot, Math.max(seq, this.droppedThrough(slot)));
      return true;
    }
    if (fields?.type === 'void' && isPairs(fields.ranges)) {
      for (const [first, last] of fields.ranges) this.#addVoid(first, last);
      return true;
    }
    return fields?.type === 'drops';
  }

  async #save(): Promise<void> {
    if (!this.#changed || this.#retired) return;
    const unsaved = this.#unsaved;
    const end = this.#size;
    this.#unsaved = new Map();
    this.#changed = false;
    try {
      if (end === undefined || end > MAX_FILE_BYTES) await this.#replace();
      else await this.#append(end, [...unsaved]);
      this.#hasFile = true;
    } catch (error) {
      this.invalidate();
      throw error;
    }
  }

  #replace(): Promise<void> {
    const drops = pairLines('drop', 'through', [...this.#through]);
    const bytes = encodeLines([fileHeading('drops'), ...drops, ...pairLines('void', 'ranges', this.#voids)]);
    this.#size = bytes.length;
    return replaceFile(this.#path, bytes);
  }

  #append(end: number, pairs: Pair[]): Promise<void> {
    const bytes = encodeLines(pairLines('drop', 'through', pairs));
    this.#size = end + bytes.length;
    return withFile(this.#path, 'r+', async (fd) => {
      // Someone has saved the file in another form.
      if (Number((await statFile(fd)).size) !== end) return this.#replace();
      await writeAt(fd, end, bytes);
      await syncFile(fd);
    });
  }
}
