import { createHash } from 'node:crypto';
import { describe, expect, it } from 'vitest';
import { MAX_OPERATION_ARGS, NEVER } from '../../src/commands/operation.js';
import { localCommand } from '../../src/local/commands/table.js';
import { LocalTier, UNKNOWN } from './local-tier.js';

function tierAfter(lines, absent = ['k']) {
  const local = new LocalTier(absent);
  for (const line of lines) local.lenient(line);
  return local;
}

describe('an unknown key', () => {
  it.each([
    ...['get k', 'exists k', 'ttl k', 'incr k', 'getset k v', 'set k v NX', 'set k v XX', 'set k v GET', 'getex k'],
    ...['expire k 5 NX', 'msetnx k v', 'hsetnx k f v', 'hincrby k f 1', 'lpop k', 'zpopmin k', 'zadd k GT 1 m'],
  ])('refuses a strict %s', (line) => {
    expect(new LocalTier().strict(line)).toBe(UNKNOWN);
  });

  it.each([
    ...['set k v', 'set k v KEEPTTL', 'del k', 'hset k f v', 'hdel k f', 'sadd k m', 'srem k m', 'zadd k CH 1 m'],
    ...['zrem k m', 'lpush k e', 'ltrim k 0 1', 'lrem k 0 e', 'zremrangebyscore k 0 1', 'append k v', 'expire k 5'],
    'persist k',
  ])('takes and journals a strict %s, replying as if it were absent', (line) => {
    const local = new LocalTier();
    expect(local.strict(line)).toEqual(new LocalTier(['k']).strict(line));
    expect(local.journal).toHaveLength(1);
  });

  it.each([
    ['incr k', 'get k', '1'],
    ['append k v', 'get k', 'v'],
    ['setnx k v', 'get k', 'v'],
    ['hincrby k f 2', 'hget k f', '2'],
    ['rpush k e', 'lrange k 0 -1', ['e']],
    ['zincrby k 2 m', 'zscore k m', '2'],
  ])('shows the estimate from %s to lenient reads only', (write, read, estimate) => {
    const local = tierAfter([write], []);
    expect([local.lenient(read), local.strict(read)]).toEqual([estimate, UNKNOWN]);
  });

  it('answers strict reads of the parts that were written', () => {
    const local = tierAfter(['hset k a 1', 'hdel k b', 'hincrby k b 4', 'hdel k c'], []);
    expect(local.strict('hmget k a b c')).toEqual(['1', '4', null]);
    expect([local.strict('hget k d'), local.strict('hlen k'), local.strict('ttl k')]).toEqual([
      UNKNOWN,
      UNKNOWN,
      UNKNOWN,
    ]);
  });

  it('is absent for certain once a deadline given to it has passed', () => {
    const local = tierAfter(['incr k', 'expire k 5', 'incr k'], []);
    expect(local.journal[2].operation.deadline).toBe(local.now + 5000);
    local.skip(5000);
    expect(local.strict('get k')).toBeNull();
  });

  it('is unknown again once a deadline that Redis may have refused has passed', () => {
    const local = tierAfter(['incr k', 'expire k 5 NX'], []);
    expect([local.lenient('ttl k'), local.strict('ttl k')]).toEqual([5, UNKNOWN]);
    local.skip(5000);
    expect([local.lenient('get k'), local.strict('get k')]).toEqual([null, UNKNOWN]);
  });
});

describe('a hash field', () => {
  it('is absent for certain once a pending deadline has passed, and takes the key along if it was the last', () => {
    const local = tierAfter(['hset k a 1 b 2', 'hexpire k 5 FIELDS 1 a', 'hexpire k 9 FIELDS 1 b']);
    expect(local.operationsOf('hincrby k a 1')[0].fieldDeadline).toBe(local.now + 5000);
    local.skip(5000);
    expect(local.strict('hgetall k')).toEqual(['b', '2']);
    local.skip(4000);
    expect(local.strict('exists k')).toBe(0);
  });

  it('is unknown once a deadline from Redis has passed, as someone may have renewed it', () => {
    const local = tierAfter(['hset k a 1 b 2', 'hexpire k 5 FIELDS 1 a']);
    local.entry('k').settle();
    local.skip(5000);
    expect(['hget k a', 'hlen k', 'hget k b'].map(local.strict)).toEqual([UNKNOWN, UNKNOWN, '2']);
    local.entry('k').settle();
    expect(local.lenient('hgetall k')).toEqual(['b', '2']);
  });
});

describe('a sample', () => {
  it.each(['srandmember s', 'hrandfield h', 'zrandmember z'])('from %s can be any member', (line) => {
    const local = tierAfter(['sadd s a b c', 'hset h a 1 b 1 c 1', 'zadd z 1 a 1 b 1 c'], ['s', 'h', 'z']);
    const distinct = (members) => [...new Set(members)].sort();
    expect(distinct(Array.from({ length: 200 }, () => local.strict(line)))).toEqual(['a', 'b', 'c']);
    const repeated = local.strict(`${line} -200`);
    expect([repeated.length, distinct(repeated)]).toEqual([200, ['a', 'b', 'c']]);
    expect(distinct(local.strict(`${line} 2`))).toHaveLength(2);
    expect(() => local.strict(`${line} -9999999999`)).toThrow(expect.objectContaining({ code: 'SLOT_UNAVAILABLE' }));
  });
});

describe('a provisional id', () => {
  it('follows the clock, and always rises', () => {
    const local = tierAfter([], []);
    const ids = ['*', '*', `${local.now + 9}-4`, '*'].map((id) => local.strict(`xadd k ${id} f v`));
    expect(ids).toEqual([`${local.now}-0`, `${local.now}-1`, `${local.now + 9}-4`, `${local.now + 9}-5`]);
    expect(local.journal[0].operation).toEqual({ name: 'xadd', key: 'k', args: ['*', 'f', 'v'] });
  });
});

describe('operations', () => {
  const sha1 = (text) => createHash('sha1').update(text).digest('hex');

  it('carry the string that they replace', () => {
    const local = tierAfter([]);
    expect(local.operationsOf('set k é')).toEqual([{ name: 'set', key: 'k', args: ['\xc3\xa9'], was: '' }]);
    expect(local.operationsOf('getset k 2')[0].was).toBe(sha1('é'));
    expect(local.operationsOf('getdel k')).toEqual([
      { name: 'del', key: 'k', args: [], was: sha1('2'), wasUntil: NEVER },
    ]);
    expect(local.operationsOf('unlink k')).toEqual([{ name: 'del', key: 'k', args: [] }]);
    expect(local.operationsOf('setnx k 1')).toEqual([{ name: 'set', key: 'k', args: ['1', 'NX'] }]);
    local.lenient('incr unknown');
    expect(local.operationsOf('set unknown 1')[0].was).toBeUndefined();
  });

  it('carry the deadline, and the one that they move', () => {
    const local = tierAfter(['set k 1 EX 5']);
    const [first, second] = [local.now + 5000, local.now + 9000];
    expect(local.operationsOf('decr k')).toEqual([{ name: 'incrby', key: 'k', args: ['-1'], deadline: first }]);
    expect(local.operationsOf('set k 2 xx keepttl')).toMatchObject([{ args: ['2', 'XX', 'KEEPTTL'], deadline: first }]);
    expect(local.operationsOf('expire k 9 gt')).toEqual([
      { name: 'pexpire', key: 'k', args: ['GT'], deadline: second, from: first },
    ]);
    expect(local.operationsOf('getex k persist')).toEqual([{ name: 'persist', key: 'k', args: [], from: second }]);
    expect(local.operationsOf('expire k -1')).toMatchObject([{ name: 'del' }]);
  });

  it('stand for a pop by removing its elements', () => {
    const local = tierAfter(['rpush k a b', 'expire k 5', 'zadd z 1 a 2 b']);
    const deadline = local.now + 5000;
    expect(local.operationsOf('rpop k 3')).toEqual([
      { name: 'lrem', key: 'k', args: ['-1', 'b'], deadline },
      { name: 'lrem', key: 'k', args: ['-1', 'a'], deadline, empties: true },
    ]);
    expect(local.operationsOf('zpopmax z')).toEqual([{ name: 'zrem', key: 'z', args: ['b'] }]);
  });

  it.each([
    'setnx s 2',
    'set k 1 XX',
    'expire k 5',
    'expire s 5 XX',
    'lpop k',
    'zpopmin k',
    'zadd z NX 2 m',
    'getdel k',
  ])('are not made when the reply to %s says that nothing was done', (line) =>
    expect(tierAfter(['set s 1', 'zadd z 1 m']).operationsOf(line)).toEqual([]),
  );

  it.each(['del k', 'hdel k f', 'srem k m', 'ltrim k 0 1', 'zadd z 1 m', 'zadd z GT 0 m', 'zadd z XX 1 other'])(
    'are made for %s, which may do something in Redis',
    (line) => expect(tierAfter(['zadd z 1 m']).operationsOf(line)).toHaveLength(1),
  );

  it('are split within the limit, with their flags and whole pairs', () => {
    const pairs = Array.from({ length: 4500 }, (_, index) => `${index} m${index}`).join(' ');
    const operations = tierAfter([]).operationsOf(`zadd k gt ${pairs}`);
    expect(operations.map(({ args }) => [args[0], args.length])).toEqual([
      ['GT', MAX_OPERATION_ARGS - 1],
      ['GT', MAX_OPERATION_ARGS - 1],
      ['GT', 1005],
    ]);
    expect(() => tierAfter([]).lenient(`msetnx ${pairs}`)).toThrow(expect.objectContaining({ code: 'INVALID_VALUE' }));
  });

  it('give their deadline to a key whose base is gone', () => {
    const local = tierAfter(['set k 1 EX 5', 'incr k']);
    const rebuilt = new LocalTier();
    rebuilt.redo(local.journal.slice(1));
    expect(rebuilt.entry('k').deadline).toBe(local.now + 5000);
  });

  it('need no base only for a plain assignment', () => {
    const needsBase = (line) => localCommand(line.split(' ')[0]).needsBase(line.split(' ').slice(1));
    expect(['set k nx', 'set k v EX 5', 'setex k 5 v', 'psetex k 5 v', 'mset k v'].filter(needsBase)).toEqual([]);
    expect(['set k v nx', 'set k v GET', 'set k v KEEPTTL', 'del k', 'get k'].every(needsBase)).toBe(true);
  });
});

describe('learning', () => {
  /** Learns the first reply with a deadline, and the second a moment later. */
  function learnBoth([firstLine, firstReply], [secondLine, secondReply]) {
    const local = new LocalTier();
    local.learn(firstLine.split(' '), firstReply);
    const entry = local.entry('k');
    entry.deadline = local.now + 9000;
    local.skip(10);
    local.learn(secondLine.split(' '), secondReply);
    return { local, entry, fresh: entry.learnedAt === local.now, keptDeadline: entry.deadline === local.now + 8990 };
  }

  const string = ['get k', '1'];
  const hash = ['hgetall k', ['a', '1']];
  const list = ['lrange k 0 -1', ['a']];
  const set = ['smembers k', ['a']];
  const zset = ['zrange k 0 -1 WITHSCORES', [['a', 0.1]]];

  it.each([string, hash, list, set, zset])('keeps the value and its deadline when %s repeats itself', (...read) => {
    const { local, entry, fresh, keptDeadline } = learnBoth(read, read);
    const value = entry.value;
    local.learn(read[0].split(' '), read[1]);
    expect([entry.whole, fresh, keptDeadline, entry.value === value]).toEqual([true, true, true, true]);
  });

  it.each([
    [hash, ['hset k b 2', 1], 'hlen k'],
    [list, ['lpush k b', 2], 'llen k'],
    [set, ['sadd k a b', 1], 'scard k'],
    [zset, ['zadd k 1 b', 1], 'zcard k'],
    [zset, ['zincrby k 1 b', 1], 'zcard k'],
    [string, ['append k 2', 2], 'strlen k'],
  ])('adds to %j the write %j, without making it look fresh', (read, write, length) => {
    const { local, fresh, keptDeadline } = learnBoth(read, write);
    expect([local.strict(length), fresh, keptDeadline]).toEqual([2, false, true]);
  });

  it.each([
    [hash, ['hset k b 2', 0]],
    [hash, ['hset k a 2', 1]],
    [hash, ['hdel k a', 0]],
    [hash, ['hincrby k a 1', 7]],
    [list, ['lpush k b', 5]],
    [list, ['lpop k', 'z']],
    [set, ['sadd k a', 1]],
    [zset, ['zadd k 1 a', 1]],
    [string, ['append k 2', 9]],
    [string, ['mget k', null]],
    [string, ['expire k 5 XX', 0]],
  ])('doubts %j after %j', (read, write) => {
    const { entry } = learnBoth(read, write);
    expect([entry.whole, entry.deadline]).toEqual([false, Number.NaN]);
  });

  it('asks for the deadline again when someone else has changed a string', () => {
    expect(learnBoth(string, ['incr k', 2]).keptDeadline).toBe(true);
    expect(learnBoth(string, ['incr k', 3]).entry.deadline).toBeNaN();
    expect(learnBoth(string, ['get k', '2']).entry.deadline).toBeNaN();
  });

  it('counts a part as fresh only when a reply covers all of it', () => {
    const part = ['hmget k a b', ['1', null]];
    expect(learnBoth(part, part).fresh).toBe(true);
    expect(learnBoth(part, ['hmget k a a', ['1', '1']]).fresh).toBe(false);
  });

  it('does not take a null from MGET for absence', () => {
    expect(learnBoth(hash, ['mget k', null]).entry.type).toBe('hash');
  });

  it('forgets the key after an option that it does not know', () => {
    expect(learnBoth(string, ['set k 2 IFEQ 1', 'OK']).entry.known).toBe(false);
  });
});
