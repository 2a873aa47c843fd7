import type { Bytes } from '../../../commands/bytes.js';
import { MAX_OPERATION_ARGS } from '../../../commands/operation.js';
import { replyError } from '../../../commands/reply.js';
import { type StreamId, StreamValue } from '../../values/write-only.js';
import { collectionOf, find, readExists } from '../shared/access.js';
import { arityError, MAX_UNSIGNED } from '../shared/arguments.js';
import type { Definitions, Learn } from '../shared/definition.js';
import { needsRedis } from '../shared/dialect.js';
import { doubtDeadline, type Effect, perform, redoing } from '../shared/effects.js';
import { learnAbsent, learnWhole } from '../shared/learn.js';
import { isBefore, parseId, parseStreamOptions, type StreamOptions, type WantedId } from './arguments.js';

/** The default of `stream-node-max-entries`. With `~`, Redis removes only whole nodes, and a hundred at most. */
const NODE_ENTRIES = 100;
/** They serve only XTRIM's reply, so a long log should not fill memory with them. */
const MAX_KEPT_IDS = 10_000;
const LAST_ID: StreamId = { time: MAX_UNSIGNED, sequence: MAX_UNSIGNED };

function nextId(last: StreamId, wanted: WantedId, now: bigint): StreamId {
  if (!isBefore(last, LAST_ID)) {
    throw replyError('ERR The stream has exhausted the last possible ID, unable to add more items');
  }
  const soonest = last.sequence === MAX_UNSIGNED ? last.time + 1n : last.time;
  const time = wanted.time ?? (now > soonest ? now : soonest);
  const id = { time, sequence: wanted.sequence ?? (time === last.time ? last.sequence + 1n : 0n) };
  if (isBefore(last, id) && id.sequence <= MAX_UNSIGNED) return id;
  throw replyError('ERR The ID specified in XADD is equal or smaller than the target stream top item');
}

function trim({ ids }: StreamValue, { maxLength = Infinity, minId, approximate, limit }: StreamOptions): number {
  const most = approximate ? (limit ?? 100 * NODE_ENTRIES) || Infinity : Infinity;
  let removed = 0;
  while (ids.count > 0) {
    const count = approximate ? Math.min(NODE_ENTRIES, ids.count) : 1;
    const goes = minId === undefined ? ids.count - count >= maxLength : isBefore(parseId(ids.at(count - 1)), minId);
    if (!goes || removed + count > most) break;
    ids.keep({ start: count, end: ids.count });
    removed += count;
  }
  return removed;
}

function adding(now: number): Effect<string> {
  return (entry, args) => {
    const options = parseStreamOptions('xadd', args);
    const stream = collectionOf(entry, StreamValue) ?? new StreamValue();
    stream.lastId = nextId(stream.lastId, options.id, BigInt(Math.floor(now)));
    const id = `${stream.lastId.time}-${stream.lastId.sequence}`;
    stream.ids.push('tail', id);
    if (stream.ids.count > MAX_KEPT_IDS) stream.ids.pop('head');
    trim(stream, options);
    doubtDeadline(entry);
    entry.value = stream;
    return id;
  };
}

const trimming: Effect<number> = (entry, args) => {
  const stream = collectionOf(entry, StreamValue);
  return stream === undefined ? 0 : trim(stream, parseStreamOptions('xtrim', args));
};

export function streamEndingAt(id: Bytes): StreamValue {
  const stream = new StreamValue();
  stream.lastId = parseId(id);
  return stream;
}

/** That the stream exists, and its last id, decide what NOMKSTREAM and an explicit id do in an outage. */
const learnLastId: Learn = (entry, _args, reply, sentAt) => {
  if (typeof reply !== 'string') return learnAbsent(entry, sentAt);
  learnWhole(entry, streamEndingAt(reply), entry.type === 'stream' ? entry.deadline : Number.NaN, sentAt);
};

export const streamCommands: Definitions = {
  xadd: {
    arity: -5,
    behaviour: 'Blind. An id from `*` is provisional. With NOMKSTREAM it needs to know whether the key exists.',
    replay: 'XADD with the same arguments, so Redis gives the real id',
    run(args, context) {
      const rest = args.slice(1);
      const { id, end, onlyIfPresent } = parseStreamOptions('xadd', rest, context.server);
      if (end === rest.length || (rest.length - end) % 2 === 1) throw arityError('xadd');
      if (id.time === 0n && id.sequence === 0n)
        throw replyError('ERR The ID specified in XADD must be greater than 0-0');
      if (rest.length > MAX_OPERATION_ARGS) throw needsRedis(`XADD with more than ${MAX_OPERATION_ARGS} arguments`);
      const entry = find(context, args);
      if (onlyIfPresent && !readExists(context, entry)) return null;
      return perform(context, entry, 'xadd', rest, adding(context.now));
    },
    redo: (entry, operation, entryOf, at) => redoing(adding(at))(entry, operation, entryOf, at),
    learn: learnLastId,
  },
  xtrim: {
    arity: -4,
    behaviour: 'Blind. The reply counts only the last 10,000 entries that were added in this outage.',
    replay: 'XTRIM',
    run(args, context) {
      parseStreamOptions('xtrim', args.slice(1), context.server);
      return perform(context, find(context, args), 'xtrim', args.slice(1), trimming);
    },
    redo: redoing(trimming),
    learn(entry) {
      if (!(entry.value instanceof StreamValue) || entry.value.ids.count > 0) entry.reset();
    },
  },
};
