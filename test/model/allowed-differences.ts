import { isDeepStrictEqual } from 'node:util';
import { BRIEF } from './scenario.js';

const isBrief = ({ args }) => args.includes(BRIEF);
/** In ms. How well a client may be expected to know Redis's clock. */
const CLOCK_ERROR = 15;

const changesTtl = ({ command }) => command === 'pexpire' || command === 'persist';
const replaces = ({ command, args }) => command === 'del' || (command === 'set' && !args.includes('KEEPTTL'));
const isStamped = ({ cut, sawOutage }) => cut || sawOutage;

/** The calls that still matter: nothing before a SET or DEL that left a stamp may excuse a difference. */
function sinceReplaced(history) {
  return history.slice(
    Math.max(
      history.findLastIndex((call) => replaces(call) && isStamped(call)),
      0,
    ),
  );
}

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

  'Known absent': (history) =>
    sinceReplaced(history).some((call) => changesTtl(call) && call.knownTtl === -2 && call.ttl !== -2),

  'Unknown deadline': (history) =>
    somePair(
      sinceReplaced(history),
      (earlier, later) =>
        !isStamped(earlier) &&
        isBrief(earlier) &&
        later.cut &&
        !replaces(later) &&
        later.ttl > 0 &&
        !(later.knownTtl > 0),
    ),

  'Stale deadline': (history) =>
    sinceReplaced(history).some(
      (call) => !replaces(call) && call.knownTtl > 0 && Math.abs(call.knownTtl - call.ttl) > BRIEF / 4,
    ) ||
    // Compaction frees a value by the deadline that its client believed in, even one that had found no key.
    somePair(
      sinceReplaced(history),
      (earlier, later) =>
        isBrief(earlier) &&
        earlier.cut &&
        earlier.ttl === -2 &&
        earlier.app === later.app &&
        later.args.includes('KEEPTTL'),
    ),

  'Late renewal': (history) =>
    somePair(
      sinceReplaced(history),
      (earlier, later) =>
        isBrief(earlier) &&
        changesTtl(later) &&
        later.from > earlier.from + BRIEF &&
        earlier.arrived > earlier.from + BRIEF,
    ),

  'Renewal too late to arrive': (history) =>
    somePair(
      sinceReplaced(history),
      (earlier, later) =>
        isBrief(earlier) && changesTtl(later) && later.ttl > 0 && later.arrived > earlier.from + BRIEF,
    ),

  'Emptied key': (history, got, wanted) =>
    isDeepStrictEqual(got?.value, wanted?.value) &&
    history.some(changesTtl) &&
    somePair(
      sinceReplaced(history),
      (earlier, later) =>
        earlier.arrived > later.arrived && [earlier, later].some(({ command }) => /^(hdel|.rem)$/.test(command)),
    ),
};
