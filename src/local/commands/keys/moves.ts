// Redis itself moves the value at replay, so what other processes wrote to it meanwhile moves too.
import type { Bytes } from '../../../commands/bytes.js';
import type { Operation } from '../../../commands/operation.js';
import { replyError } from '../../../commands/reply.js';
import { Entry } from '../../entry.js';
import { fromSnapshot, toSnapshot } from '../../snapshot.js';
import { copyOf } from '../../values/copy.js';
import { find, readExists } from '../shared/access.js';
import { argument, keyword, noSuchKeyError, parseInteger, syntaxError } from '../shared/arguments.js';
import type { Context, Definition, Definitions, Redo } from '../shared/definition.js';
import { needsRedis } from '../shared/dialect.js';
import { performExpiry } from '../shared/expiry.js';

function replaces({ name, args }: Operation): boolean {
  return name === 'rename' || args[1] === 'REPLACE';
}

/** Whether Redis is sure to do it, if it holds what is known here. */
function isCertain(operation: Operation, source: Entry, destination: Entry): boolean {
  return source.exists === true && (replaces(operation) || destination.exists === false);
}

function takeOver(destination: Entry, source: Entry, doubted: boolean): void {
  const { value, ifEvicted } = source;
  destination.hold(typeof value === 'object' && value !== null ? copyOf(value, doubted) : value, source.deadline);
  destination.estimated = source.estimated || (doubted && typeof value === 'string');
  destination.deadlineEstimated = source.deadlineEstimated || doubted;
  destination.deadlinePending = source.deadlinePending;
  if (ifEvicted === undefined) return;
  destination.ifEvicted = new Entry(destination.key);
  takeOver(destination.ifEvicted, ifEvicted, doubted);
}

/** The step of `rename`, `renamenx` and `copy`. When one key is read back alone, `moved` stands for the other. */
function move(source: Entry, destination: Entry, operation: Operation): void {
  if (source.value === null || (destination.visible && !replaces(operation))) return;
  const { name, moved } = operation;
  const certain = moved !== undefined || isCertain(operation, source, destination);
  if (source.visible) takeOver(destination, source, !certain);
  else takeOver(destination, moved === undefined ? new Entry(source.key) : fromSnapshot(moved), false);
  if (name === 'copy') return;
  if (certain || name === 'rename') source.markAbsent();
  else source.reset();
}

const redo: Redo = (source, operation, entryOf) => move(source, entryOf(argument(operation.args, 0)), operation);

function performMove(context: Context, name: string, source: Entry, destination: Entry, flags: Bytes[] = []): void {
  const operation: Operation = { name, key: source.key, args: [destination.key, ...flags] };
  const certain = isCertain(operation, source, destination);
  // A value lives or dies at replay by its key's last deadline, so a pending one is taken off and put on the new key.
  const { deadline } = source;
  const handsOver = certain && source.deadlinePending && source.deadlineKnown && deadline !== Infinity;
  if (handsOver) performExpiry(context, source, Infinity);
  const snapshot = certain ? toSnapshot(source) : undefined;
  if (snapshot !== undefined) operation.moved = { ...snapshot, key: destination.key };
  move(source, destination, operation);
  context.operations.push(operation);
  if (!handsOver) return;
  if (name === 'copy') performExpiry(context, source, deadline);
  performExpiry(context, destination, deadline);
}

function renaming(name: 'rename' | 'renamenx', behaviour: string): Definition {
  const always = name === 'rename';
  return {
    arity: 3,
    behaviour,
    replay: name.toUpperCase(),
    run(args, context) {
      const [source, destination] = [find(context, args), find(context, args, 1)];
      if (!readExists(context, source)) throw noSuchKeyError();
      if (!always && readExists(context, destination)) return 0;
      if (source !== destination) performMove(context, name, source, destination);
      return always ? 'OK' : 1;
    },
    redo,
  };
}

function parseCopyFlags(args: Bytes[]): Bytes[] {
  let flags: Bytes[] = [];
  for (let index = 2; index < args.length; index++) {
    const word = keyword(argument(args, index));
    if (word === 'REPLACE') flags = [word];
    else if (word !== 'DB' || index + 1 === args.length) throw syntaxError();
    else throw needsRedis(`COPY to database ${parseInteger(argument(args, index + 1))}`);
  }
  return flags;
}

export const keyMoveCommands: Definitions = {
  rename: renaming('rename', 'Needs to know whether the source exists.'),
  renamenx: renaming('renamenx', 'Exclusive. Needs to know whether each key exists.'),
  copy: {
    arity: -3,
    since: 'redis62',
    behaviour:
      'Needs to know whether the source exists. Without REPLACE it is exclusive, and needs that of both keys. With DB it needs Redis.',
    replay: 'COPY',
    run(args, context) {
      const flags = parseCopyFlags(args);
      if (args[0] === args[1]) throw replyError('ERR source and destination objects are the same');
      const [source, destination] = [find(context, args), find(context, args, 1)];
      if (!readExists(context, source) || (flags.length === 0 && readExists(context, destination))) return 0;
      performMove(context, 'copy', source, destination, flags);
      return 1;
    },
    redo,
  },
};
