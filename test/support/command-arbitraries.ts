import fc from 'fast-check';

export type Argument = string | Buffer;
/** The name in lower case, then the arguments. */
export type Command = [string, ...Argument[]];
export type Family = 'string' | 'hash' | 'list' | 'set' | 'zset';

export interface SequenceOptions {
  /** At most 99. */
  maxLength?: number;
  /** Gives each key to one data type only, so that no command meets WRONGTYPE. Needs five keys or more. */
  oneTypePerKey?: boolean;
  /** False leaves out the commands that take several keys, and gives DEL and EXISTS one key. */
  multiKey?: boolean;
}

/** Replies whose order Redis does not promise. */
export const UNORDERED = new Set([
  'hgetall',
  'hkeys',
  'hvals',
  'smembers',
  'sinter',
  'sunion',
  'sdiff',
  'spop',
  'srandmember',
  'hrandfield',
  'zrandmember',
]);
/** Replies that depend on the time, with the number of their units in a second. */
export const TIME_DEPENDENT = new Map([
  ['ttl', 1],
  ['pttl', 1000],
  ['expiretime', 1],
  ['pexpiretime', 1000],
  ['httl', 1],
  ['hpttl', 1000],
  ['hexpiretime', 1],
  ['hpexpiretime', 1000],
]);
export const FAMILIES: Family[] = ['string', 'hash', 'list', 'set', 'zset'];

const YEAR_2096 = 4_000_000_000;
const binary = (text: string) => Buffer.from(text, 'latin1');

/** A time to come. It gets its value from its command's position, so that no two deadlines of a sequence tie. */
interface Time {
  thousands: number;
  form: string;
}
type Piece = Argument | Time | Piece[];
type Part = fc.Arbitrary<Piece>;

const one = (...pieces: Piece[]): Part => fc.constantFrom(...pieces);
const mostly = (usual: Part, rare: Part, odds = 7): Part =>
  fc.oneof({ arbitrary: usual, weight: odds }, { arbitrary: rare, weight: 1 });
const maybe = (part: Part): Part => fc.oneof(fc.constant([]), part);
const several = (part: Part, maxLength = 4): Part => fc.array(part, { minLength: 1, maxLength });
const row = (...parts: (Part | string)[]): Part =>
  fc.tuple(...parts.map((part) => (typeof part === 'string' ? fc.constant(part) : part)));

const junk = one('', ' 1', '1 ', '+1', '01', '-0', '1.5', 'abc', 'nan', '1e', '9223372036854775808', binary('1\0'));
const edges = one('9223372036854775807', '-9223372036854775808', '9223372036854775806', '9007199254740993');
const small = fc.integer({ min: -5, max: 5 }).map(String);
const integer = mostly(mostly(small, edges, 3), junk);
const index = mostly(mostly(small, edges, 12), junk, 12);
const oddFloats = one('inf', '-inf', '+Infinity', '1e400', '1e-400', '1e5000', '0x1.8p1', '.5', '5.', '1E3', '1e17');
const float = mostly(
  fc.oneof(small, one('0.1', '0.2', '-1.5', '3.0e3', '1e-7'), fc.double({ noNaN: true }).map(String), oddFloats, edges),
  junk,
);
const score = mostly(small, float, 2);
const member = mostly(
  one('a', 'b', 'c', 'd'),
  one('', '__proto__', 'constructor', 'é', '7', 'NX', binary('\xff\0\r\n')),
  3,
);
const value = fc.oneof(
  member,
  integer,
  float,
  fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes)),
);
const bound = mostly(
  fc.oneof(
    small,
    small.map((text) => `(${text}`),
    one('-inf', '+inf'),
  ),
  fc.oneof(float, one('(', '((1')),
);
const lexRange = one(['-', '+'], ['-', '+'], ['+', '-'], ['a', '+']);
const limit = maybe(row('LIMIT', index, index));
const withScores = maybe(one('WITHSCORES', 'withscores'));
const span = fc.oneof(row('0', '-1'), row(index, index));

function time(form: string): Part {
  const future = fc.integer({ min: 0, max: 3 }).map((thousands) => ({ thousands, form }));
  const past = form.endsWith('AT') ? one('0', '-1', '1') : one('0', '-1');
  const overflowing = form === 'PXAT' ? past : one('9223372036854775807', '-9223372036854775808');
  return mostly(future, fc.oneof(past, overflowing, one('', 'abc', '1.5')), 4);
}

const expiry = fc.oneof(...['EX', 'PX', 'EXAT', 'PXAT'].map((form) => row(one(form, form.toLowerCase()), time(form))));
const flags = (...words: Piece[]): Part => maybe(mostly(one(...words), several(one(...words, 'bogus'), 3), 2));

/** A count that takes no member or all, so that chance plays no part. */
const allOrNone = mostly(one('0', '99', '99'), one('', '1.5', '-9223372036854775808', '9223372036854775807'));
const scanOptions = maybe(
  several(one(['MATCH', '[ab]*'], ['match', '*'], ['COUNT', '0'], 'NOVALUES', 'NOSCORES', 'COUNT'), 2),
);
const scan = (name: string, key: Part): Part =>
  row(name, key, mostly(one('0'), one('x', '1.5', '0 ')), 'COUNT', '999', scanOptions);
const offset = mostly(fc.nat(40).map(String), one('-1', '', '01', '4294967296'));
const side = mostly(one('LEFT', 'right'), one('UP'), 15);
const fields = mostly(
  fc.array(member, { minLength: 1, maxLength: 3 }).map((names) => ['FIELDS', String(names.length), names]),
  one(['FIELDS', '2', 'a'], ['FIELDS', '0', 'a'], ['FIELD', '1', 'a'], ['fields', 'x', 'a']),
);

function commandsOnTwoKeys(family: Family, key: Part): Part[] {
  const own: Partial<Record<Family, Part[]>> = {
    string: [fc.oneof(row('mget', several(key)), row(one('mset', 'msetnx'), several(row(key, value), 3)))],
    list: [fc.oneof(row('lmove', key, key, side, side), row('rpoplpush', key, key))],
    set: [row('smove', key, key, member), row(one('sinter', 'sunion', 'sdiff'), several(key, 3))],
  };
  const moves = fc.oneof(row(one('rename', 'renamenx'), key, key), row('copy', key, key, flags('REPLACE')));
  return [moves, ...(own[family] ?? [])];
}

function keyCommands(key: Part, keys: Part): Part[] {
  const conditions = flags('NX', 'XX', 'GT', 'lt');
  return [
    row(one('del', 'unlink', 'exists', 'touch'), keys),
    row(one('type', 'persist', 'ttl', 'pttl', 'expiretime', 'pexpiretime'), key),
    row('expire', key, time('EX'), conditions),
    fc.oneof(
      row('pexpire', key, time('PX'), conditions),
      row('expireat', key, time('EXAT'), conditions),
      row('pexpireat', key, time('PXAT'), conditions),
    ),
  ];
}

function commandsOf(family: Family, key: Part): Part[] {
  switch (family) {
    case 'string':
      return [
        row(one('get', 'get', 'strlen', 'getdel', 'incr', 'decr'), key),
        row('set', key, value, maybe(expiry)),
        row('set', key, value, flags('NX', 'xx', 'GET', 'KEEPTTL'), flags('GET', 'KEEPTTL'), maybe(maybe(expiry))),
        fc.oneof(row('setex', key, time('EX'), value), row('psetex', key, time('PX'), value)),
        row(one('setnx', 'getset', 'append'), key, value),
        row('getex', key, maybe(mostly(expiry, several(one('PERSIST', 'KEEPTTL', 'EX'), 2), 2))),
        row('getrange', key, index, index),
        row(one('incrby', 'decrby'), key, integer),
        row('incrbyfloat', key, float),
        row('setrange', key, offset, value),
        fc.oneof(row('setbit', key, offset, mostly(one('0', '1'), small)), row('getbit', key, offset)),
        row('bitcount', key, maybe(row(index, index, maybe(one('BIT', 'byte', 'WORD'))))),
      ];
    case 'hash':
      return [
        row(one('hset', 'hset', 'hmset'), key, several(row(member, value))),
        row('hsetnx', key, member, value),
        row(one('hget', 'hexists', 'hstrlen'), key, member),
        row(one('hmget', 'hdel'), key, several(member)),
        row(one('hgetall', 'hgetall', 'hkeys', 'hvals', 'hlen'), key),
        row('hincrby', key, member, integer),
        row('hincrbyfloat', key, member, float),
        fc.oneof(scan('hscan', key), row('hrandfield', key, allOrNone, flags('WITHVALUES'))),
        fc.oneof(
          ...Object.entries({ hexpire: 'EX', hpexpire: 'PX', hexpireat: 'EXAT', hpexpireat: 'PXAT' }).map(
            ([name, form]) => row(name, key, time(form), maybe(one('NX', 'XX', 'GT', 'lt')), fields),
          ),
        ),
        row(one('hpersist', 'httl', 'hpttl', 'hexpiretime', 'hpexpiretime'), key, fields),
      ];
    case 'list':
      return [
        row('lpush', key, several(member, 6)),
        row('rpush', key, several(member, 6)),
        row(one('lpop', 'rpop'), key, maybe(index)),
        row(one('lrange', 'lrange', 'ltrim'), key, span),
        fc.oneof(row('llen', key), row('lindex', key, index)),
        row('lrem', key, index, member),
        // From 7.2 on, the servers cut LSET's index to 32 bits.
        row('lset', key, mostly(small, junk), member),
        row(one('lpushx', 'rpushx'), key, several(member)),
        row('linsert', key, mostly(one('BEFORE', 'after'), side), member, member),
        row('lpos', key, member, maybe(several(row(one('RANK', 'count', 'MAXLEN'), mostly(small, junk)), 3))),
      ];
    case 'set':
      return [
        row('sadd', key, several(member)),
        row(one('srem', 'smismember'), key, several(member)),
        row('sismember', key, member),
        row(one('smembers', 'scard'), key),
        fc.oneof(scan('sscan', key), row(one('spop', 'srandmember'), key, allOrNone)),
      ];
    case 'zset':
      return [
        row('zadd', key, several(row(score, member), 6)),
        row('zadd', key, several(row(small, member), 6)),
        row('zadd', key, flags('NX', 'xx', 'GT', 'LT'), flags('CH', 'INCR'), several(row(score, member), 2)),
        row('zincrby', key, score, member),
        row(one('zrem', 'zmscore'), key, several(member)),
        fc.oneof(row(one('zscore', 'zrank', 'zrevrank'), key, member), row('zcard', key)),
        row(one('zcount', 'zremrangebyscore'), key, bound, bound),
        fc.oneof(scan('zscan', key), row('zrandmember', key, allOrNone, flags('WITHSCORES'))),
        row('zremrangebyrank', key, index, index),
        row(one('zlexcount', 'zremrangebylex'), key, lexRange),
        row(one('zrangebylex', 'zrevrangebylex'), key, lexRange, limit),
        row(one('zrank', 'zrevrank'), key, member, one('WITHSCORE', 'withscore', 'WITHSCORES')),
        row(one('zpopmin', 'zpopmax'), key, maybe(index)),
        row(one('zrange', 'zrevrange'), key, span, withScores, mostly(flags('REV'), limit)),
        row(one('zrangebyscore', 'zrevrangebyscore'), key, bound, bound, withScores, limit),
        row('zrange', key, bound, bound, 'BYSCORE', flags('REV'), limit, withScores),
      ];
  }
}

function toCommand(piece: Piece, position: number): Command {
  const flatten = (part: Piece): Argument[] => {
    if (Array.isArray(part)) return part.flatMap(flatten);
    if (typeof part === 'string' || Buffer.isBuffer(part)) return [part];
    const seconds = (part.form.endsWith('AT') ? YEAR_2096 : 0) + (part.thousands + 1) * 1000 + position * 10 + 5;
    return [String(part.form.startsWith('P') ? seconds * 1000 : seconds)];
  };
  const [name, ...args] = flatten(piece);
  return [String(name), ...args];
}

/** Now and then a command loses its last argument or gains one. It always keeps its key. */
function damage(command: Command, roll: number): Command {
  // Without its count, a sample is up to chance.
  if (roll === 17 && command.length > (/spop|rand/.test(command[0]) ? 3 : 2))
    return [command[0], ...command.slice(1, -1)];
  const takesKeys = ['del', 'unlink', 'exists', 'touch', 'mget', 'sinter', 'sunion', 'sdiff'].includes(command[0]);
  return roll === 23 && !takesKeys ? [...command, 'extra'] : command;
}

/**
 * Sequences of every command whose result the local tier can read, with bad arguments, wrong types, binary data and numeric edges.
 *
 * No reply depends on timing, once normalised, if both sides finish within four seconds of each other: deadlines are
 * past or at least 1,000 s away, and never tie. Ranges by member take all or nothing, as others are defined only
 * when all scores are equal.
 */
export function commandSequences(keys: Argument[], options: SequenceOptions = {}): fc.Arbitrary<Command[]> {
  const { maxLength = 40, oneTypePerKey = false, multiKey = true } = options;
  const anyKey = one(...keys);
  const generic = fc.oneof(...keyCommands(anyKey, multiKey ? several(anyKey, 2) : anyKey));
  const typed = FAMILIES.map((family, position) => {
    const key = oneTypePerKey ? one(...keys.filter((_, at) => at % FAMILIES.length === position)) : anyKey;
    return fc.oneof(...commandsOf(family, key), ...(multiKey ? commandsOnTwoKeys(family, key) : []));
  });
  // Each sequence dwells on one type. An even mix would answer little but WRONGTYPE.
  const others = fc.oneof(generic, generic, fc.oneof(...typed));
  return sequencesOf(
    typed.map((favourite) => mostly(favourite, others, 2)),
    maxLength,
  );
}

function sequencesOf(commands: Part[], maxLength: number): fc.Arbitrary<Command[]> {
  return fc
    .oneof(
      ...commands.map((command) => fc.array(fc.tuple(command, fc.nat(40)), { minLength: 1, maxLength, size: 'max' })),
    )
    .map((steps) => steps.map(([piece, roll], position) => damage(toCommand(piece, position), roll)));
}

const streamId = mostly(
  fc.tuple(fc.nat(6), fc.constantFrom('', '-0', '-1', '-5', '-*')).map((parts) => parts.join('')),
  one(
    '',
    '-',
    '+',
    '1-',
    '1-2-3',
    'x',
    ' 2',
    '+3-01',
    '18446744073709551615-18446744073709551615',
    '18446744073709551616',
  ),
);
const trimming = mostly(
  row(
    fc.oneof(row('MAXLEN', maybe(one('=', '~')), index), row('minid', maybe(one('=', '~')), streamId)),
    maybe(maybe(row('LIMIT', small))),
  ),
  one(['MAXLEN', '1', 'MINID', '1'], ['LIMIT', '1'], ['LIMIT', '0'], 'MAXLEN'),
);

/** Sequences on streams and HyperLogLogs, which the local tier writes and cannot read. No id is left to the clock. */
export function writeOnlySequences(keys: Argument[]): fc.Arbitrary<Command[]> {
  const key = one(...keys);
  const xadd = row(
    'xadd',
    key,
    maybe(maybe(one('NOMKSTREAM'))),
    maybe(trimming),
    streamId,
    several(row(member, member), 2),
  );
  const others = fc.oneof(
    ...keyCommands(key, key),
    row(one('rename', 'copy'), key, key),
    row(one('set', 'lpush'), key, member),
  );
  const favourites = [mostly(xadd, row('xtrim', key, trimming), 3), row('pfadd', key, maybe(several(member)))];
  return sequencesOf(
    favourites.map((favourite) => mostly(favourite, fc.oneof(others, ...favourites), 2)),
    30,
  );
}

/** Reads that together show all of a key, whatever its type. Those of the other types answer WRONGTYPE. */
export function readsOf(key: Argument): Command[] {
  return [
    ['type', key],
    ['pttl', key],
    ['get', key],
    ['hgetall', key],
    ['lrange', key, '0', '-1'],
    ['smembers', key],
    ['zrange', key, '0', '-1', 'WITHSCORES'],
  ];
}

/**
 * Makes two replies to the command comparable with `toEqual`. Buffers become latin1 strings, an error becomes its
 * message, unordered replies are sorted and times are rounded to 10 s. HGETALL may be an array or an object.
 */
export function normalizeReply(command: Command, reply: unknown): unknown {
  const [name] = command;
  if (reply instanceof Error) return { error: reply.message };
  const unit = TIME_DEPENDENT.get(name);
  if (unit !== undefined) {
    const rounded = (time: unknown): number => (Number(time) < 0 ? Number(time) : Math.floor(Number(time) / unit / 10));
    return Array.isArray(reply) ? reply.map(rounded) : rounded(reply);
  }
  const plain = (part: unknown): unknown => {
    if (Buffer.isBuffer(part)) return plain(part.toString('latin1'));
    // Whether a score keeps its negative zero depends on the version, and on the size of the sorted set.
    if (part === '-0' && name.startsWith('z')) return '0';
    return Array.isArray(part) ? part.map(plain) : part;
  };
  if (name.endsWith('scan') && Array.isArray(reply)) {
    const [cursor, page] = plain(reply) as [string, string[]];
    // ZSCAN gives a small sorted set's scores as they are stored, which for a huge one is not as they are printed.
    if (name === 'zscan') return [cursor, page.map((item, at) => (at % 2 === 1 && Number(item)) || item)];
    return [cursor, normalizeReply([name === 'hscan' && !command.includes('NOVALUES') ? 'hgetall' : 'hkeys'], page)];
  }
  if (!UNORDERED.has(name) || typeof reply !== 'object' || reply === null) return plain(reply);
  const items = (Array.isArray(reply) ? reply : Object.entries(reply)).flat().map(plain);
  if (name !== 'hgetall' && !(name.includes('rand') && command.length === 4)) return items.sort();
  return items.flatMap((item, at) => (at % 2 === 0 ? [JSON.stringify([item, items[at + 1]])] : [])).sort();
}
