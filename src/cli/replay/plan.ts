import { toBytes } from '../../commands/bytes.js';
import type { Damage } from '../../journal/damage.js';
import type { DeadLetter, JournalSummary } from '../../journal/survey.js';
import { type Home, homeOf } from '../folder.js';
import { matches } from '../operations.js';
import type { Target } from '../target/target.js';

/** What one name has to replay. A client adopts all the dead journals of its name, so they stand or fall together. */
export interface Job {
  /** As it is on disk, with the database of a standalone server. */
  name: string;
  home: Home;
  hasJournals: boolean;
  writes: number;
  letters: DeadLetter[];
  /** The startup addresses of those of its journals that were written for something other than the target. */
  strangers: string[] | undefined;
}

export interface Choice {
  retryDeadLetters?: boolean;
  key?: string;
}

function normalize(address: string): string {
  return address.toLowerCase().replace(/(?<=^|@)(localhost|::1):(?=\d+$)/, '127.0.0.1:');
}

export async function chooseRetries(letters: AsyncIterable<DeadLetter>, choice: Choice): Promise<DeadLetter[]> {
  if (!choice.retryDeadLetters) return [];
  const keys = choice.key === undefined ? undefined : [toBytes(choice.key)];
  const chosen: DeadLetter[] = [];
  for await (const letter of letters) {
    if (letter.record.operations.some((operation) => matches(operation, keys, undefined))) chosen.push(letter);
  }
  return chosen;
}

/** `addresses` are the target's own: those that the user gave, and those that its nodes announce. */
export function planJobs(
  journals: JournalSummary[],
  retried: DeadLetter[],
  damage: Damage[],
  addresses: string[],
): Job[] {
  const known = new Set(addresses.map(normalize));
  // Adoption also finishes a discard that was interrupted, which may have left nothing pending.
  const isDamaged = ({ path }: JournalSummary): boolean => damage.some((each) => each.path.startsWith(path));
  const orphans = journals.filter((journal) => !journal.alive && (journal.writes > 0 || isDamaged(journal)));
  const names = new Set([...orphans, ...retried].flatMap(({ name }) => name ?? []));

  return [...names].map((name) => {
    const itsJournals = orphans.filter((journal) => journal.name === name);
    const itsLetters = retried.filter((letter) => letter.name === name);
    const slots = [
      ...itsJournals.flatMap((journal) => journal.slots.map(({ slot }) => slot)),
      ...itsLetters.map(({ record }) => record.slot),
    ];
    // Version 0.1 recorded a default address for a Unix socket or Sentinel, which the client never used.
    const isUsed = (address: string): boolean => address !== 'localhost:6379' || !/^(\/|sentinel:)/.test(name);
    const strangers = [...itsJournals, ...itsLetters].filter(
      ({ target }) => !target.some((address) => isUsed(address) && known.has(normalize(address))),
    );
    return {
      name,
      home: homeOf(name, slots),
      hasJournals: itsJournals.length > 0,
      writes: itsJournals.reduce((total, { writes }) => total + writes, 0),
      letters: itsLetters,
      strangers: strangers.length > 0 ? [...new Set(strangers.flatMap(({ target }) => target))] : undefined,
    };
  });
}

/** Why the job must not go to this target. */
export function findRefusal({ home, strangers }: Job, target: Target, allowOther: boolean): string | undefined {
  if (home.kind !== target.kind) {
    const [was, is] = home.kind === 'cluster' ? ['cluster', 'standalone server'] : ['standalone server', 'cluster'];
    return `It was written for a ${was}, and --nodes is a ${is}. One kind cannot be replayed to the other.`;
  }
  if (target.db !== undefined && target.db !== home.db) {
    return `It belongs to database ${home.db}, not ${target.db}. Leave the database out, and each goes to its own.`;
  }
  if (!strangers || allowOther) return undefined;
  const addresses = strangers.join(', ') || 'an unknown address';
  return `It was written for ${addresses}, which --nodes does not lead to. Add --allow-other-target to replay it here.`;
}
