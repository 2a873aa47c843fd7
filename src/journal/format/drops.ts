import { join } from 'node:path';
import { replaceFile, syncFile, withFile, writeAt } from '../disk.js';
import { Serial } from '../scheduling.js';
import { fileHeading, MARKS_FILE, readFileLines } from './layout.js';
import { type Body, bodyOf, encodeLines, type Fields, type Line } from './line.js';
import { isCount } from './record.js';

type Pair = [number, number];

const PAIRS_PER_LINE = 64;
/** About three times what the marks of 16,384 slots take. */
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
 * Which of an origin's records no longer count. The marks have a file of their own, beside the segments that they
 * speak of and for as long as those, so no compaction has to carry them along.
 */
export class Marks {
  readonly #path: string;
  readonly #serial = new Serial();
  readonly #through = new Map<number, number>();
  readonly #voids: Pair[] = [];
  #unsaved = new Map<number, number>();
  /** Undefined while the file's end is in doubt: the next save then replaces the file. */
  #size: number | undefined;
  #changed = false;
  #hasFile = false;
  #retired = false;

  /** Resolves when every mark made so far is durable. */
  readonly save = this.#serial.coalesce(() => this.#save());

  constructor(folder: string) {
    this.#path = join(folder, MARKS_FILE);
  }

  get hasFile(): boolean {
    return this.#hasFile;
  }

  /** Returns the damaged lines. */
  async load(): Promise<Line[]> {
    const lines = await readFileLines(this.#path);
    this.#hasFile = lines.length > 0;
    return lines.filter((line) => !line.torn && !this.#apply(line.fields));
  }

  droppedThrough(slot: number): number {
    return this.#through.get(slot) ?? 0;
  }

  covers(slot: number, seq: number): boolean {
    return seq <= this.droppedThrough(slot) || this.#voids.some(([first, last]) => seq >= first && seq <= last);
  }

  drop(slot: number, throughSeq: number): void {
    this.#through.set(slot, throughSeq);
    this.#unsaved.set(slot, throughSeq);
    this.#changed = true;
  }

  /** Disowns rejected appends that could not be cut off their segment. */
  void(firstSeq: number, lastSeq: number): void {
    this.#voids.push([firstSeq, lastSeq]);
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

  #apply(fields: Fields | undefined): boolean {
    if (fields?.type === 'drop' && isPairs(fields.through)) {
      for (const [slot, seq] of fields.through) this.#through.set(slot, Math.max(seq, this.droppedThrough(slot)));
      return true;
    }
    if (fields?.type === 'void' && isPairs(fields.ranges)) {
      this.#voids.push(...fields.ranges);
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
      await writeAt(fd, end, bytes);
      await syncFile(fd);
    });
  }
}
