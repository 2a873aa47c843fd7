import { describe, expect, it } from 'vitest';
import { LOG_BYTES } from '../../../src/fallback/replay/lua/change-log.js';
import { STAMP_TTL } from '../../../src/fallback/replay/lua/first-write.js';
import { replayMark } from '../../../src/fallback/replay/marks.js';
import { useServer } from '../../support/clients.js';
import { dataKeys } from '../../support/own-keys.js';
import { hasCommand, hasFeature } from '../../support/server.js';
import { contentOf, Writer } from './writer.js';

const context = useServer();

/** The outage began this long before the replay. */
const OUTAGE = 100_000;
const HOUR = 3_600_000;
const LONG = 'x'.repeat(5000);
const newWriter = () => new Writer(Date.now() - OUTAGE);
const times = (count, line) => new Array(count).fill(line);

/**
 * Plays lines such as `A set k 1`, a second apart. `wait` lets ten seconds pass. `redis ...` runs on the server, and
 * `known ...` does too, after which both clients remember the key. A TTL that either gives counts from the outage's start.
 */
async function play(lines: string[], order: string) {
  const { server } = context;
  const start = Date.now() - OUTAGE;
  const writers = { A: new Writer(start), B: new Writer(start) };
  await server.call('FLUSHALL');
  let time = 0;
  for (const line of lines) {
    const [who, ...words] = line.split(' ');
    time += who === 'wait' ? 10_000 : 1000;
    if (who === 'redis' || who === 'known') {
      const ttl = words.at(-2) === 'ttl' ? Number(words.splice(-2)[1]) : undefined;
      await server.call(...words);
      if (ttl) await server.call('PEXPIREAT', words[1], start + ttl);
      const type = { set: 'string', hset: 'hash', del: 'none' }[words[0]];
      if (who === 'known')
        for (const writer of Object.values(writers)) writer.knows(words[1], type, words.slice(2), ttl);
    } else if (who !== 'wait') {
      writers[who].write(time, words.join(' '));
    }
  }
  const results = [];
  for (const name of order) {
    if (writers[name].records.length > 0) results.push(await writers[name].replay(server));
  }
  const left = await server.call<number>('PTTL', 'k');
  return {
    value: await contentOf(server, 'k'),
    expires: left >= 0,
    notes: results.flatMap(({ notes }) => notes.map(({ kind }) => kind)),
    superseded: results.reduce((total, result) => total + result.superseded, 0),
  };
}

const window = (who, count) => [`${who} incr k`, `${who} pexpire k ${HOUR}`, ...times(count - 1, `${who} incr k`)];

describe.each(['AB', 'BA'])('replayed in the order %s', (order) => {
  it.each([
    ['a later DEL beats a SET', ['A set k in', 'B del k'], null],
    ['a later SET beats a DEL', ['redis set k old', 'A del k', 'B set k new'], 'new'],
    ['a later SREM beats an SADD', ['A sadd k x y', 'B srem k x'], ['y']],
    [
      'the later HSET of each field wins',
      ['A hset k f 1 g 1', 'B hset k f 2 h 2', 'A hset k h 3'],
      { f: '2', g: '1', h: '3' },
    ],
    ['a later ZADD beats a ZREM', ['redis zadd k 1 m', 'A zrem k m', 'B zadd k 2 m'], { m: '2' }],
    ['a later ZREM beats a conditional ZADD', ['A zadd k INCR 1 m', 'A zadd k 1 n', 'B zrem k m'], { n: '1' }],
    ['a DEL takes earlier deltas with it', ['A incr k', 'B del k', 'A incr k'], '1'],
    ['later deltas count on top of a SET', ['redis set k 100', 'A set k 10', 'B incr k', 'B incr k'], '12'],
    ['a later HINCRBY counts on top of an HSET', ['A hset k f 10 g 1', 'B hincrby k f 1'], { f: '11', g: '1' }],
    [
      'a DEL spares later fields, and no others',
      ['redis hset k user ada', 'A del k', 'B hset k seen 1'],
      { seen: '1' },
    ],
    ['a DEL spares later elements', ['redis rpush k old', 'A del k', 'B rpush k new'], ['new']],
    ['a DEL goes under a long field', ['redis hset k user ada', 'A del k', `B hset k data ${LONG}`], { data: LONG }],
    ['a SET goes under many deltas', ['redis set k 100', 'A set k 0', ...times(90, 'B incr k')], '90'],
    ['a later LREM beats a push', ['A rpush k a b a', 'B lrem k 0 a'], ['b']],
    ['but takes no more than it was to', ['A rpush k a b', 'A rpush k a', 'B lrem k 1 a'], ['b', 'a']],
    ['an LREM spares a later push', ['redis rpush k a b', 'A lrem k 0 a', 'B rpush k a'], ['b', 'a']],
    ['so does an LTRIM', ['redis rpush k a b', 'A ltrim k 1 1', 'B lpush k c d', 'B rpush k e'], ['d', 'c', 'b', 'e']],
    ['a range spares a later ZADD', ['redis zadd k 1 a', 'A zremrangebyrank k 0 -1', 'B zadd k 2 b'], { b: '2' }],
    ['a later range beats a ZADD', ['A zadd k 1 a 9 b', 'B zremrangebyscore k 0 5'], { b: '9' }],
    ['a SET XX outlasts an earlier DEL and SET', ['known set k 0', 'A del k', 'A set k 1', 'B set k 2 XX'], '2'],
    ['a DEL beats a later renewal', ['redis set k ada', 'A del k', `B pexpire k ${HOUR}`], null],
    ['a DEL beats a later SET XX', ['known set k ada', 'A del k', 'B set k saved XX'], null],
    ['a SET takes away an earlier deadline', ['redis set k 0', `A pexpire k ${HOUR}`, 'B set k 1', 'A incr k'], '2'],
    ['a lapsed deadline spares a later SET', ['redis set k old', 'A pexpire k 5000', 'B set k new'], 'new'],
    ['a lapsed SET spares a later one', ['A set k old PX 500', 'B set k new'], 'new'],
    ['a lapsed deadline takes what was written under it', ['redis set k 1', 'A pexpire k 5000', 'B incr k'], null],
    ['a lapsed deadline spares what came after it', ['redis set k 7', 'A pexpire k 5000', 'wait', 'B incr k'], '1'],
    ['a deadline on an absent key does nothing', ['A pexpire k 5000', 'B hset k f v'], { f: 'v' }],
    [
      'nor does it reach a later write of its own client',
      ['A pexpire k 5000', 'A hset k f v', 'A hset k g v'],
      { f: 'v', g: 'v' },
    ],
    [
      'a deadline takes a key whose first write arrives after it',
      ['A sadd k x', 'B pexpire k 5000', 'B sadd k y'],
      null,
    ],
    ['a lapsed SET takes a SET KEEPTTL with it', ['A set k 1 PX 5000', 'B set k 2 KEEPTTL'], null],
    ['but not one that came after its deadline', ['A set k 1 PX 5000', 'wait', 'B set k 2 KEEPTTL'], '2'],
    [
      'not even if another client has chosen one since',
      ['A pexpire k 2000', 'A incr k', 'wait', 'B incr k', 'B persist k'],
      '2',
    ],
    [
      'what a deadline took does not count in a next life',
      ['redis set k 5', 'A incr k', 'B pexpire k 2000', 'wait', 'B incr k', 'A incr k'],
      '2',
    ],
    ['a later deadline ends an earlier SET', ['A set k v', 'B pexpire k 5000'], null],
    ['a PERSIST in time beats a lapsed deadline', ['known set k v', 'A pexpire k 5000', 'B persist k'], 'v'],
    ['a DEL stops the restoring of a base', ['known set k v ttl 20000', 'B del k', `A pexpire k ${HOUR}`], null],
    ['EXPIRE twice on an unknown key is no loss', [`A pexpire k ${HOUR}`, `A pexpire k ${2 * HOUR}`], null],
    ['a later SET beats a RENAME', ['known set s v', 'A rename s k', 'B set k new'], 'new'],
    ['a RENAME beats an earlier SET', ['known set s v', 'B set k old', 'A rename s k'], 'v'],
    ['a value outlives the key that it left', ['A set s v', 'A rename s k', 'A incr s', 'A pexpire s 1000'], 'v'],
  ])('%s', async (_, lines, value) => {
    expect(await play(lines, order)).toMatchObject({ value, expires: false, notes: [] });
  });

  it.each([
    ['SET KEEPTTL keeps the deadline of an earlier SET', [`A set k 1 PX ${HOUR}`, 'B set k 2 KEEPTTL'], '2'],
    ['and that of an earlier EXPIRE', ['redis set k 1', `A pexpire k ${HOUR}`, 'B set k 2 KEEPTTL'], '2'],
    ['a later renewal extends a SET', [`A set k v PX ${OUTAGE * 2}`, `B pexpire k ${HOUR}`], 'v'],
    ['a renewal in time beats a lapsed deadline', ['known set k v', 'A pexpire k 5000', `B pexpire k ${HOUR}`], 'v'],
    [
      'a finished window is not charged to the next',
      ['A incr k', 'A pexpire k 5000', 'A incr k', 'wait', ...window('A', 5), ...window('B', 5)],
      '10',
    ],
    [
      'nor is a long one',
      ['A incr k', 'A pexpire k 45000', ...times(40, 'A incr k'), 'wait', ...window('B', 35), ...window('A', 2)],
      '37',
    ],
    [
      'nor one that Redis knew of',
      ['known set k 3 ttl 5000', 'A incr k', 'wait', ...window('B', 2), ...window('A', 2)],
      '4',
    ],
    ['a string that lapsed only in Redis is restored', ['known set k v ttl 5000', `A pexpire k ${HOUR}`], 'v'],
    [
      'and so is a hash, once',
      [
        'known hset k user ada n 1 ttl 9000',
        'A hincrby k n 1',
        'A pexpire k 8000',
        'B hincrby k n 1',
        `B pexpire k ${HOUR}`,
        `A pexpire k ${HOUR}`,
      ],
      { user: 'ada', n: '3' },
    ],
    [
      "with another client's changes, though that one took it to have expired",
      ['known hset k user ada role admin ttl 9000', 'B hdel k role', 'B hset k seen 1', `A pexpire k ${HOUR}`],
      { user: 'ada', seen: '1' },
    ],
    [
      'a lapsed deadline spares a renewal without a stamp',
      ['known set k v ttl 9000', 'A pexpire k 1000', `redis set k v ttl ${HOUR}`],
      'v',
    ],
  ])('%s', async (_, lines, value) => {
    expect(await play(lines, order)).toMatchObject({ value, expires: true, notes: [] });
  });

  it('orders the members of a collection too large for one stamp', async () => {
    const members = Array.from({ length: 300 }, (_, index) => `member${index}`.padEnd(index % 50, '.'));
    const { value } = await play([`A sadd k ${members.join(' ')}`, `B srem k ${members.slice(1).join(' ')}`], order);
    expect(value).toEqual([members[0]]);
  });
});

it('a deadline with NX holds after a SET that took an earlier one away', async () => {
  const { server } = context;
  if (!(await hasFeature(server, 'redis70'))) return;
  await play([`A set k 1 PX ${HOUR}`, 'A set k 2', `A pexpire k ${3 * HOUR} NX`], 'A');
  expect(await server.call('PTTL', 'k')).toBeGreaterThan(2 * HOUR);
});

describe('a superseded write', () => {
  it('is counted', async () => {
    expect(await play(['A set k 1', 'A incr k', 'B set k 5'], 'BA')).toMatchObject({ value: '5', superseded: 2 });
  });

  it('includes one that is older than more changes than are kept', async () => {
    const lines = ['redis rpush k old', 'A del k', ...times(11, `B rpush k ${'x'.repeat(LOG_BYTES / 10)}`)];
    const { value, superseded } = await play(lines, 'BA');
    expect([value.length, superseded]).toEqual([12, 1]);
  });

  it("is never so by its own journal's earlier write, however the clock is corrected", async () => {
    const { server } = context;
    const writer = newWriter();
    writer.write(1, 'set k first');
    writer.write(2, 'set k second');
    await writer.replay(server, writer.records.slice(0, 1), { offset: 5000 });
    await writer.replay(server, writer.records.slice(1));
    expect(await server.call('GET', 'k')).toBe('second');
  });
});

describe('an older write that arrives last', () => {
  it('brings back nothing that a worker has taken since', async () => {
    const { server } = context;
    const [a, b] = [newWriter(), newWriter()];
    await server.call('RPUSH', 'jobs', 'old');
    a.write(1000, 'del jobs');
    b.write(2000, 'rpush jobs first second');
    await b.replay(server);
    await server.call('RPOP', 'jobs');
    await a.replay(server);
    expect(await contentOf(server, 'jobs')).toEqual(['first']);
  });

  it('is applied in several calls if there is much to redo', async () => {
    const { server } = context;
    const [a, b] = [newWriter(), newWriter()];
    for (let time = 0; time < 30; time++) a.write(time * 100 + 55, 'set k 0');
    for (let time = 0; time < 500; time++) b.write(time * 10, ...times(5, 'incr k'));
    while (b.records.length > 0) await b.replay(server, b.records.splice(0, 100));
    let calls = 0;
    for (; a.records.length > 0; calls++) a.records.splice(0, (await a.replay(server)).applied.length);
    expect([await server.call('GET', 'k'), calls > 1]).toEqual(['1020', true]);
  });

  it.each([
    ['under what another client has written since', [], { user: 'ada', n: '2' }],
    ['but not over a write without a stamp', ['HSET', 'k', 'n', 7], { n: '7' }],
  ])('restores its base %s', async (_, unstamped, value) => {
    const { server } = context;
    const [a, b] = [newWriter(), newWriter()];
    a.knows('k', 'hash', ['user', 'ada', 'n', '1'], 9000);
    a.write(1000, `pexpire k ${HOUR}`);
    b.write(2000, 'hincrby k n 1');
    await b.replay(server);
    if (unstamped[0]) await server.call(...unstamped);
    await a.replay(server);
    expect(await contentOf(server, 'k')).toEqual(value);
  });
});

describe('a value that compaction has freed', () => {
  it("does not come back empty through another journal's renewal", async () => {
    const { server } = context;
    const [a, b] = [newWriter(), newWriter()];
    a.write(0, 'set k value PX 5000');
    b.knows('k', 'string', ['value'], 5000);
    b.write(1000, `pexpire k ${HOUR}`);
    a.records[0].operations[0].args[0] = '';
    a.lifetimes.note(b.records[0], b.origin);
    expect(a.lifetimes.asRead(a.records[0])).toMatchObject([{ name: 'del' }]);
    await a.replay(server);
    expect(await server.call('GET', 'k')).toBe(null);
  });

  it('is not mistaken for an empty string that its own journal renewed', async () => {
    expect(await play(['A set k  PX 5000', `A pexpire k ${HOUR}`], 'A')).toMatchObject({ value: '', expires: true });
  });
});

describe('the mark', () => {
  it('makes a second sending do nothing but repeat the notes', async () => {
    const { server } = context;
    const writer = newWriter();
    await server.call('SET', 'text', 'x');
    writer.write(1, 'incr n', 'sadd text member');
    const [first, second] = [await writer.replay(server), await writer.replay(server)];
    expect(first).toMatchObject({ applied: writer.records, notes: [{ kind: 'refused', operation: { name: 'sadd' } }] });
    expect(second).toEqual(first);
    expect(await server.call('GET', 'n')).toBe('1');
  });

  it('is honoured as version 0.1 left it', async () => {
    const { server } = context;
    const writer = newWriter();
    for (const time of [1, 2, 3]) writer.write(time, 'incr n');
    await server.call('MSET', 'n', 1, replayMark(writer.origin, 0), '2 [[2,0,"refused","ERR overflow"]]');
    expect((await writer.replay(server)).notes).toMatchObject([{ record: { seq: 2 }, text: 'ERR overflow' }]);
    expect(await server.call('GET', 'n')).toBe('2');
  });
});

it('survives INCRBYFLOAT between longer commands', async () => {
  const writer = newWriter();
  for (let time = 0; time < 200; time++) writer.write(time, `rpush l${' x'.repeat(18)}`, 'incrbyfloat f 1.5');
  await writer.replay(context.server);
  expect(await context.server.call('GET', 'f')).toBe('300');
});

it('leaves stamps that expire, and that stop growing with the writes', async () => {
  const { server } = context;
  const writer = newWriter();
  for (let time = 0; time < 400; time++) writer.write(time, `rpush k ${LONG}`, 'incr n');
  while (writer.records.length > 0) await writer.replay(server, writer.records.splice(0, 50));
  let bytes = 0;
  for (const stamp of await server.call<string[]>('KEYS', '__rcf:*~*')) {
    expect(await server.call('PTTL', stamp)).toBeGreaterThan(STAMP_TTL - 60_000);
    bytes += await server.call<number>('STRLEN', stamp);
  }
  expect([bytes > LOG_BYTES / 2, bytes < LOG_BYTES * 1.1, await dataKeys(server)]).toEqual([true, true, ['k', 'n']]);
});

describe("a script's write on a guess", () => {
  const assumes = [{ read: ['exists', 'k'], reply: '0' }];

  it.each([
    ['applies if the guess was right', null, 'ours', []],
    ["leaves Redis's value if it was not", 'theirs', 'theirs', ['mistaken']],
  ])('%s', async (_, held, value, notes) => {
    const { server } = context;
    const writer = newWriter();
    if (held) await server.call('SET', 'k', held);
    writer.add(1, [
      { name: 'set', key: 'k', args: ['ours'], assumes },
      { name: 'incrby', key: 'n', args: ['1'] },
    ]);
    expect((await writer.replay(server)).notes.map(({ kind }) => kind)).toEqual(notes);
    expect(await server.call('MGET', 'k', 'n')).toEqual([value, '1']);
  });
});

it('keeps a field to its last deadline, and charges no count to one that has passed', async () => {
  const { server } = context;
  const start = Date.now() - OUTAGE;
  const writer = new Writer(start);
  const count = (field) => ({ name: 'hincrby', key: 'k', args: [field, '1'] });
  const expire = (field, time) => ({
    name: 'hpexpire',
    key: 'k',
    args: ['FIELDS', '1', field],
    fieldDeadline: start + time,
  });
  writer.add(1, [count('over'), expire('over', 5000), count('renewed'), expire('renewed', 5000)]);
  writer.add(2, [expire('renewed', HOUR)]);
  const { notes } = await writer.replay(server);
  if (!(await hasCommand(server, 'hpexpire'))) {
    // A server without the command refuses the whole record, as it would a transaction.
    expect(notes.map(({ kind }) => kind)).toEqual(['rejected', 'refused']);
    return;
  }
  expect([notes, await contentOf(server, 'k')]).toEqual([[], { renewed: '1' }]);
  expect((await server.call('HPTTL', 'k', 'FIELDS', 1, 'renewed'))[0]).toBeGreaterThan(HOUR - 2 * OUTAGE);
});
