// One key as go-redis-fallback keeps it: `<db>/ab/cd/ef/<md5 of the key>.json`.
import { hash } from 'node:crypto';
import { join } from 'node:path';
import { decodeText } from '../text-file.js';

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

/** Where the strings, punctuation and literals of valid JSON begin and end. */
function* tokensOf(json: string): Generator<[start: number, end: number]> {
  const next = /"|[{}[\],:]|[^\s"{}[\],:]+/g;
  for (let match = next.exec(json); match; match = next.exec(json)) {
    if (match[0] === '"') {
      let end = next.lastIndex;
      while (json[end] !== '"') end += json[end] === '\\' ? 2 : 1;
      next.lastIndex = end + 1;
    }
    yield [match.index, next.lastIndex];
  }
}

/** Valid JSON without the space between its tokens. */
function compact(json: string): string {
  let done = '';
  let [from, to] = [0, 0];
  for (const [start, end] of tokensOf(json)) {
    if (start > to) [done, from] = [done + json.slice(from, to), start];
    to = end;
  }
  return done + json.slice(from, to);
}

/** The text of an object's `data`. Parsing and printing it would round 64-bit numbers and reorder numeric names. */
function dataTextOf(json: string): string {
  let depth = 0;
  let [memberStart, colon] = [0, 0];
  let data = '';
  for (const [start, end] of tokensOf(json)) {
    const token = json[start];
    if (token === '}' || token === ']') depth--;
    if (depth === 1 && token === ':') colon = start;
    if (depth === 0 || (depth === 1 && token === ',')) {
      if (colon > 0 && JSON.parse(json.slice(memberStart, colon)) === 'data') data = json.slice(colon + 1, start);
      memberStart = end;
    }
    if (token === '{' || token === '[') depth++;
  }
  return compact(data);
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
  const text = decodeText(bytes);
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
  if (compact(value) !== value) return 'string';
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
