import { InvalidArgumentError } from 'commander';
import type { SlotRange } from '../commands/slot.js';
import { asciiJson } from '../journal/format/line.js';

const MAX_SHOWN_RANGES = 6;

/** Escapes whatever could move the cursor, break the line or reorder text on a terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu, (character) => {
    const code = (character.codePointAt(0) as number).toString(16);
    return code.length <= 2 ? `\\x${code.padStart(2, '0')}` : `\\u{${code}}`;
  });
}

/** Each argument is one line of standard output. Names, paths and replies are all data, so every line is escaped. */
export function print(...lines: string[]): void {
  for (const line of lines) process.stdout.write(`${printable(line)}\n`);
}

/** One line of standard error. */
export function warn(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

/** One line of JSON, in ASCII. */
export function printJson(value: unknown): void {
  process.stdout.write(`${asciiJson(value)}\n`);
}

export function count(amount: number, noun: string, plural = `${noun}s`): string {
  return `${amount.toLocaleString('en-US')} ${amount === 1 ? noun : plural}`;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 3);
  return power === 0 ? `${bytes} B` : `${(bytes / 1024 ** power).toFixed(1)} ${' KMG'[power]}iB`;
}

export function formatAge(milliseconds: number): string {
  const seconds = Math.max(Math.round(milliseconds / 1000), 0);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

export function formatRanges(ranges: SlotRange[]): string {
  const shown = ranges.slice(0, MAX_SHOWN_RANGES).map(([first, last]) => (first === last ? first : `${first}-${last}`));
  const more = ranges.length - shown.length;
  return `${shown.join(', ')}${more > 0 ? ` and ${count(more, 'more range')}` : ''}`;
}

/** A commander parser for a whole number within bounds. */
export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number from ${min} to ${max}.`);
  };
}

/** A commander parser for an option that may be repeated. */
export function append(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
