import type { Bytes } from '../commands/bytes.js';

const NO_MATCH = -1;

/** Redis on x86-64 compares the ends of a range as signed bytes. */
function signedByte(bytes: Bytes, index: number): number {
  return (bytes.charCodeAt(index) << 24) >> 24;
}

/** A class that is never closed runs to the end of the pattern. */
function matchClass(pattern: Bytes, start: number, byte: number): number {
  const negated = pattern[start] === '^';
  let found = false;
  let at = negated ? start + 1 : start;
  for (; at < pattern.length && pattern[at] !== ']'; at++) {
    if (pattern[at] === '\\' && at + 1 < pattern.length) {
      at++;
      found ||= signedByte(pattern, at) === byte;
    } else if (pattern[at + 1] === '-' && at + 2 < pattern.length) {
      const first = signedByte(pattern, at);
      const last = signedByte(pattern, at + 2);
      found ||= byte >= Math.min(first, last) && byte <= Math.max(first, last);
      at += 2;
    } else {
      found ||= signedByte(pattern, at) === byte;
    }
  }
  return found === negated ? NO_MATCH : Math.min(at + 1, pattern.length);
}

/** Matches one byte against the token at `at`, and returns where the next token starts. */
function matchToken(pattern: Bytes, at: number, byte: number): number {
  if (at >= pattern.length) return NO_MATCH;
  if (pattern[at] === '?') return at + 1;
  if (pattern[at] === '[') return matchClass(pattern, at + 1, byte);
  const literal = pattern[at] === '\\' && at + 1 < pattern.length ? at + 1 : at;
  return signedByte(pattern, literal) === byte ? literal + 1 : NO_MATCH;
}

/** Matches as KEYS and SCAN do, in time proportional to the two lengths multiplied. */
export function matchesGlob(pattern: Bytes, key: Bytes): boolean {
  if (key === '') return pattern === '' || pattern === '*';
  let at = 0;
  let index = 0;
  // Every other token takes exactly one byte, so only the latest star ever needs to take more.
  let afterStar = NO_MATCH;
  let starEnd = 0;
  while (index < key.length) {
    if (pattern[at] === '*') {
      afterStar = ++at;
      starEnd = index;
      continue;
    }
    at = matchToken(pattern, at, signedByte(key, index++));
    if (at !== NO_MATCH) continue;
    if (afterStar === NO_MATCH) return false;
    at = afterStar;
    index = ++starEnd;
  }
  while (pattern[at] === '*') at++;
  return at === pattern.length;
}
