import { isUtf8 } from 'node:buffer';
import { type Bytes, toBuffer } from '../../commands/bytes.js';
import type { Assumption, Operation, Snapshot } from '../../commands/operation.js';
import { asciiJson, type Body, type Fields, isFields } from './line.js';

/** One write or transaction. The journal stores and returns every field as given. */
export interface Draft {
  slot: number;
  /** When the write was made, in ms since the epoch. */
  at: number;
  operations: Operation[];
  bases?: Snapshot[];
  sent?: number;
  /** Redis may have run it already, and there is no receipt to tell. */
  inDoubt?: true;
  shift?: number;
}

export interface JournalRecord extends Draft {
  /** The id of the journal that first wrote the record. Adoption keeps it. */
  origin: string;
  /** Rises within an origin and is never reused, not even after a failed append. */
  seq: number;
}

/** A connection that may still hold commands, which whoever replays the journal has to end first. */
export interface Connection {
  node: string;
  id: string;
  address: string;
}

const NEEDS_CARE = /[^ !#-[\]-~]/;
const NOT_A_BYTE = /[\u0100-\uffff]/;
// In UTF-8: C0 but for tab, LF and CR; DEL; C1; and the marks that break lines or reorder text on a terminal.
const UNSAFE_TO_SHOW = /[^\t\n\r -~\x80-\xff]|\xc2[\x80-\x9f]|\xe2\x80[\xa8-\xae]|\xe2\x81[\xa6-\xa9]/;
const SNAPSHOT_TYPES = new Set<unknown>(['none', 'string', 'hash', 'list', 'set', 'zset']);

function encodeBytes(bytes: Bytes): string {
  if (!NEEDS_CARE.test(bytes)) return `"${bytes}"`;
  if (NOT_A_BYTE.test(bytes)) throw new TypeError('A key or value is not a byte string');
  const buffer = toBuffer(bytes);
  if (isUtf8(buffer) && !UNSAFE_TO_SHOW.test(bytes)) return JSON.stringify(bytes);
  return `{"base64":"${buffer.toString('base64')}"}`;
}

function encodeText(text: string): string {
  return NEEDS_CARE.test(text) ? asciiJson(text) : `"${text}"`;
}

function encodeList<Item>(items: Item[], encode: (item: Item) => string): string {
  if (items.length === 1) return `[${encode(items[0] as Item)}]`;
  // Until it is written, a long chain of joined strings would take ten times the heap that its text does.
  if (items.length > 8) return `[${items.map(encode).join(',')}]`;
  let list = '';
  for (const item of items) list = list === '' ? encode(item) : `${list},${encode(item)}`;
  return `[${list}]`;
}

function numberMember(name: string, value: number | undefined): string {
  if (value === undefined) return '';
  if (!Number.isFinite(value)) throw new RangeError(`"${name}" is not a finite number`);
  return `,"${name}":${value}`;
}

function encodeAssumption({ read, reply }: Assumption): string {
  return `{"read":${encodeList(read, encodeBytes)},"reply":${reply === null ? null : encodeBytes(reply)}}`;
}

function encodeOperation(operation: Operation): string {
  const { name, key, args, deadline, from, was, wasUntil, fieldDeadline, moved, assumes } = operation;
  let rest = numberMember('deadline', deadline) + numberMember('from', from);
  if (was !== undefined) rest += `,"was":${encodeText(was)}`;
  rest += numberMember('wasUntil', wasUntil) + numberMember('fieldDeadline', fieldDeadline);
  if (operation.empties) rest += ',"empties":true';
  if (operation.windowed) rest += ',"windowed":true';
  if (moved) rest += `,"moved":${encodeSnapshot(moved)}`;
  if (assumes) rest += `,"assumes":${encodeList(assumes, encodeAssumption)}`;
  return `{"name":${encodeText(name)},"key":${encodeBytes(key)},"args":${encodeList(args, encodeBytes)}${rest}}`;
}

function encodeFieldDeadline([field, deadline]: [Bytes, number]): string {
  return `{"field":${encodeBytes(field)}${numberMember('deadline', deadline)}}`;
}

function encodeSnapshot({ key, type, items, absent, deadline, fieldDeadlines, seenAt }: Snapshot): string {
  let rest = absent ? `,"absent":${encodeList(absent, encodeBytes)}` : '';
  rest += numberMember('deadline', deadline) + numberMember('seenAt', seenAt);
  if (fieldDeadlines) rest += `,"fieldDeadlines":${encodeList(fieldDeadlines, encodeFieldDeadline)}`;
  return `{"key":${encodeBytes(key)},"type":${encodeText(type)},"items":${encodeList(items, encodeBytes)}${rest}}`;
}

/** Throws on a draft that could not be read back. `head` holds the members that come before the record's own. */
export function encodeRecord(draft: Draft, origin: string, seq: number, head = '"type":"record"'): Body {
  if (!isCount(draft.slot)) throw new RangeError('"slot" is not a whole number');
  const numbers = numberMember('at', draft.at) + numberMember('sent', draft.sent) + numberMember('shift', draft.shift);
  const doubt = draft.inDoubt ? ',"inDoubt":true' : '';
  const operations = encodeList(draft.operations, encodeOperation);
  const bases = draft.bases ? `,"bases":${encodeList(draft.bases, encodeSnapshot)}` : '';
  return `${head},"origin":"${origin}","seq":${seq},"slot":${draft.slot}${numbers}${doubt},"operations":${operations}${bases}}`;
}

export function isCount(value: unknown): value is number {
  return typeof value === 'number' && Number.isSafeInteger(value) && value >= 0;
}

function malformed(): never {
  throw new TypeError('Malformed record');
}

function decodeNumber(value: unknown): number {
  return typeof value === 'number' ? value : malformed();
}

function decodeText(value: unknown): string {
  return typeof value === 'string' ? value : malformed();
}

function decodeBytes(value: unknown): Bytes {
  if (typeof value === 'string') return value;
  return isFields(value) ? Buffer.from(decodeText(value.base64), 'base64').toString('latin1') : malformed();
}

function decodeList<Item>(value: unknown, decode: (item: unknown) => Item): Item[] {
  return Array.isArray(value) ? value.map(decode) : malformed();
}

function decodeAssumption(value: unknown): Assumption {
  if (!isFields(value)) malformed();
  return { read: decodeList(value.read, decodeBytes), reply: value.reply === null ? null : decodeBytes(value.reply) };
}

function decodeFieldDeadline(value: unknown): [Bytes, number] {
  return isFields(value) ? [decodeBytes(value.field), decodeNumber(value.deadline)] : malformed();
}

function decodeOperation(value: unknown): Operation {
  if (!isFields(value)) malformed();
  const operation: Operation = {
    name: decodeText(value.name),
    key: decodeBytes(value.key),
    args: decodeList(value.args, decodeBytes),
  };
  if (value.deadline !== undefined) operation.deadline = decodeNumber(value.deadline);
  if (value.from !== undefined) operation.from = decodeNumber(value.from);
  if (value.was !== undefined) operation.was = decodeText(value.was);
  if (value.wasUntil !== undefined) operation.wasUntil = decodeNumber(value.wasUntil);
  if (value.fieldDeadline !== undefined) operation.fieldDeadline = decodeNumber(value.fieldDeadline);
  if (value.empties === true) operation.empties = true;
  if (value.windowed === true) operation.windowed = true;
  if (value.moved !== undefined) operation.moved = decodeSnapshot(value.moved);
  if (value.assumes !== undefined) operation.assumes = decodeList(value.assumes, decodeAssumption);
  return operation;
}

function isSnapshotType(value: unknown): value is Snapshot['type'] {
  return SNAPSHOT_TYPES.has(value);
}

function decodeSnapshot(value: unknown): Snapshot {
  if (!isFields(value) || !isSnapshotType(value.type)) malformed();
  const snapshot: Snapshot = {
    key: decodeBytes(value.key),
    type: value.type,
    items: decodeList(value.items, decodeBytes),
  };
  if (value.absent !== undefined) snapshot.absent = decodeList(value.absent, decodeBytes);
  if (value.deadline !== undefined) snapshot.deadline = decodeNumber(value.deadline);
  if (value.seenAt !== undefined) snapshot.seenAt = decodeNumber(value.seenAt);
  if (value.fieldDeadlines !== undefined)
    snapshot.fieldDeadlines = decodeList(value.fieldDeadlines, decodeFieldDeadline);
  return snapshot;
}

/** Undefined unless the line is of the given type and holds a well-formed record. */
export function decodeRecord(fields: Fields | undefined, type = 'record'): JournalRecord | undefined {
  if (fields?.type !== type || !isCount(fields.seq) || !isCount(fields.slot)) return undefined;
  try {
    const record: JournalRecord = {
      origin: decodeText(fields.origin),
      seq: fields.seq,
      slot: fields.slot,
      at: decodeNumber(fields.at),
      operations: decodeList(fields.operations, decodeOperation),
    };
    if (fields.bases !== undefined) record.bases = decodeList(fields.bases, decodeSnapshot);
    if (fields.sent !== undefined) record.sent = decodeNumber(fields.sent);
    if (fields.inDoubt === true) record.inDoubt = true;
    if (fields.shift !== undefined) record.shift = decodeNumber(fields.shift);
    return record;
  } catch {
    return undefined;
  }
}

/** The deadline after which the operation's value is of no use, if it has such a value. */
export function valueDeadline({ name, args, deadline }: Operation): number | undefined {
  return deadline !== undefined && name === 'set' && args[0] && !args.includes('NX', 1) ? deadline : undefined;
}

export function firstValueDeadline(draft: Draft): number | undefined {
  let first: number | undefined;
  for (const operation of draft.operations) {
    const deadline = valueDeadline(operation);
    if (deadline !== undefined && (first === undefined || deadline < first)) first = deadline;
  }
  return first;
}
