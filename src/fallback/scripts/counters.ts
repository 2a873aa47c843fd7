import type { Bytes } from '../../commands/bytes.js';
import type { Operation } from '../../commands/operation.js';
import type { Context } from '../../local/commands/table.js';
import { Entry } from '../../local/entry.js';
import { type Guesses, setsDeadline } from '../../local/scripts/guesses.js';

const INTEGER = /^(0|-?[1-9]\d{0,14})$/;
/** A script that can give a key a TTL, and leaves one alone, takes it for the end of a window. */
const OPENS_WINDOWS = /expire|setex|['"][ep]x(at)?['"]/i;

function isIncrement({ name }: Operation): boolean {
  return name === 'incrby' || name === 'decrby';
}

/** A stand-in for a key, on which a script can be tried. Copying a collection would cost too much. */
function standIn({ key, value, deadline }: Entry, zero: boolean): Entry {
  const entry = new Entry(key);
  if (typeof value !== 'object' || value === null) entry.hold(zero ? '0' : value, deadline);
  return entry;
}

/**
 * Limiters open a window with SET 1 or SET 0 NX, and go on with INCR. Replayed as it is, that SET would overwrite the
 * count of another process or be lost beside it, so it is journaled as the increment that it stands for.
 *
 * Not every integer is a count: a time or a number of tokens must not be added to another. The script itself tells,
 * when it is tried again with the key at zero: it is a count if it then comes to the same value by increments alone.
 */
function replaceOpenings(context: Context, first: number, guesses: Guesses, run: (trial: Context) => void): void {
  const { operations } = context;
  const made = operations.slice(first);
  const openings = made.filter(
    (operation) =>
      operation.name === 'set' &&
      INTEGER.test(operation.args[0] as Bytes) &&
      guesses.wasAbsent(operation.key) &&
      made.find(({ key }) => key === operation.key) === operation,
  );
  if (openings.length === 0) return;

  const standIns = new Map<Bytes, Entry>();
  const entry = (key: Bytes): Entry => {
    const found =
      standIns.get(key) ??
      standIn(
        context.entry(key),
        openings.some((opening) => opening.key === key),
      );
    standIns.set(key, found);
    return found;
  };
  const trial: Context = { ...context, strict: false, entry, operations: [] };
  run(trial);

  for (const opening of openings) {
    const { key, args, deadline } = opening;
    const changes = trial.operations.filter((operation) => operation.key === key && !setsDeadline(operation));
    if (changes.length === 0 || !changes.every(isIncrement) || entry(key).value !== context.entry(key).value) continue;
    const steps: Operation[] = [{ name: 'incrby', key, args: args.slice(0, 1) }];
    if (deadline !== undefined) steps.push({ name: 'pexpire', key, args: [], deadline });
    operations.splice(operations.indexOf(opening), 1, ...steps);
  }
}

/** Rewrites a script's operations, from `first` on, so that a counter that it began merges with one that Redis has. */
export function mergeCounters(context: Context, first: number, guesses: Guesses, run: (trial: Context) => void): void {
  replaceOpenings(context, first, guesses, run);
  const counting = new Map<Bytes, boolean>();
  for (const operation of context.operations.slice(first)) {
    const { name, key } = operation;
    if (!guesses.wasAbsent(key)) continue;
    if (name !== 'pexpire') counting.set(key, isIncrement(operation) && counting.get(key) !== false);
    // A window that someone else opened first ends when they said.
    else if (counting.get(key)) operation.assumes = [{ read: ['exists', key], reply: '0' }];
  }
}

/** Marks the increments, from `first` on, that must not outlive their key's deadline and be charged to a new window. */
export function markWindows({ operations }: Context, first: number, source: Bytes): void {
  if (!OPENS_WINDOWS.test(source)) return;
  const renewed = new Set<Bytes>();
  for (const operation of operations.slice(first).reverse()) {
    const { name, key, from } = operation;
    if (setsDeadline(operation) && from !== undefined) renewed.add(key);
    else if (/(in|de)crby/.test(name) && !renewed.has(key)) operation.windowed = true;
  }
}
