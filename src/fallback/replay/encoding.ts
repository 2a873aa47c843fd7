import type { Bytes } from '../../commands/bytes.js';
import type { Operation } from '../../commands/operation.js';
import type { Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import type { Script } from '../../commands/script.js';
import type { JournalRecord } from '../../journal/format/record.js';
import { replayMark, scratchKey, sentMark, stampPrefix } from './marks.js';
import { REPLAY, REPLAY_SETS } from './script.js';
import { type Command, keyOf, microsFrom, type Step, type StepContext, toSteps } from './steps.js';

/** No server's `proto-max-bulk-len` is lower. */
const PIECE_BYTES = 1024 * 1024;
/** A longer argument travels beside the JSON, which can make it six times larger. */
const SMALL_BYTES = 256;

/** A record as the scripts get it. `at` is in µs from the moment of encoding. */
export interface ScriptRecord {
  seq?: number;
  at: number;
  steps: Step[];
  /** The number under which Redis may have a receipt for it. */
  sent?: number;
  /** Redis will never take it, for this reason, so only the mark is to move. */
  rejected?: string;
  /** For a direct write: its stamp goes ahead of it. */
  ahead?: true;
  /** Or else: its reply shows that it created its key, or did so if this command counts one member. */
  creates?: boolean | 'hlen' | 'zcard';
  /** Its reply, if that is a number. */
  reply?: number;
}

interface Header {
  /** The journal whose writes these are. */
  writer: string;
  /** The moment of encoding, in µs on Redis's clock. Without it the script takes the present. */
  now: number | undefined;
  mark?: Bytes;
  receipts?: Bytes;
  policy?: Policy;
  /** The winners that the caller's function has chosen so far, by a question's `id`. */
  decided?: Record<string, string>;
}

export type Policy = 'local' | 'remote' | 'ask';

/** A step that did not simply apply. `lost` and `rejected` stand for the whole of its record. */
export interface Note {
  record: JournalRecord;
  operation: Operation;
  kind: 'won' | 'lost' | 'refused' | 'rejected' | 'taken' | 'gone' | 'mistaken';
  /** Redis's error, for `refused` and `rejected`. */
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
  /** How many of them a newer write made pointless. */
  superseded: number;
  /** Why the rest were not. */
  refusal: string | undefined;
  question: Question | undefined;
  /** Why stamps could not be kept. */
  stampFailure: string | undefined;
}

interface ScriptResult extends Pick<BatchResult, 'superseded' | 'refusal' | 'stampFailure'> {
  mark: number;
  notes?: [seq: number, index: number, kind: Note['kind'], text: string][];
  question?: { id: string; seq: number; index: number };
}

/**
 * ARGV holds the header, the records as JSON in pieces, and then each long value, which the JSON names by its place.
 * JSON leaves bytes above 127 as they are, and cjson reads them back as they are.
 *
 * The scratch key never exists, so declaring it makes Redis refuse the call while the slot migrates. The script can
 * then use stamps that it has not declared, and no key can move away between two of its steps.
 */
export function encodeCall(
  script: Script,
  slot: number,
  keys: Bytes[],
  header: Header,
  records: ScriptRecord[],
): Request {
  const values: Bytes[] = [];
  const takeValues = (command: Command): void => {
    for (let index = 2; index < command.length; index++) {
      const arg = command[index] as Bytes;
      if (arg.length > SMALL_BYTES) (command as unknown[])[index] = values.push(arg);
    }
  };
  for (const { steps } of records) {
    for (const { run, rebuild } of steps) {
      takeValues(run);
      rebuild?.forEach(takeValues);
    }
  }
  const json = JSON.stringify(records);
  const pieces: Bytes[] = [];
  for (let start = 0; start < json.length; start += PIECE_BYTES) pieces.push(json.slice(start, start + PIECE_BYTES));
  const scratch = scratchKey(slot);
  const first = JSON.stringify(Object.assign(header, { scratch, stamps: stampPrefix(slot), pieces: pieces.length }));
  return Request.script(script, [...keys, scratch], [first].concat(pieces, values), slot);
}

export interface BatchOptions extends Omit<StepContext, 'localWins'> {
  /** How far Redis's clock is ahead of ours, in ms. */
  offset: number;
  policy: Policy;
  decided: Record<string, string>;
  /** Leaves the records' keys out of KEYS, so that one which the user may not touch is refused alone. */
  undeclared?: boolean;
  /** Why Redis will never take the batch. */
  rejected?: string;
}

function contextOf({ now, lifetimes, lostData, policy }: BatchOptions): StepContext {
  return { now, lifetimes, lostData, localWins: policy === 'local' };
}

export function encodeBatch(batch: JournalRecord[], options: BatchOptions): Request {
  const { origin, slot } = batch[0] as JournalRecord;
  const { now, policy, decided, rejected } = options;
  const context = contextOf(options);
  const keys: Bytes[] = [];
  const records = batch.map((record): ScriptRecord => {
    const steps = rejected === undefined ? toSteps(record, context) : [];
    for (const step of options.undeclared ? [] : steps) {
      if (step.moves) keys.push(step.run[1]);
      if (keyOf(step) !== keys.at(-1)) keys.push(keyOf(step));
    }
    return { seq: record.seq, at: microsFrom(now, record.at), steps, sent: record.sent, rejected };
  });
  const mark = replayMark(origin, slot);
  const receipts = batch.some(({ sent }) => sent !== undefined) ? sentMark(origin, slot) : undefined;
  // A proxy routes a script by its first key, so ours come last.
  keys.push(mark);
  if (receipts) keys.push(receipts);
  const header = { writer: origin, now: microsFrom(-options.offset, now), mark, receipts, policy, decided };
  return encodeCall(REPLAY, slot, keys, header, records);
}

/** For `REPLAY_SETS`, if each record is one plain SET. The header has a list for each field, and the values follow it. */
export function encodeSets(batch: JournalRecord[], options: BatchOptions): Request | undefined {
  const { origin, slot } = batch[0] as JournalRecord;
  const { now } = options;
  const context = contextOf(options);
  const header = {
    writer: origin,
    now: microsFrom(-options.offset, now),
    mark: replayMark(origin, slot),
    stamps: stampPrefix(slot),
    seqs: [] as number[],
    at: [] as number[],
    ends: [] as (number | false)[],
    was: [] as (string | false)[],
    wasUntil: [] as (number | false)[],
  };
  const [keys, values]: [Bytes[], Bytes[]] = [[], []];
  for (const record of batch) {
    if (record.sent !== undefined || record.operations[0]?.name !== 'set') return undefined;
    const steps = toSteps(record, context);
    const step = steps[0];
    if (steps.length !== 1 || !step?.plain || step.assumes || step.inDoubt) return undefined;
    header.seqs.push(record.seq);
    header.at.push(microsFrom(now, record.at));
    header.ends.push(step.ends ?? false);
    header.was.push(step.was ?? false);
    header.wasUntil.push(step.wasUntil ?? false);
    keys.push(step.run[1]);
    values.push(step.run[2] as Bytes);
  }
  return Request.script(
    REPLAY_SETS,
    [...keys, header.mark, scratchKey(slot)],
    [JSON.stringify(header), ...values],
    slot,
  );
}

/** The result of a batch of which every record simply applied. */
export function allApplied(applied: JournalRecord[]): BatchResult {
  return { applied, notes: [], superseded: 0, refusal: undefined, question: undefined, stampFailure: undefined };
}

/** Beside its JSON, the reply has what Redis held in each note's conflict, and then in the question's. */
export function decodeResult(batch: JournalRecord[], reply: Reply): BatchResult {
  const [json, values] = reply as [string, (Bytes | null)[]];
  const { mark, notes = [], question, superseded, refusal, stampFailure } = JSON.parse(json) as ScriptResult;
  const locate = (seq: number, index: number, position: number) => {
    const record = batch.find((candidate) => candidate.seq === seq);
    const operation = record?.operations[index];
    return record && operation && { record, operation, remote: values[position] ?? null };
  };
  const asked = question && locate(question.seq, question.index, notes.length);
  return {
    applied: batch.filter(({ seq }) => seq <= mark),
    notes: notes.flatMap(([seq, index, kind, text], position) => {
      const place = seq <= mark && locate(seq, index, position);
      return place ? [{ ...place, kind, text }] : [];
    }),
    superseded,
    // Within a script, Redis 6 puts words of its own before the code.
    refusal: refusal?.replace(/^(@user_script: \d+: )?-?/, ''),
    question: asked && { ...asked, id: question.id },
    stampFailure,
  };
}
