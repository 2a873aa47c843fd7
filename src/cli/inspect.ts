import type { Command } from 'commander';
import { toBytes } from '../commands/bytes.js';
import { HASH_SLOTS } from '../commands/slot.js';
import type { JournalRecord } from '../journal/format/record.js';
import { pendingRecords } from '../journal/survey.js';
import { EXIT } from './exit.js';
import { addFolderOptions, chooseJournals, chooseLetters, type FolderOptions } from './folder.js';
import { matches, showOperation } from './operations.js';
import { count, warn, wholeNumber } from './output.js';

interface InspectOptions extends FolderOptions {
  key?: string;
  slot?: number;
  deadLetters?: boolean;
  full?: boolean;
}

/** Prints the record's operations that the options choose, and returns how many. */
function show(record: JournalRecord, name: string | undefined, reason: string | undefined, options: InspectOptions) {
  const keys = options.key === undefined ? undefined : [toBytes(options.key)];
  const chosen = record.operations.filter((operation) => matches(operation, keys, options.slot));
  for (const operation of chosen) showOperation(record, operation, { ...options, name, reason });
  return chosen.length;
}

async function inspect(options: InspectOptions): Promise<void> {
  const journals = await chooseJournals(options);
  let shown = 0;
  if (options.deadLetters) {
    for await (const { record, name, reason } of chooseLetters(options)) shown += show(record, name, reason, options);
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
