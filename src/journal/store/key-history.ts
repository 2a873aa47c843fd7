import type { Bytes } from '../../commands/bytes.js';
import { background } from '../../time/pacer.js';
import type { JournalRecord } from '../format/record.js';
import type { Origin } from './origin.js';
import { type Reading, readRecords, recordsOf } from './reading.js';
import { realign } from './realign.js';
import { NO_ROW } from './rows.js';
import type { Segment } from './segment.js';

const CHUNK_RECORDS = 512;
const CHUNK_BYTES = 1024 * 1024;

/** A key's pending records as of one moment, back to the last one that replaces its value. */
export interface KeyHistory {
  /** The origins of the records, in backlog order. */
  origins: string[];
  /** The first record replaces the value. */
  replaced: boolean;
  /** The records in backlog order, a few at a time. A damaged one is left out. */
  chunks(): AsyncIterable<JournalRecord[]>;
}

/** One origin's part of a history. Until it is released, neither drops nor compaction change what it reads. */
class Part {
  readonly origin: Origin;
  replaced = false;
  readonly #latest: number;
  readonly #pin: number;
  readonly #segments: Segment[];
  readonly #unwritten = new Map<number, Reading>();
  /** The last row of each chunk, newest first. */
  readonly #chunkEnds: number[] = [];

  constructor(origin: Origin, latest: number) {
    this.origin = origin;
    this.#latest = latest;
    this.#pin = origin.index.rows.pin();
    this.#segments = [...origin.segments];
    for (const segment of this.#segments) segment.retain();
    for (let row = latest; row !== NO_ROW; row = this.#earlier(row)) {
      const reading = origin.locate(row);
      if (typeof reading.source !== 'string') break;
      this.#unwritten.set(row, reading);
    }
  }

  /** Rows link backwards, so reading forwards in little memory takes one walk back first. */
  async walk(): Promise<void> {
    let count = 0;
    for (let row = this.#latest; row !== NO_ROW; row = this.#earlier(row)) {
      this.replaced = this.origin.index.replaces(row);
      if (count++ % CHUNK_RECORDS !== 0) continue;
      if (this.#chunkEnds.push(row) > 1 && !background.hasTime()) await background.nextSlice();
    }
  }

  async *chunks(): AsyncGenerator<JournalRecord[]> {
    for (const end of this.#chunkEnds.toReversed()) {
      const newestFirst: number[] = [];
      for (let row = end; row !== NO_ROW && newestFirst.length < CHUNK_RECORDS; row = this.#earlier(row)) {
        newestFirst.push(row);
      }
      while (newestFirst.length > 0) {
        const readings: Reading[] = [];
        for (let bytes = 0; bytes < CHUNK_BYTES && readings.length < newestFirst.length; ) {
          const reading = this.#locate(newestFirst.at(-1 - readings.length) as number);
          readings.push(reading);
          bytes += reading.length;
        }
        await readRecords(readings);
        if (await this.#haveMoved(readings)) continue;
        newestFirst.length -= readings.length;
        yield recordsOf(readings);
      }
    }
  }

  #locate(row: number): Reading {
    return this.#unwritten.get(row) ?? this.origin.locate(row, this.#segments);
  }

  async #haveMoved(readings: Reading[]): Promise<boolean> {
    for (const { damage, source, places } of readings) {
      if (!damage || typeof source === 'string') continue;
      await realign(this.origin, source);
      if (source.places !== places) return true;
    }
    return false;
  }

  async release(): Promise<void> {
    this.origin.index.rows.unpin(this.#pin);
    const closings = this.#segments.flatMap((segment) => segment.release() ?? []);
    if (closings.length > 0) await Promise.all(closings);
  }

  #earlier(row: number): number {
    const { index } = this.origin;
    return index.replaces(row) ? NO_ROW : index.earlier(row, this.#pin);
  }
}

/** Lends the key's history as it is at this call. `explain` words a failure to read. */
export async function withHistory<Result>(
  origins: Origin[],
  key: Bytes,
  use: (history: KeyHistory) => Promise<Result>,
  explain: (cause: unknown) => Error,
): Promise<Result> {
  const held = origins.flatMap((origin) => {
    const latest = origin.index.latest(key);
    return latest === NO_ROW ? [] : new Part(origin, latest);
  });
  const parts: Part[] = [];
  async function* chunks(): AsyncGenerator<JournalRecord[]> {
    try {
      for (const part of parts) yield* part.chunks();
    } catch (cause) {
      throw explain(cause);
    }
  }
  try {
    for (const part of held.toReversed()) {
      await part.walk();
      parts.unshift(part);
      if (part.replaced) break;
    }
    return await use({ origins: parts.map(({ origin }) => origin.id), replaced: parts[0]?.replaced ?? false, chunks });
  } finally {
    for (const part of held) await part.release();
  }
}
