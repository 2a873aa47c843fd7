import { FallbackError } from '../../errors.js';
import { readAt, statFile } from '../disk.js';

/** The index keeps offsets in 32 bits. No client writes a file of even a tenth of this. */
const MAX_FILE_BYTES = 2 ** 32 - 1;
/** A file that an editor saved as UTF-16 is converted in one piece. */
const MAX_UTF16_BYTES = 64 * 1024 * 1024;

export interface OpenFile {
  path: string;
  fd: number;
}

/** A file's content in UTF-8. */
export interface Text {
  /** The whole of it, if the file holds it in another encoding. */
  converted: Buffer | undefined;
  /** Gives fewer bytes than asked for only at the end. */
  read(position: number, length: number): Promise<Buffer>;
}

/** Every file starts with a brace, if not with a byte-order mark. */
const UTF16_STARTS = new Map([
  ['fffe', 'little'],
  ['7b00', 'little'],
  ['feff', 'big'],
  ['007b', 'big'],
]);

/** Throws JOURNAL_IO at once for a file past the limits. */
export async function openText({ path, fd }: OpenFile): Promise<Text> {
  const size = Number((await statFile(fd)).size);
  const start = await readAt(fd, 0, 4);
  // Damage to the first bytes of a file in UTF-8 can look like one code unit, but hardly like two.
  const byteOrder = start.includes(0, 2) ? UTF16_STARTS.get(start.toString('hex', 0, 2)) : undefined;
  const limit = byteOrder ? MAX_UTF16_BYTES : MAX_FILE_BYTES;
  if (size > limit) {
    const advice = byteOrder ? 'It is in UTF-16: convert it to UTF-8.' : 'No client wrote it so: move it away.';
    throw new FallbackError('JOURNAL_IO', `${path} has ${size} bytes, and at most ${limit} are read. ${advice}`);
  }
  if (!byteOrder) return { converted: undefined, read: (position, length) => readAt(fd, position, length) };
  const units = await readAt(fd, 0, size - (size % 2));
  const converted = Buffer.from((byteOrder === 'big' ? units.swap16() : units).toString('utf16le'));
  return { converted, read: async (position, length) => converted.subarray(position, position + length) };
}
