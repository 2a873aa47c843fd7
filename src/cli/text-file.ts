/** Decodes a file as editors and shells save it. Throws an error whose message begins "it is". */
export function decodeText(bytes: Buffer): string {
  const mark = bytes.length >= 2 ? bytes.readUInt16BE(0) : 0;
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  try {
    if (encoding === 'utf-8' && bytes.includes(0)) throw new RangeError('Text has no zero bytes');
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error('it is neither UTF-8, nor UTF-16 with a byte-order mark');
  }
}
