import { toText } from '../../commands/bytes.js';
import { slotOf } from '../../commands/slot.js';
import { toError } from '../../errors.js';
import type { JournalRecord } from '../../journal/format/record.js';
import type { Backlog } from '../backlog/backlog.js';
import type { Conflict, Emit } from '../events.js';
import type { FallbackSettings } from '../settings.js';
import type { BatchResult, Note, Policy, Question } from './encoding.js';
import { withoutArguments } from './refusals.js';

const REASONS = {
  lost: 'Redis holds a newer value, and the conflict policy chose it',
  taken: 'Another client set the key first',
  gone: 'The key no longer exists in Redis',
  mistaken: 'A script wrote it on a guess about a key, and Redis holds something else',
};

/** The caller's conflict function gave no winner. That says nothing against the batch or the link. */
export class UndecidedConflict extends Error {}

function conflictOf({ record, operation, remote }: Question | Note): Conflict {
  const { name, key, args } = operation;
  return {
    key: toText(key),
    slot: slotOf(key),
    local: name === 'set' ? toText(args[0] ?? '') : null,
    remote: remote === null ? null : toText(remote),
    at: Math.floor(record.at),
  };
}

/** Decides conflicts, and sees to it that a write which does not reach Redis is kept on disk and reported. */
export class Conflicts {
  readonly counters = { conflicts: 0, discarded: 0, superseded: 0 };
  readonly policy: Policy;
  readonly #conflict: FallbackSettings['conflict'];
  readonly #backlog: Backlog;
  readonly #emit: Emit;

  constructor(conflict: FallbackSettings['conflict'], backlog: Backlog, emit: Emit) {
    this.policy = typeof conflict === 'function' ? 'ask' : conflict === 'local-wins' ? 'local' : 'remote';
    this.#conflict = conflict;
    this.#backlog = backlog;
    this.#emit = emit;
  }

  /** Throws if the caller's function does not give a winner. The write is then kept, and asked about again. */
  decide(question: Question): 'local' | 'remote' {
    let winner: unknown;
    try {
      winner = typeof this.#conflict === 'function' && this.#conflict(conflictOf(question));
    } catch (cause) {
      throw new UndecidedConflict(toError(cause).message, { cause });
    }
    if (winner === 'local-wins' || winner === 'remote-wins') return winner === 'local-wins' ? 'local' : 'remote';
    throw new UndecidedConflict('fallback.conflict must return "local-wins" or "remote-wins", and not a promise');
  }

  /** Resolves when the records may be dropped. */
  async settle(results: BatchResult[]): Promise<void> {
    const notes = results.flatMap((result) => result.notes);
    const failures = new Map<JournalRecord, Note[]>();
    for (const note of notes) {
      if (note.kind !== 'won' && !failures.get(note.record)?.push(note)) failures.set(note.record, [note]);
    }
    const letters = [...failures].map(([record, failed]) => {
      const first = failed[0] as Note;
      // Unless the whole record is void, its other steps have run, and a retry must not repeat them.
      const isVoid = first.kind === 'lost' || first.kind === 'rejected';
      const operations = isVoid ? record.operations : failed.map(({ operation }) => operation);
      const reason = REASONS[first.kind as keyof typeof REASONS] ?? withoutArguments(first.text);
      return { record: { ...record, operations }, reason };
    });
    const file = letters.length > 0 ? await this.#backlog.journal?.deadLetter(letters) : undefined;

    for (const { superseded } of results) this.counters.superseded += superseded;
    for (const note of notes) {
      if (note.kind !== 'won' && note.kind !== 'lost') continue;
      this.counters.conflicts++;
      this.#emit('conflict', { ...conflictOf(note), winner: note.kind === 'won' ? 'local-wins' : 'remote-wins' });
    }
    for (const { record, reason } of letters) {
      for (const { key, name } of record.operations) {
        this.counters.discarded++;
        this.#backlog.forget(key);
        this.#emit('discarded', { key: toText(key), slot: slotOf(key), command: name, reason, file: file as string });
      }
    }
  }
}
