import { replyError } from '../../commands/reply.js';
import { HyperLogLogValue } from '../values/write-only.js';
import { find, stringOf } from './shared/access.js';
import type { Definitions } from './shared/definition.js';
import { doubtDeadline, type Effect, perform, performInChunks, redoing, sum } from './shared/effects.js';

const HEADER_BYTES = 16;
/** Beyond this many, an element that is added twice counts as new both times. */
const MAX_KEPT_ELEMENTS = 10_000;

/** Counts the changes that Redis would make, had it no other elements. */
const add: Effect<number> = (entry, elements) => {
  const text = stringOf(entry);
  if (text !== null && !entry.estimated && !(text.startsWith('HYLL') && text.length >= HEADER_BYTES)) {
    throw replyError('WRONGTYPE Key is not a valid HyperLogLog string value.');
  }
  let changes = entry.visible ? 0 : 1;
  doubtDeadline(entry);
  const counter = entry.value instanceof HyperLogLogValue ? entry.value : new HyperLogLogValue();
  entry.value = counter;
  entry.estimated = false;
  for (const element of elements) {
    if (counter.elements.items.has(element)) continue;
    if (counter.elements.count < MAX_KEPT_ELEMENTS) counter.elements.put(element, true);
    changes++;
  }
  return changes;
};

export const hyperLogLogCommands: Definitions = {
  pfadd: {
    arity: -2,
    behaviour: 'Blind. Replies 1 unless each element was already added in this outage. The string is then unknown.',
    replay: 'PFADD',
    run(args, context) {
      const entry = find(context, args);
      const changes =
        args.length === 1
          ? perform(context, entry, 'pfadd', [], add)
          : sum(performInChunks(context, entry, 'pfadd', args.slice(1), add));
      return Math.min(changes, 1);
    },
    redo: redoing(add),
  },
};
