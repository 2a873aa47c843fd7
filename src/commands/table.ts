import { exists, getKeyIndexes, hasFlag } from '@ioredis/commands';
import type { Bytes } from './bytes.js';

/** What the client knows about a command, whichever tier runs it. */
export interface CommandSpec {
  /** In lower case. */
  readonly name: string;
  /** As the caller spelt it. ioredis picks its reply transformers by this spelling. */
  readonly label: string;
  /** A small number that is the same for every spelling, or 0 for a command that ioredis does not know. */
  readonly id: number;
  /** False only when the command is known to change nothing. */
  readonly write: boolean;
  readonly servedByReplicas: boolean;
  /** The first argument is the only key, which spares most calls the general key search. */
  readonly singleKey: boolean;
  readonly mayBlock: boolean;
  /** The name as the protocol spells it, up to its line end. */
  readonly encoded: string;
  /** A cache for the encoder: how the command begins, by its number of arguments. */
  readonly heads: (string | undefined)[];
}

type Rule = true | ((args: Bytes[]) => boolean);

function hasWord(args: Bytes[], from: number, word: string): boolean {
  return args.some((arg, index) => index >= from && arg.length === word.length && arg.toLowerCase() === word);
}

function names(list: string): string[] {
  return list.split(' ');
}

function always(list: string): [string, Rule][] {
  return names(list).map((name) => [name, true]);
}

/** Commands that change nothing although Redis does not flag them as read-only. */
const HARMLESS = new Set(
  names('ping echo info time role command lastsave pubsub watch unwatch wait waitaof object memory xinfo'),
);
/** A cursor means something only to the node that gave it, so these stay on the master. */
const CURSORS = new Set(names('hscan sscan zscan'));

/** Writes that leave the same data when they run twice. */
const REPEATABLE = new Map<string, Rule>([
  ...always('setex psetex mset del unlink getex persist expire pexpire expireat pexpireat'),
  ...always('hset hmset hdel sadd srem zrem zremrangebyscore zremrangebylex script'),
  ...always('pfadd setrange hexpire hpexpire hexpireat hpexpireat hpersist'),
  ['set', (args) => !hasWord(args, 2, 'nx') && !hasWord(args, 2, 'get')],
  ['zadd', (args) => !hasWord(args.slice(0, 7), 1, 'incr')],
]);

/** Commands that promise one winner among processes. */
const EXCLUSIVE = new Map<string, Rule>([
  ...always('setnx msetnx hsetnx getdel lpop rpop spop zpopmin zpopmax'),
  ...always('renamenx lmove rpoplpush smove'),
  ['copy', (args) => !hasWord(args, 2, 'replace')],
  ['set', (args) => hasWord(args, 2, 'nx')],
]);

const specs = new Map<string, CommandSpec>();
const ids = new Map<string, number>();
/** `call` takes any name, so the cache of spellings needs a bound. */
const MAX_CACHED_SPECS = 4096;

function describe(label: string): CommandSpec {
  const name = label.toLowerCase();
  const known = exists(name) && !(name in Object.prototype);
  const flagged = (flag: string): boolean => known && hasFlag(name, flag);
  if (known && !ids.has(name)) ids.set(name, ids.size + 1);
  const sampleKeys = known && !flagged('movablekeys') ? getKeyIndexes(name, ['', '', '', '', '', '']) : [];
  const wireName = Buffer.from(label).toString('latin1');
  return {
    name,
    label,
    id: ids.get(name) ?? 0,
    write: !flagged('readonly') && !HARMLESS.has(name),
    servedByReplicas: flagged('readonly') && !CURSORS.has(name),
    singleKey: sampleKeys.length === 1 && sampleKeys[0] === 0,
    mayBlock: flagged('blocking') && !name.startsWith('wait'),
    encoded: `$${wireName.length}\r\n${wireName}`,
    heads: [],
  };
}

export function specOf(label: string): CommandSpec {
  let spec = specs.get(label);
  if (!spec) {
    spec = describe(label);
    if (specs.size < MAX_CACHED_SPECS) specs.set(label, spec);
  }
  return spec;
}

/** Positions of the arguments that `keyPrefix` applies to. */
export function prefixedIndexes(spec: CommandSpec, args: Bytes[]): number[] {
  if (spec.id === 0) return [];
  // A key count is an argument like any other: an absurd one must not make us count up to it.
  const counted = hasFlag(spec.name, 'movablekeys') || spec.name === 'msetex';
  const bounded = counted ? args.map((arg, i) => (i < 2 && Number(arg) > args.length ? `${args.length}` : arg)) : args;
  return getKeyIndexes(spec.name, bounded).filter((index) => index < args.length);
}

/** The keys that decide where a command runs. */
export function keysIn(spec: CommandSpec, args: Bytes[]): Bytes[] {
  if (args[1] === '1' && args.length > 2 && spec.name.startsWith('eval')) return [args[2] as Bytes];
  let indexes = prefixedIndexes(spec, args);
  // SORT's BY and GET patterns take the prefix, but they are not keys.
  if (spec.name === 'sort' || spec.name === 'sort_ro') {
    indexes = indexes.filter((index) => index === 0 || args[index - 1]?.toLowerCase() === 'store');
  }
  return indexes.map((index) => args[index] as Bytes);
}

function applies(rule: Rule | undefined, args: Bytes[]): boolean {
  return rule === true || (rule?.(args) ?? false);
}

export function isRepeatable(spec: CommandSpec, args: Bytes[]): boolean {
  return !spec.write || applies(REPEATABLE.get(spec.name), args);
}

export function isExclusive(spec: CommandSpec, args: Bytes[]): boolean {
  return applies(EXCLUSIVE.get(spec.name), args);
}

export function isBlocking(spec: CommandSpec, args: Bytes[]): boolean {
  if (!spec.mayBlock) return false;
  if (!spec.name.startsWith('xread')) return true;
  // A group or a consumer may have any name.
  const from = spec.name === 'xreadgroup' && args[0]?.toLowerCase() === 'group' ? 3 : 0;
  const streams = args.findIndex((arg, index) => index >= from && arg.toLowerCase() === 'streams');
  return hasWord(args.slice(0, streams), from, 'block');
}
