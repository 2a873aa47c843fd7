import { existsSync, linkSync, mkdirSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { MARK_PREFIX } from '../../src/fallback/replay/marks.js';
import { tokenOfCommand } from './workload.js';

/** Commands that a node ran as one step: a lone command, a transaction or a script. */
export interface Step {
  /** One for each command of the workload, so a transaction's comes twice. */
  tokens: string[];
  /** The high-water mark of the journal and slot, for a replayed batch or a write with `inDoubt: 'dedupe'`. */
  mark?: string;
  /** For a replayed batch: when it ran, in ms since the epoch. */
  replayedAt?: number;
}

/** What a node ran, as a master or a replica, between two full resynchronisations. */
export interface AppendOnlyFile {
  port: number;
  name: string;
  /** A full resynchronisation has since replaced the data that this file led to. */
  replaced: boolean;
  steps(): Iterable<Step>;
}

/** The time to live of a replay mark. Redis logs it as a deadline, which therefore dates the batch. */
const MARK_TTL = 30 * 24 * 3600 * 1000;
/** Longer arguments are the payloads of migrated keys. */
const LONGEST_ARGUMENT = 200;
const FIRST_COMMAND = '*2\r\n$6\r\nSELECT\r\n';

/** Stops at a command that was cut short. */
function* readCommands(data: Buffer): Generator<string[]> {
  // Redis 6 begins the file with a snapshot.
  let offset = data.toString('latin1', 0, 5) === 'REDIS' ? data.indexOf(FIRST_COMMAND) : 0;
  if (offset < 0) return;
  const readLength = (): number => {
    let length = 0;
    for (offset++; offset < data.length && data[offset] !== 13; offset++)
      length = length * 10 + data.readUInt8(offset) - 48;
    offset += 2;
    return length;
  };
  while (offset < data.length) {
    if (data[offset] !== 42) throw new Error(`An append-only file has no command at byte ${offset}.`);
    const command: string[] = [];
    for (let left = readLength(); left > 0 && offset <= data.length; left--) {
      const length = readLength();
      command.push(length > LONGEST_ARGUMENT ? '' : data.toString('latin1', offset, offset + length));
      offset += length + 2;
    }
    if (offset <= data.length) yield command;
  }
}

export function* readSteps(data: Buffer): Generator<Step> {
  let step: Step = { tokens: [] };
  let inTransaction = false;
  for (const [word = '', key = '', argument = '', , deadline] of readCommands(data)) {
    const name = word.toLowerCase();
    if (name === 'multi' || name === 'exec') inTransaction = name === 'multi';
    if (name.startsWith('set') && key.startsWith(MARK_PREFIX) && !/}:(~|scratch$)/.test(key)) {
      step.mark = key.replace(/:sent$/, '');
      if (step.mark === key) step.replayedAt = Number(deadline) - MARK_TTL;
    }
    const token = tokenOfCommand(name, key, argument);
    if (token) step.tokens.push(token);
    if (inTransaction) continue;
    if (step.mark || step.tokens.length > 0) yield step;
    step = { tokens: [] };
  }
}

/**
 * Has a node keep every file that it ever appends to, and gives their folder. A deposed master's file is evidence,
 * which its resynchronisation would otherwise delete. Redis 6 has one file that it replaces, so each gets a second name.
 */
export function keepAppendOnlyFiles(dir: string, signal: AbortSignal): string {
  const [single, folder] = [join(dir, 'appendonly.aof'), join(dir, 'appendonlydir')];
  if (!existsSync(single)) return folder;
  mkdirSync(folder);
  const inodes = new Set<number>();
  const link = (): void => {
    const { ino } = statSync(single);
    if (!inodes.has(ino)) linkSync(single, join(folder, `appendonly.aof.${inodes.add(ino).size}.incr.aof`));
  };
  link();
  const timer = setInterval(link, 50);
  signal.addEventListener('abort', () => clearInterval(timer));
  return folder;
}

export function listAppendOnlyFiles(port: number, folder: string): AppendOnlyFile[] {
  const numberOf = (name: string) => Number(/\.(\d+)\.incr\.aof$/.exec(name)?.[1]);
  const names = readdirSync(folder)
    .filter((name) => numberOf(name) > 0)
    .sort((one, other) => numberOf(one) - numberOf(other));
  return names.map((name) => ({
    port,
    name,
    replaced: name !== names.at(-1),
    steps: () => readSteps(readFileSync(join(folder, name))),
  }));
}
