import { SortedSetValue } from '../../values/sorted-set.js';
import { collectionOf, find, withoutPart } from '../shared/access.js';
import { argument } from '../shared/arguments.js';
import type { Definition, Run } from '../shared/definition.js';
import { type Effect, perform, redoing, toShrink } from '../shared/effects.js';
import { repeating } from '../shared/learn.js';
import { type Measure, parseRange } from './ranges.js';

function removing(by: Measure): Effect<void> {
  return (entry, args) => {
    const select = parseRange(by, argument(args, 0), argument(args, 1));
    // Only a score tells by itself whether a member goes. Otherwise that depends on members that may be unknown.
    const positional = by !== 'score' && collectionOf(entry, SortedSetValue)?.whole === false;
    if (positional && entry.ifEvicted !== undefined) {
      entry.value = entry.ifEvicted.value;
      entry.ifEvicted = undefined;
    }
    const set = toShrink(entry, SortedSetValue);
    if (positional) set.doubt();
    for (const { member } of set.slice(select(set))) {
      // A member with an estimated score may lie outside the range in Redis.
      if (set.knows(member)) set.remove(member);
      else set.drop(member);
    }
  };
}

/** ZREMRANGEBYSCORE, ZREMRANGEBYRANK or ZREMRANGEBYLEX. */
export function removingRange(by: Measure): Definition {
  const name = `zremrangeby${by}`;
  const step = removing(by);
  const run: Run = (args, context) => {
    const entry = find(context, args);
    const count = (): number => withoutPart(entry, SortedSetValue)?.count ?? 0;
    const before = count();
    perform(context, entry, name, args.slice(1), step);
    return before - count();
  };
  return {
    arity: 4,
    behaviour: by === 'score' ? 'Blind.' : 'Blind. What it leaves of a part is an estimate.',
    replay: name.toUpperCase(),
    run,
    redo: redoing(step),
    learn: repeating(run),
  };
}
