// One key as go-redis-fallback keeps it: `<db>/ab/cd/ef/<md5 of the key>.json`.
import { hash } from 'node:crypto';
import { join } from 'node:path';

export interface FileEntry {
  key: string;
  /** What Redis is to hold. */
  value: string;
  /** In ms since the epoch. */
  writtenAt: number;
  deadline: number | undefined;
}

/** In the year 5138 as seconds, and in 1973 as ms. */
const MAX_TIMESTAMP = 1e11;

/** Where the key's file lies in its database's folder. */
export function pathOf(key: string): string {
  const md5 = hash('md5', key);
  return join(md5.slice(0, 2), md5.slice(2, 4), md5.slice(4, 6), `${md5}.json`);
}

function decode(bytes: Buffer): string {
  const mark = bytes.length >= 2 ? bytes.readUInt16BE(0) : 0;
  const encoding = mark === 0xfffe ? 'utf-16le' : mark === 0xfeff ? 'utf-16be' : 'utf-8';
  try {
    if (encoding === 'utf-8' && bytes.includes(0)) throw new RangeError('JSON has no zero bytes');
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error('it is neither UTF-8, nor UTF-16 with a byte-order mark');
  }
}

/** The strings, punctuation and literals of valid JSON, without the space between them. */
function* tokensOf(json: string): Generator<string> {
  const next = /"|[{}[\],:]|[^\s"{}[\],:]+/g;
  for (let match = next.exec(json); match; match = next.exec(json)) {
    if (match[0] === '"') {
      let end = next.lastIndex;
      while (json[end] !== '"') end += json[end] === '\\' ? 2 : 1;
      next.lastIndex = end + 1;
    }
    yield json.slice(match.index, next.lastIndex);
  }
}

/** The text of an object's `data`. Parsing and printing it would round 64-bit numbers and reorder numeric names. */
function dataTextOf(json: string): string {
  let depth = 0;
  let member: string[] = [];
  let data = '';
  for (const token of tokensOf(json)) {
    if (token === '}' || token === ']') depth--;
    if (depth > 1 || (depth === 1 && token !== ',')) {
      member.push(token);
    } else {
      if (member[0] && JSON.parse(member[0]) === 'data') data = member.slice(2).join('');
      member = [];
    }
    if (token === '{' || token === '[') depth++;
  }
  return data;
}

function parseObject(text: string): Record<string, unknown> {
  if (text.trim() === '') throw new Error('it is empty');
  let parsed: unknown;
  try {
    parsed = JSON.parse(text);
  } catch (error) {
    // The parser's own message may quote a value.
    const position = /at position (\d+)/.exec(String(error))?.[1];
    const line = position && text.slice(0, Number(position)).split('\n').length;
    throw new Error(`it is not valid JSON${line ? ` (line ${line})` : ''}`);
  }
  if (typeof parsed === 'object' && parsed !== null && !Array.isArray(parsed)) return parsed as Record<string, unknown>;
  throw new Error('it is not a JSON object');
}

/** Throws an error whose message completes "The file is broken: ...". */
export function readEntry(bytes: Buffer): FileEntry {
  const text = decode(bytes);
  const { key, data, timestamp, ttl = null } = parseObject(text);
  if (typeof key !== 'string') throw new Error('"key" is missing or is not a string');
  if (data === undefined) throw new Error('"data" is missing');
  if (typeof timestamp !== 'number' || timestamp < 0) throw new Error('"timestamp" is missing or is not a number');
  if (timestamp >= MAX_TIMESTAMP)
    throw new Error(`"timestamp" is ${timestamp}, which looks like ms and not Unix seconds`);
  if (ttl !== null && (typeof ttl !== 'number' || ttl >= MAX_TIMESTAMP))
    throw new Error('"ttl" is not a number of seconds');
  return {
    key,
    value: typeof data === 'string' ? data : dataTextOf(text),
    writtenAt: timestamp * 1000,
    deadline: ttl !== null && ttl > 0 ? (timestamp + ttl) * 1000 : undefined,
  };
}

/** Only a compact object or array is written as JSON, since nothing else is sure to come back as the same bytes. */
function goTypeOf(value: string): string {
  if (!/^[[{]/.test(value)) return 'string';
  try {
    JSON.parse(value);
  } catch {
    return 'string';
  }
  if ([...tokensOf(value)].join('') !== value) return 'string';
  return value.startsWith('{') ? 'map[string]interface {}' : '[]interface {}';
}

export function writeEntry({ key, value, writtenAt, deadline }: FileEntry): Buffer {
  const type = goTypeOf(value);
  const timestamp = Math.floor(writtenAt / 1000);
  // A TTL of 0 would mean none.
  const ttl = deadline === undefined ? '' : `,"ttl":${Math.max(Math.floor(deadline / 1000) - timestamp, 1)}`;
  const data = type === 'string' ? JSON.stringify(value) : value;
  return Buffer.from(`{"key":${JSON.stringify(key)},"data":${data},"type":"${type}","timestamp":${timestamp}${ttl}}`);
}
