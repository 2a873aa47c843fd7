import type { Bytes } from '../../commands/bytes.js';
import { keysOf, type Operation } from '../../commands/operation.js';
import type { Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import type { JournalRecord } from '../../journal/format/record.js';
import type { Lifetimes } from '../backlog/lifetimes.js';
import { replayMark, sentMark } from './marks.js';
import { REPLAY } from './script.js';

/** A mark outlives any crash after which its journal may be replayed again, and yet does not stay for ever. */
const MARK_TTL = String(30 * 24 * 3600 * 1000);

type Step = [guard: number, check: 0 | string, command: string, key: Bytes, ...args: Bytes[]];

/** A step that did not simply apply. */
export interface Note {
  record: JournalRecord;
  operation: Operation;
  kind: 'won' | 'lost' | 'refused' | 'taken' | 'gone';
  /** Redis's error, for `refused`. */
  text: string;
  remote: Bytes | null;
}

/** A conflict that waits for the caller's function. */
export interface Question extends Pick<Note, 'record' | 'operation' | 'remote'> {
  id: string;
}

export interface BatchResult {
  /** The records that are done with, in order. */
  applied: JournalRecord[];
  notes: Note[];
  /** Why the rest were not. */
  refusal: string | undefined;
  question: Question | undefined;
}

/** An operation as Redis must get it now, with `left` ms until its key's deadline. */
function toStep({ name, key, args, from, was }: Operation, left: number, checked: boolean): Step {
  const expired = left <= 0;
  const ttl = Number.isFinite(left) ? Math.min(Math.ceil(left), Number.MAX_SAFE_INTEGER) : 0;
  const guard = expired ? -1 : ttl;
  const unchanged = checked && was !== undefined ? was || '-' : 0;

  if (name === 'pexpire' || name === 'persist') {
    if (expired) return [0, 0, 'pexpire', key, '-1', ...args];
    const check = from === undefined ? 0 : 'needs';
    return ttl > 0 && name === 'pexpire' ? [0, check, name, key, `${ttl}`, ...args] : [0, check, 'persist', key];
  }
  if (name === 'del') return [0, unchanged, name, key];
  if (name !== 'set') return [guard, name.endsWith('setnx') && !expired ? 'claim' : 0, name, key, ...args];

  const claims = args.includes('NX', 1);
  // A claim that has run out must leave the key's present holder alone.
  if (expired) return claims ? [-1, 0, 'exists', key] : [0, unchanged, 'del', key];
  const check = claims ? 'claim' : unchanged;
  if (args.includes('KEEPTTL', 1)) return [guard, check, name, key, ...args];
  return ttl > 0 ? [0, check, name, key, ...args, 'PX', `${ttl}`] : [0, check, name, key, ...args];
}

export function encodeBatch(
  batch: JournalRecord[],
  lifetimes: Lifetimes,
  time: number,
  policy: 'local' | 'remote' | 'ask',
  decided: Record<string, string>,
): Request {
  const { origin, slot } = batch[0] as JournalRecord;
  const keys: Bytes[] = [];
  const records = batch.map((record) => {
    const { operations } = record;
    // Conflicts are checked before a record runs, so only its first write to a key can have one.
    const written = operations.length > 1 ? new Set<Bytes>() : undefined;
    const encoded: (number | Step)[] = [record.seq, record.sent ?? 0];
    for (let index = 0; index < operations.length; index++) {
      const operation = operations[index] as Operation;
      encoded.push(toStep(operation, lifetimes.deadlineOf(record, index) - time, !written?.has(operation.key)));
      for (const key of keysOf(operation)) {
        if (key !== keys.at(-1)) keys.push(key);
        written?.add(key);
      }
    }
    return encoded;
  });
  const mark = replayMark(origin, slot);
  const sent = batch.some((record) => record.sent !== undefined) ? sentMark(origin, slot) : mark;
  // JSON leaves bytes above 127 as they are, and cjson reads them back as they are.
  const args = [JSON.stringify(records), MARK_TTL, policy, JSON.stringify(decided)];
  return Request.script(REPLAY, [mark, sent, ...keys], args, slot);
}

export function decodeResult(batch: JournalRecord[], reply: Reply): BatchResult {
  const [mark, stop, notes, values] = reply as [number, Bytes | Reply[] | null, Reply[][], (Bytes | null)[]];
  const applied = batch.filter(({ seq }) => seq <= mark);
  const locate = (records: JournalRecord[], seq: Reply | undefined, index: Reply | undefined) => {
    const record = records.find((candidate) => candidate.seq === seq);
    const operation = record?.operations[index as number];
    return record && operation && { record, operation };
  };
  const asked = Array.isArray(stop) ? locate(batch, stop[0], stop[1]) : undefined;
  return {
    applied,
    notes: notes.flatMap(([seq, index, kind, text], position) => {
      const place = locate(applied, seq, index);
      return place
        ? [{ ...place, kind: kind as Note['kind'], text: text as string, remote: values[position] ?? null }]
        : [];
    }),
    refusal: typeof stop === 'string' ? stop : undefined,
    question:
      asked && Array.isArray(stop)
        ? { ...asked, id: stop.slice(0, 3).join(':'), remote: stop[3] as Bytes | null }
        : undefined,
  };
}
