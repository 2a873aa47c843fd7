import { isUtf8 } from 'node:buffer';
import type { Command } from 'commander';
import { type Bytes, toBuffer, toBytes } from '../commands/bytes.js';
import { keysOf } from '../commands/operation.js';
import { HASH_SLOTS, slotOf } from '../commands/slot.js';
import { quote } from '../errors.js';
import type { JournalRecord } from '../journal/format/record.js';
import { pendingRecords } from '../journal/survey.js';
import { EXIT } from './exit.js';
import { addFolderOptions, type FolderOptions, survey } from './folder.js';
import { count, print, printJson, warn, wholeNumber } from './output.js';

interface InspectOptions extends FolderOptions {
  key?: string;
  slot?: number;
  deadLetters?: boolean;
  full?: boolean;
}

function toJson(bytes: Bytes): string | { base64: string } {
  const buffer = toBuffer(bytes);
  return isUtf8(buffer) ? buffer.toString() : { base64: buffer.toString('base64') };
}

/** A deadline may lie beyond the last date that JavaScript has. */
function formatTime(time: number): string {
  return new Date(time).toJSON() ?? `${time}`;
}

/** Prints the record's operations that the options choose, and returns how many. */
function show(record: JournalRecord, name: string | undefined, reason: string | undefined, options: InspectOptions) {
  const { origin, seq, at, operations } = record;
  const wantedKey = options.key === undefined ? undefined : toBytes(options.key);
  const length = options.full ? Number.POSITIVE_INFINITY : undefined;
  let shown = 0;
  for (const operation of operations) {
    const { key, args, deadline } = operation;
    // Not the record's slot, which is 0 for every key of a standalone server.
    const slot = slotOf(key);
    if (wantedKey !== undefined && !keysOf(operation).includes(wantedKey)) continue;
    if (options.slot !== undefined && slot !== options.slot) continue;
    shown++;
    if (options.json) {
      const write = { command: operation.name, key: toJson(key), args: args.map(toJson), deadline };
      printJson({ name, origin, seq, slot, at, ...write, reason });
      continue;
    }
    const words = [operation.name.toUpperCase(), ...[key, ...args].map((bytes) => quote(bytes, length))];
    const expiry = deadline === undefined ? '' : `  expires ${formatTime(deadline)}`;
    print(
      `${formatTime(at)}  ${origin}:${seq}  slot ${slot}  ${words.join(' ')}${expiry}${reason ? `  (${reason})` : ''}`,
    );
  }
  return shown;
}

async function inspect(options: InspectOptions): Promise<void> {
  const { journals, letters } = await survey(options);
  let shown = 0;
  if (options.deadLetters) {
    for (const { record, name, reason } of letters) shown += show(record, name, reason, options);
  } else {
    for (const { id, path, name, readable, format, corruptLines } of journals) {
      if (!readable) warn(`Journal ${id} is in format ${format}. Upgrade redis-cluster-fallback to read it.`);
      else for await (const record of pendingRecords(path)) shown += show(record, name, undefined, options);
      if (corruptLines > 0) warn(`Journal ${id} has ${count(corruptLines, 'corrupt line')}.`);
      if (!readable || corruptLines > 0) process.exitCode = EXIT.problem;
    }
  }
  if (!options.json) warn(`${count(shown, `${options.deadLetters ? 'discarded' : 'pending'} operation`)}.`);
}

export function addInspectCommand(program: Command): void {
  addFolderOptions(program.command('inspect').description('list the pending operations, with their values; only reads'))
    .option('--key <key>', 'only this key, with any keyPrefix')
    .option('--slot <number>', 'only this hash slot', wholeNumber(0, HASH_SLOTS - 1))
    .option('--dead-letters', 'list the discarded operations instead')
    .option('--full', 'do not shorten long keys and values')
    .action(inspect);
}
