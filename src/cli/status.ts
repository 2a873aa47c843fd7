import type { Command } from 'commander';
import type { SlotRange } from '../commands/slot.js';
import type { Damage } from '../journal/damage.js';
import type { DeadLetter, JournalSummary } from '../journal/survey.js';
import { wallClock } from '../time/clock.js';
import { EXIT } from './exit.js';
import {
  addFolderOptions,
  chooseDamage,
  chooseJournals,
  chooseLetters,
  type FolderOptions,
  isChosen,
} from './folder.js';
import { count, formatAge, formatBytes, print, printJson } from './output.js';
import { listUnfinishedRetries } from './replay/retry.js';

/** An outage scatters writes over thousands of slots. In blocks of this many, they fit on 16 lines. */
const SLOTS_PER_BLOCK = 1024;
/** A reason may name its key, and then no two dead letters share one. */
const MAX_REASONS = 50;

interface Range {
  slots: SlotRange;
  writes: number;
  bytes: number;
  oldestAge: number;
}

function ageOf(at: number | undefined): number {
  return at === undefined ? 0 : Math.max(Math.round(wallClock() - at), 0);
}

function rangesOf({ slots }: JournalSummary): Range[] {
  const blocks = new Map<number, Range>();
  for (const { slot, writes, bytes, oldestAt } of slots) {
    const block = Math.floor(slot / SLOTS_PER_BLOCK);
    const range = blocks.get(block) ?? { slots: [slot, slot], writes: 0, bytes: 0, oldestAge: 0 };
    range.slots[1] = slot;
    range.writes += writes;
    range.bytes += bytes;
    range.oldestAge = Math.max(range.oldestAge, ageOf(oldestAt));
    blocks.set(block, range);
  }
  return [...blocks.values()];
}

function describeJournal(journal: JournalSummary) {
  const { id, path, name = null, target, owner = null, alive, format, readable, writes, bytes, corruptLines } = journal;
  const pending = { writes, bytes, oldestAge: ageOf(journal.oldestAt), ranges: rangesOf(journal) };
  return { id, path, name, target, owner, alive, format, readable, corruptLines, ...pending };
}

async function groupLetters(letters: AsyncIterable<DeadLetter>) {
  const groups = new Map<string, { name: string | null; reason: string; count: number; newestAge: number }>();
  for await (const { name = null, reason: given, discardedAt } of letters) {
    const reason = groups.size < MAX_REASONS || groups.has(JSON.stringify([name, given])) ? given : 'other reasons';
    const key = JSON.stringify([name, reason]);
    groups.set(key, { name, reason, count: (groups.get(key)?.count ?? 0) + 1, newestAge: ageOf(discardedAt) });
  }
  return [...groups.values()];
}

function findProblems(journals: JournalSummary[], damage: Damage[], letters: number, retries: number): string[] {
  const problems = journals.flatMap(({ id, alive, writes, readable, format, corruptLines }) => [
    !alive &&
      writes > 0 &&
      `Journal ${id} has ${count(writes, 'pending write')} and no owner. Start the app, or run replay.`,
    !readable && `Journal ${id} is in format ${format}. Upgrade redis-cluster-fallback to read it.`,
    corruptLines > 0 && `Journal ${id} has ${count(corruptLines, 'corrupt line')}, which cannot be replayed.`,
  ]);
  return [
    ...problems,
    ...damage.map(({ path, problem }) => `${path} ${problem}`),
    letters > 0 && `${count(letters, 'write')} did not reach Redis. See inspect --dead-letters.`,
    retries > 0 && 'A retry of dead letters was interrupted. Run replay to finish it.',
  ].filter((problem) => problem !== false);
}

function formatPending({ writes, bytes, oldestAge }: Omit<Range, 'slots'>): string {
  return `${count(writes, 'write')}, ${formatBytes(bytes)}, oldest ${formatAge(oldestAge)}`;
}

function printJournal(journal: ReturnType<typeof describeJournal>): void {
  const { id, name, target, owner, alive, readable, writes, ranges } = journal;
  const who = owner ? `pid ${owner.pid} on ${owner.host}, started ${formatAge(ageOf(owner.startedAt))} ago` : 'unknown';
  print(
    `Journal ${id}`,
    `  name     ${name ?? 'unknown'}`,
    `  target   ${target.join(', ') || 'unknown'}`,
    `  owner    ${alive ? 'alive' : 'dead'}: ${who}`,
    `  pending  ${!readable ? 'unknown' : writes === 0 ? 'nothing' : formatPending(journal)}`,
    ...ranges.map((range) => `    slots ${[...new Set(range.slots)].join('-').padEnd(12)} ${formatPending(range)}`),
    '',
  );
}

async function status(options: FolderOptions): Promise<void> {
  const found = await chooseJournals(options);
  const retries = (await listUnfinishedRetries(options.dir)).filter(({ name }) => isChosen(name, options.name));
  const journals = found.map(describeJournal);
  const deadLetters = await groupLetters(chooseLetters(options));
  const letterCount = deadLetters.reduce((total, group) => total + group.count, 0);
  const problems = findProblems(found, await chooseDamage(options), letterCount, retries.length);
  const pendingWrites = journals.reduce((total, { writes }) => total + writes, 0);
  process.exitCode = problems.length > 0 ? EXIT.problem : EXIT.fine;
  if (options.json) {
    printJson({ pendingWrites, journals, deadLetters, problems });
    return;
  }
  journals.forEach(printJournal);
  for (const { name, reason, count: letters, newestAge } of deadLetters) {
    print(`${count(letters, 'dead letter')} of ${name ?? 'unknown'}, newest ${formatAge(newestAge)} ago: ${reason}`);
  }
  const totals = [count(journals.length, 'journal'), count(pendingWrites, 'pending write')];
  print(`${totals.join(', ')}, ${count(letterCount, 'dead letter')}.`, ...problems);
}

export function addStatusCommand(program: Command): void {
  const command = program.command('status').description('show journals, their owners and what is pending; only reads');
  addFolderOptions(command).action(status);
}
