import { unlessMissing, withFile } from '../disk.js';
import { decodeLine, type Fields, NEWLINE, OPENING } from './line.js';
import { type OpenFile, openText, type Text } from './text.js';

/** A longer line would not fit in a string, so no client wrote it. It is damage, and is never held whole. */
export const MAX_LINE_BYTES = 2 ** 29 - 24;
const CHUNK_BYTES = 128 * 1024;
const RETURN = 13;
const BYTE_ORDER_MARK = Buffer.from('\ufeff');
/** What editors leave around a line: tab, CR, the end-of-file mark of DOS, and space. */
const PADDING = new Set([9, RETURN, 26, 32]);

export interface Line {
  /** Undefined when the bytes are damaged. */
  fields: Fields | undefined;
  offset: number;
  /** Without the line's end and any padding. */
  bytes: Buffer;
  /** It is what an interrupted write leaves at the end of a file. */
  torn: boolean;
  /** Long damage comes in pieces, and this is not the first. */
  continued: boolean;
}

/** Some whole lines, or one piece of a long damaged one. */
export interface Chunk {
  bytes: Buffer;
  offset: number;
  /** It ends the file, and no newline does. */
  unfinished: boolean;
  damage?: { torn: boolean; continued: boolean };
}

function mayBeTorn(bytes: Buffer): boolean {
  // A power cut can leave the file longer, with zeros where the write should be.
  return bytes[0] === 0 || OPENING.subarray(0, bytes.length).equals(bytes.subarray(0, OPENING.length));
}

function isJson(bytes: Buffer): boolean {
  try {
    JSON.parse(bytes.toString('latin1'));
    return true;
  } catch {
    return false;
  }
}

function contentStart(bytes: Buffer, from: number, end: number): number {
  let start = from;
  while (start < end && bytes[start] !== OPENING[0]) {
    if (PADDING.has(bytes[start] as number)) start++;
    else if (BYTE_ORDER_MARK.equals(bytes.subarray(start, start + 3))) start += 3;
    else break;
  }
  return start;
}

/** Adds what lies in `[from, to)` of the chunk, which has no newline. */
function addLines(lines: Line[], { bytes, offset, unfinished }: Chunk, from: number, to: number): void {
  for (let next = from, split = false; next < to; ) {
    const start = contentStart(bytes, next, to);
    const found = split ? bytes.subarray(0, to).indexOf(OPENING, start + 1) : -1;
    const stop = found < 0 ? to : found;
    let end = stop;
    while (end > start && PADDING.has(bytes[end - 1] as number)) end--;
    const fields = decodeLine(bytes, start, end);
    // Damage that took a newline has joined the next line to this one, and that line may be sound.
    if (!fields && !split) {
      split = true;
      continue;
    }
    next = stop;
    if (end === start) continue;
    const content = bytes.subarray(start, end);
    const torn = !fields && unfinished && stop === bytes.length && mayBeTorn(content) && !isJson(content);
    lines.push({ fields, offset: offset + start, bytes: content, torn, continued: false });
  }
}

/** Where the line that starts at `start` ends, or another opens; and whether the file ends there. */
async function findEnd(text: Text, start: number): Promise<{ end: number; unfinished: boolean }> {
  for (let position = start; ; position += CHUNK_BYTES - OPENING.length) {
    const bytes = await text.read(position, CHUNK_BYTES);
    const newline = bytes.indexOf(NEWLINE);
    const opening = bytes.indexOf(OPENING, position === start ? contentStart(bytes, 0, bytes.length) + 1 : 0);
    const ends = [newline < 0 ? newline : newline + 1, opening].filter((index) => index >= 0);
    if (ends.length > 0) return { end: position + Math.min(...ends), unfinished: false };
    if (bytes.length < CHUNK_BYTES) return { end: position + bytes.length, unfinished: true };
  }
}

/** Every byte of the file, in memory that grows only with the length of a line that may be a record. */
export async function* readChunks(file: OpenFile, chunkBytes = CHUNK_BYTES): AsyncGenerator<Chunk> {
  const text = await openText(file);
  for (let offset = 0; ; ) {
    const bytes = await text.read(offset, chunkBytes);
    if (bytes.length < chunkBytes) {
      if (bytes.length > 0) yield { bytes, offset, unfinished: bytes.at(-1) !== NEWLINE };
      return;
    }
    const whole = bytes.lastIndexOf(NEWLINE) + 1 || bytes.lastIndexOf(RETURN) + 1;
    if (whole > 0) {
      yield { bytes: bytes.subarray(0, whole), offset, unfinished: false };
      offset += whole;
      continue;
    }
    const { end, unfinished } = await findEnd(text, offset);
    const opens = bytes.indexOf(OPENING) === contentStart(bytes, 0, bytes.length);
    if (opens && end - offset <= MAX_LINE_BYTES) {
      yield { bytes: await text.read(offset, end - offset), offset, unfinished };
    } else {
      const torn = unfinished && mayBeTorn(bytes) && end - offset <= MAX_LINE_BYTES;
      for (let at = offset; at < end; at += chunkBytes) {
        const piece = await text.read(at, Math.min(chunkBytes, end - at));
        yield { bytes: piece, offset: at, unfinished, damage: { torn, continued: at > offset } };
      }
    }
    offset = end;
  }
}

export function splitLines(chunk: Chunk): Line[] {
  const { bytes, offset, damage } = chunk;
  if (damage) return [{ fields: undefined, offset, bytes, ...damage }];
  const lines: Line[] = [];
  for (let start = 0; start < bytes.length; ) {
    const newline = bytes.indexOf(NEWLINE, start);
    const end = newline < 0 ? bytes.length : newline;
    addLines(lines, chunk, start, end);
    start = end + 1;
  }
  return lines;
}

/** The file's lines, a few milliseconds' worth at a time, as they were before any editor saved it. */
export async function* readLines(file: OpenFile): AsyncGenerator<Line[]> {
  let isEmpty = true;
  for await (const chunk of readChunks(file)) {
    const lines = splitLines(chunk);
    isEmpty &&= lines.length === 0;
    yield lines;
  }
  // Every file comes into being whole with its first line, so one without any has lost what it held.
  if (isEmpty) yield [{ fields: undefined, offset: 0, bytes: Buffer.alloc(0), torn: false, continued: false }];
}

/** Visits each line of a file, until `visit` returns false. A missing file has none. */
export async function visitLines(path: string, visit: (line: Line) => unknown): Promise<void> {
  await unlessMissing(
    withFile(path, 'r', async (fd) => {
      for await (const lines of readLines({ path, fd })) for (const line of lines) if (visit(line) === false) return;
    }),
  );
}

export async function readFirstLine(path: string): Promise<Line | undefined> {
  let first: Line | undefined;
  await visitLines(path, (line) => {
    first = line;
    return false;
  });
  return first;
}

const LINE_END = Buffer.of(NEWLINE);

/** The lines as the content of a file. */
export async function* joinLines(chunks: AsyncIterable<Line[]>): AsyncGenerator<Buffer> {
  let started = false;
  for await (const lines of chunks) {
    const pieces: Buffer[] = [];
    for (const { bytes, continued } of lines) {
      if (started && !continued) pieces.push(LINE_END);
      pieces.push(bytes);
      started = true;
    }
    yield Buffer.concat(pieces);
  }
  yield LINE_END;
}
