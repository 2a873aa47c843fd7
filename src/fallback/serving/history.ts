import type { JournalRecord } from '../../journal/format/record.js';
import type { KeyHistory } from '../backlog/backlog.js';

/** A key's records in the order in which they were made, a few at a time. */
export async function* inOrderOfTime(history: KeyHistory): AsyncGenerator<JournalRecord[]> {
  if (history.origins.length < 2 || (await isInOrder(history))) {
    yield* history.chunks();
    return;
  }
  // Processes that ran side by side have each left a run of records.
  const runs = history.origins.map((origin) => recordsOf(history, origin));
  const heads = await Promise.all(runs.map(async (run) => (await run.next()).value));
  for (;;) {
    const times = heads.map((head) => head?.at ?? Number.POSITIVE_INFINITY);
    const oldest = times.indexOf(Math.min(...times));
    const record = heads[oldest];
    if (!record) return;
    yield [record];
    heads[oldest] = (await runs[oldest]?.next())?.value;
  }
}

async function isInOrder(history: KeyHistory): Promise<boolean> {
  let last = 0;
  for await (const records of history.chunks()) {
    for (const { at } of records) {
      if (at < last) return false;
      last = at;
    }
  }
  return true;
}

async function* recordsOf(history: KeyHistory, origin: string): AsyncGenerator<JournalRecord, undefined> {
  for await (const records of history.chunks()) yield* records.filter((record) => record.origin === origin);
}
