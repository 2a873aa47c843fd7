import type { Bytes } from '../commands/bytes.js';
import type { Snapshot } from '../commands/operation.js';
import type { Keyed } from './commands/shared/access.js';
import { argument } from './commands/shared/arguments.js';
import { type Collection, Entry } from './entry.js';
import { parseScore } from './numbers/scores.js';
import { HashValue } from './values/hash.js';
import { ListValue } from './values/list.js';
import { SetValue } from './values/members.js';
import { SortedSetValue } from './values/sorted-set.js';

function certainItems(value: Keyed | ListValue): Bytes[] {
  if (value.type === 'list') return value.whole ? value.slice({ start: 0, end: value.count }) : [];
  const items: Bytes[] = [];
  for (const [member, item] of value.items) {
    if (!value.knows(member)) continue;
    items.push(member);
    if (item !== true) items.push(String(item));
  }
  return items;
}

/** What is certain of an entry. A value whose deadline is not certain gives nothing: it could outlive the key. */
export function toSnapshot(entry: Entry): Snapshot | undefined {
  const { key, value } = entry;
  if (value === null) return { key, type: 'none', items: [] };
  if (value === undefined || entry.estimated || !entry.deadlineKnown) return undefined;
  let snapshot: Snapshot;
  if (typeof value === 'string') {
    snapshot = { key, type: 'string', items: [value] };
  } else if (value.type === 'stream' || value.type === 'hyperloglog') {
    return undefined;
  } else {
    snapshot = { key, type: value.type, items: certainItems(value) };
    if (value.type !== 'list' && value.absent !== undefined) snapshot.absent = [...value.absent];
    if (value.type === 'hash' && value.deadlines?.size) snapshot.fieldDeadlines = [...value.deadlines];
    if (snapshot.items.length === 0 && !snapshot.absent?.length) return undefined;
  }
  if (entry.deadline !== Infinity) snapshot.deadline = entry.deadline;
  return snapshot;
}

function toValue({ type, items, absent, fieldDeadlines = [] }: Snapshot): Bytes | Collection {
  if (type === 'string') return argument(items, 0);
  if (type === 'list') {
    const list = new ListValue(true);
    for (const element of items) list.push('tail', element);
    return list;
  }
  const members = new (type === 'hash' ? HashValue : type === 'set' ? SetValue : SortedSetValue)(absent === undefined);
  for (let index = 0; index < items.length; index++) {
    const member = argument(items, index);
    if (members.type === 'set') members.put(member, true);
    else if (members.type === 'hash') members.put(member, argument(items, ++index));
    else members.put(member, parseScore(argument(items, ++index)));
  }
  for (const member of absent ?? []) members.remove(member);
  if (members.type === 'hash') for (const [field, deadline] of fieldDeadlines) members.setDeadline(field, deadline);
  return members;
}

export function fromSnapshot(snapshot: Snapshot): Entry {
  const entry = new Entry(snapshot.key);
  if (snapshot.type === 'none') entry.markAbsent();
  else entry.hold(toValue(snapshot), snapshot.deadline ?? Infinity);
  entry.dropIfEmpty();
  entry.settle();
  return entry;
}
