import { isDeepStrictEqual } from 'node:util';
import { BRIEF } from './scenario.js';

const isBrief = ({ args }) => args.includes(BRIEF);
/** In ms. How well a client may be expected to know Redis's clock. */
const CLOCK_ERROR = 15;

function somePair(history, holds) {
  return history.some((earlier, index) => history.slice(index + 1).some((later) => holds(earlier, later)));
}

/**
 * The ways in which the final data may differ from that of one Redis that got the same calls in the same order. Each
 * is a row of docs/guarantees.md, and says from a key's history whether it applies.
 */
export const RULES = {
  'Near tie': (history) =>
    somePair(
      history,
      (earlier, later) =>
        isBrief(earlier) &&
        later.to > earlier.from + BRIEF - CLOCK_ERROR &&
        later.from < earlier.to + BRIEF + CLOCK_ERROR,
    ),

  'Order of arrival': (history, got, wanted) =>
    history.some(({ command }) => command.endsWith('push')) &&
    !isDeepStrictEqual(got, wanted) &&
    somePair(history, (earlier, later) => earlier.arrived > later.arrived) &&
    isDeepStrictEqual([got?.value.toSorted(), got?.expires], [wanted?.value.toSorted(), wanted?.expires]),

  'No stamp': (history) => somePair(history, (earlier, later) => !later.sawOutage && earlier.arrived > later.arrived),
};
