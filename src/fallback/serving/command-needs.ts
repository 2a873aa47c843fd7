import type { Bytes } from '../../commands/bytes.js';
import type { Request } from '../../commands/request.js';

/** What a request must know of one key's value. It matters only where the value is too large to hold whole. */
export interface Need {
  /** The fields or members that it names. */
  members: Bytes[];
  /** Its outcome depends on them, and not only the count in its reply. */
  readsMembers: boolean;
  /** It is enough to know which of them are there. */
  ignoresText: boolean;
  /** `'certain'` where an estimate must not be taken for a key that exists. */
  existence: 'no' | 'likely' | 'certain';
  count: boolean;
  all: boolean;
  /** For a lone command on a list: the first and last index of the only elements that it needs. */
  range?: [first: number, last: number];
}

const names = (list: string): Set<string> => new Set(list.split(' '));

export const COUNTS = names('scard hlen zcard llen strlen');
/** Their reply is the length that they leave. */
export const GROWS = names('lpush rpush lpushx rpushx append setrange');
/** They can run on the two ends of a list. */
export const AT_ENDS = names('lpush rpush lpushx rpushx ltrim llen lindex lrange lpop rpop');
export const KEEPS_VALUE = names('expire pexpire expireat pexpireat persist');
/** Operations that change the members that they name, and nothing else. */
export const ON_MEMBERS = names('sadd srem hset hmset hdel hsetnx hincrby hincrbyfloat zadd zincrby zrem');
/** They need to know whether a field is there, but not its text. */
export const IGNORES_TEXT = names('hset hmset hdel hexists hsetnx');
const ASKS_EXISTENCE = names('exists touch type ttl pttl expiretime pexpiretime lpushx rpushx');
const BLIND = names(
  'del unlink set setex psetex mset lpush rpush ltrim lrem append setrange pfadd xadd xtrim ' +
    'zremrangebyscore zremrangebyrank zremrangebylex',
);
const BLIND_ON_MEMBERS = names('sadd srem hset hmset hdel zadd zrem');
const NAMES_ALL = names('sadd srem sismember smismember hget hmget hexists hstrlen hdel zrem zscore zmscore');
const FIELD_EXPIRY = /^h(p?(expire|expireat|expiretime|ttl)|persist)$/;
const ZADD_FLAG = /^(nx|xx|gt|lt|ch|incr)$/i;

/** The members that a command or an operation names, if it touches no others. `args` are those after the key. */
export function membersOf(name: string, args: Bytes[]): Bytes[] | undefined {
  if (NAMES_ALL.has(name)) return args;
  if (name === 'hset' || name === 'hmset') return args.filter((_, index) => index % 2 === 0);
  if (name === 'hsetnx' || name === 'hincrby' || name === 'hincrbyfloat') return args.slice(0, 1);
  if (name === 'zincrby') return args.slice(1, 2);
  if (FIELD_EXPIRY.test(name)) return args.slice(args.findIndex((arg) => /^fields$/i.test(arg)) + 2);
  if (name !== 'zadd') return undefined;
  const firstScore = args.findIndex((arg) => !ZADD_FLAG.test(arg));
  return args.filter((_, index) => index > firstScore && (index - firstScore) % 2 === 1);
}

function rangeOf({ spec: { name }, args: [, first, second] }: Request): Need['range'] {
  if (name === 'llen') return [1, 0];
  if (name === 'lindex') return [Number(first), Number(first)];
  if (name === 'lrange') return [Number(first), Number(second)];
  const count = Math.max(Number(first ?? 1), 1);
  if (name === 'lpop') return [0, count - 1];
  return name === 'rpop' ? [-count, -1] : undefined;
}

/** Without a request, the need of a listing of keys. */
export function needOf(request: Request | undefined, key: Bytes): Need {
  const need: Need = {
    members: [],
    readsMembers: false,
    ignoresText: request !== undefined && !request.parts && IGNORES_TEXT.has(request.spec.name),
    existence: request ? 'no' : 'likely',
    count: false,
    all: false,
    range: request && !request.parts ? rangeOf(request) : undefined,
  };
  for (const { spec, args, keys, scope } of request?.commands ?? []) {
    if (!keys.includes(key)) continue;
    const { name } = spec;
    const members = membersOf(name, args.slice(1));
    const conditional = KEEPS_VALUE.has(name) && args.length > 2;
    if (members) {
      need.members = need.members.concat(members);
      need.readsMembers ||= !BLIND_ON_MEMBERS.has(name) || (name === 'zadd' && ZADD_FLAG.test(args[1] ?? ''));
    } else if (COUNTS.has(name)) {
      need.count = need.readsMembers = true;
    } else if (conditional || ASKS_EXISTENCE.has(name)) {
      need.existence = scope.unknownKeys === 'reject' ? 'certain' : 'likely';
    } else if (!KEEPS_VALUE.has(name) && !(BLIND.has(name) && (name !== 'set' || args.length === 2))) {
      need.all = true;
    }
  }
  // A removal by range or by value leaves the count to whoever has all members.
  if (need.count && request?.parts?.some(({ spec }) => /^(zremrange|lrem$)/.test(spec.name))) need.all = true;
  return need;
}
