import { HashValue } from './hash.js';
import { ListValue } from './list.js';
import { type Members, SetValue } from './members.js';
import { SortedSetValue } from './sorted-set.js';
import { HyperLogLogValue, StreamValue } from './write-only.js';

export type Collection = HashValue | ListValue | SetValue | SortedSetValue | StreamValue | HyperLogLogValue;

function copyMembers<Item, Value extends Members<Item>>(from: Value, to: Value, doubted: boolean): Value {
  for (const [member, item] of from.items) to.put(member, item, doubted || !from.knows(member));
  for (const member of (!doubted && from.absent) || []) to.remove(member);
  return to;
}

function copyElements(from: ListValue, to: ListValue): ListValue {
  for (let index = 0; index < from.count; index++) to.push('tail', from.at(index));
  return to;
}

/** A value that shares nothing with the original. `doubted` makes all of it an estimate. */
export function copyOf(value: Collection, doubted: boolean): Collection {
  const whole = value.whole && !doubted;
  switch (value.type) {
    case 'list':
      return copyElements(value, new ListValue(whole));
    case 'set':
      return copyMembers(value, new SetValue(whole), doubted);
    case 'zset':
      return copyMembers(value, new SortedSetValue(whole), doubted);
    case 'hash': {
      const hash = copyMembers(value, new HashValue(whole), doubted);
      for (const [field, deadline] of value.deadlines ?? [])
        hash.setDeadline(field, deadline, !doubted && value.endsAt(field));
      hash.nearlyWhole = value.nearlyWhole;
      return hash;
    }
    case 'stream': {
      const stream = new StreamValue();
      copyElements(value.ids, stream.ids);
      stream.lastId = value.lastId;
      return stream;
    }
    case 'hyperloglog': {
      const counter = new HyperLogLogValue();
      copyMembers(value.elements, counter.elements, false);
      return counter;
    }
  }
}
