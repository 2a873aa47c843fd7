import { type Command, InvalidArgumentError } from 'commander';
import { toBytes } from '../commands/bytes.js';
import { HASH_SLOTS } from '../commands/slot.js';
import { discardPending } from '../journal/discard.js';
import type { JournalRecord } from '../journal/format/record.js';
import { type JournalSummary, pendingRecords } from '../journal/survey.js';
import { CommandError, EXIT } from './exit.js';
import { addFolderOptions, chooseJournals, type FolderOptions, requireOwnFolder } from './folder.js';
import { matches, showOperation } from './operations.js';
import { append, count, print, printJson, warn, wholeNumber } from './output.js';

interface DiscardOptions extends FolderOptions {
  key?: string[];
  slot?: number;
  write?: string[];
  all?: boolean;
  reason: string;
  dryRun?: boolean;
}

type Chooser = (record: JournalRecord) => boolean;

function appendWrite(id: string, earlier?: string[]): string[] {
  if (/^[a-z0-9]+:\d+$/.test(id)) return append(id, earlier);
  throw new InvalidArgumentError('It must be an id as inspect prints it, such as k3v9x0qzpa:502.');
}

/** A write must meet every option that is given. A transaction goes whole. */
function chooserOf({ key, slot, write, all }: DiscardOptions): Chooser {
  if (Boolean(all) === ((key ?? slot ?? write) !== undefined)) {
    throw new CommandError(EXIT.usage, 'Choose the writes with --key, --slot or --write, or else give --all.');
  }
  const keys = key?.map((each) => toBytes(each));
  return ({ origin, seq, operations }) =>
    (write?.includes(`${origin}:${seq}`) ?? true) && operations.some((operation) => matches(operation, keys, slot));
}

/** A dry run also prints those that would go. */
async function countChosen(
  { path, name, alive }: JournalSummary,
  isChosen: Chooser,
  options: DiscardOptions,
): Promise<number> {
  let chosen = 0;
  for await (const record of pendingRecords(path)) {
    if (!isChosen(record)) continue;
    chosen++;
    if (options.dryRun && !options.json && !alive)
      for (const each of record.operations) showOperation(record, each, { name });
  }
  return chosen;
}

async function discard(options: DiscardOptions): Promise<void> {
  const { reason, dryRun = false } = options;
  const isChosen = chooserOf(options);
  await requireOwnFolder(options);
  const problems: string[] = [];
  const onProblem = ({ message }: Error): void => warn(message);
  let discarded = 0;
  for (const journal of await chooseJournals(options)) {
    const { id, path, alive, readable, format } = journal;
    if (!readable) problems.push(`Journal ${id} is in format ${format}. Upgrade redis-cluster-fallback to read it.`);
    const chosen = readable ? await countChosen(journal, isChosen, options) : 0;
    if (chosen === 0) continue;
    if (alive)
      problems.push(`Journal ${id} has ${count(chosen, 'such write')}, and its process is running. Stop it first.`);
    else discarded += dryRun ? chosen : (await discardPending(path, { isChosen, reason, onProblem })).count;
  }
  if (discarded + problems.length === 0) problems.push('No pending write matches. See them with inspect.');
  process.exitCode = problems.length > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) printJson({ dryRun, discarded, problems });
  else
    print(`${dryRun ? 'Would move' : 'Moved'} ${count(discarded, 'pending write')} to the dead letters.`, ...problems);
}

export function addDiscardCommand(program: Command): void {
  addFolderOptions(program.command('discard').description('move pending writes of dead processes to the dead letters'))
    .option('--key <key>', 'the writes to this key, with any keyPrefix; may be repeated', append)
    .option('--slot <number>', 'the writes to this hash slot', wholeNumber(0, HASH_SLOTS - 1))
    .option('--write <id>', 'the write with this id, as inspect prints it; may be repeated', appendWrite)
    .option('--all', 'every pending write')
    .option('--reason <text>', 'what the dead letters will say', 'discarded by an operator')
    .option('--dry-run', 'list what would be moved, with its values, and change nothing')
    .action(discard);
}
