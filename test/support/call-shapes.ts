import { Command } from 'ioredis';

const BINARY = Buffer.from([0, 255, 13, 10, 128]);

const viaCallback = (start) => new Promise((resolve) => start((error, value) => resolve([error, value])));

async function collect(stream) {
  const items = [];
  for await (const page of stream) items.push(...page);
  return items;
}

/** Calls that a degraded slot answers too. They run in order, on keys of one slot. */
export const LOCAL_CALLS = [
  (r) => r.set('{k}s', 'plain'),
  (r) => r.get('{k}s'),
  (r) => r.getBuffer('{k}s'),
  (r) => r.get('{k}missing'),
  (r) => r.setBuffer('{k}s', 'żółć 🙂', 'GET'),
  (r) => r.get('{k}s'),
  (r) => r.strlen('{k}s'),
  (r) => r.getrange('{k}s', 0, 2),
  (r) => r.set('{k}ключ', BINARY),
  (r) => r.getBuffer(Buffer.from('{k}ключ')),
  (r) => r.get('{k}ключ'),
  (r) => r.set('{k}lone', '\ud800'),
  (r) => r.getBuffer('{k}lone'),
  ...[null, undefined, 1.5, -0, 1e21, 2 ** 60, 10n, true, { a: 1 }, new Uint8Array([1, 2]), ''].flatMap((value) => [
    (r) => r.set('{k}odd', value),
    (r) => r.get('{k}odd'),
  ]),
  (r) => r.set(['{k}array', 'form']),
  (r) => r.set('{k}t', 1, ['EX', 1000]),
  (r) => r.persist('{k}t'),
  (r) => r.ttl('{k}t'),
  (r) => r.type('{k}t'),
  (r) => r.incrby('{k}n', 41),
  (r) => r.incr('{k}n'),
  (r) => r.decrby('{k}n', 100),
  (r) => r.incrby('{k}big', '9007199254740993'),
  (r) => r.incrby('{k}huge', '4611686018427387904'),
  (r) => r.incrbyfloat('{k}f', 0.25),
  (r) => r.incr('{k}s'),
  (r) => r.get('{k}s', 'surplus'),
  (r) => r.lpush('{k}s', 'x'),
  (r) => r.mset({ '{k}a': 1, '{k}b': 'é' }),
  (r) => r.mset(new Map([['{k}c', BINARY]])),
  (r) => r.mget('{k}a', '{k}missing', '{k}b'),
  (r) => r.mgetBuffer(['{k}c', '{k}a']),
  (r) => r.exists('{k}a', '{k}a', '{k}missing'),
  (r) => r.del(['{k}a', '{k}b']),
  (r) => r.hset('{k}h', { one: 1, é: 'ü' }),
  (r) => r.hset('{k}h', new Map([['__proto__', 'data']])),
  (r) => r.hmset('{k}h', ['two', 2]),
  (r) => r.hgetall('{k}h'),
  (r) => r.hgetallBuffer('{k}h'),
  (r) => r.hgetall('{k}missing'),
  (r) => r.call('hgetall', '{k}h'),
  (r) => r.call('HGETALL', '{k}h'),
  (r) => r.hmget('{k}h', 'one', 'none'),
  (r) => r.hkeys('{k}h'),
  (r) => r.hexists('{k}h', 'one'),
  (r) => r.hincrbyfloat('{k}h', 'one', 0.5),
  (r) => r.rpush('{k}l', ['a', 'b'], 'c'),
  (r) => r.lrange('{k}l', 0, -1),
  (r) => r.lrangeBuffer('{k}l', 0, 0),
  (r) => r.lpop('{k}l', 2),
  (r) => r.lpop('{k}missing', 2),
  (r) => r.sadd('{k}set', 1, 2, 3),
  (r) => r.smembers('{k}set'),
  (r) => r.smismember('{k}set', 1, 9),
  (r) => r.zadd('{k}z', 1, 'a', 2.5, 'b', 'inf', 'c', '-inf', 'withscores'),
  (r) => r.zadd('{k}z', 'INCR', 1, 'a'),
  (r) => r.zadd('{k}z', 'NX', 'INCR', 1, 'a'),
  (r) => r.zincrby('{k}z', 1, 'b'),
  (r) => r.zscore('{k}z', 'c'),
  (r) => r.zscore('{k}z', 'none'),
  (r) => r.zrank('{k}z', 'b'),
  (r) => r.zrange('{k}z', 0, -1),
  (r) => r.zrange('{k}z', 0, -1, 'WITHSCORES'),
  (r) => r.call('ZRANGE', '{k}z', 0, -1, 'withscores'),
  (r) => r.zrevrange('{k}z', 0, 0, 'WITHSCORES'),
  (r) => r.zrangebyscore('{k}z', 0, 10, 'WITHSCORES', 'LIMIT', 0, 1),
  (r) => r.zrange('{k}missing', 0, -1, 'WITHSCORES'),
  (r) => r.call('SET', '{k}case', 'x'),
  (r) => r.call('gEt', ['{k}case']),
  (r) => r.callBuffer('GET', '{k}case'),
  (r) => r.send_command('get', '{k}case'),
  (r) => viaCallback((done) => r.get('{k}case', done)),
  (r) => viaCallback((done) => r.call('INCR', '{k}case', done)),
  (r) => r.sendCommand(new Command('hgetall', [`${r.options.keyPrefix ?? ''}{k}h`], { replyEncoding: 'utf8' })),
  (r) => r.sendCommand(new Command('get', ['{k}case'], { keyPrefix: r.options.keyPrefix })),
  (r) => r.pipeline().exec(),
  (r) => r.pipeline().set('{k}p', 1).incr('{k}p').hget('{k}p', 'f').getBuffer('{k}p').hgetall('{k}h').exec(),
  (r) => r.pipeline([['incr', '{k}p']]).length,
  (r) => viaCallback((done) => r.pipeline([['incr', '{k}p']]).exec(done)),
  (r) => viaCallback((done) => r.pipeline().get('{k}p', done).exec()),
  (r) => r.multi().incr('{k}p').hgetall('{k}h').zscore('{k}z', 'b').zrange('{k}z', 0, 1, 'WITHSCORES').exec(),
  (r) => r.multi().getBuffer('{k}p').lpush('{k}p', 'x').get('{k}s').exec(),
  (r) => r.multi([['incr', '{k}p']]).exec(),
  (r) => viaCallback((done) => r.multi().get('{k}p').exec(done)),
  (r) => viaCallback((done) => r.multi().get('{k}p', done).exec()),
  (r) => r.pipeline().get('{k}p').multi().incr('{k}p').hgetall('{k}h').exec().get('{k}p').exec(),
];

const ECHO = 'return {KEYS[1], ARGV[1], 7, {"é"}}';

/** Calls that need Redis. They follow `LOCAL_CALLS`. */
export const SERVER_CALLS = [
  (r) => r.ping(),
  (r) => r.pingBuffer(),
  (r) => r.echo('é'),
  (r) => r.call('nosuchcommand'),
  (r) => r.config('GET', 'maxmemory'),
  (r) => r.object('ENCODING', '{k}h'),
  (r) => r.publish('nobody', 'hello'),
  (r) => r.multi().exec(),
  (r) => r.multi().set('{k}p').incr('{k}p').exec(),
  (r) => r.zmscore('{k}z', 'a', 'none'),
  (r) => r.zunionstore('{k}z2', 1, '{k}z'),
  (r) => r.zunion(2, '{k}z', '{k}z2', 'WITHSCORES'),
  (r) => r.zpopmin('{k}z2'),
  (r) => r.zpopmax('{k}z2', 2),
  (r) => r.zpopmin('{k}missing'),
  (r) => r.bzpopmin('{k}z2', 1),
  (r) => r.blpop('{k}missing', '{k}l', 1),
  (r) => r.blpop('{k}missing', 0.01),
  (r) => r.hset('{k}single', 'f', 'v'),
  (r) => r.hrandfield('{k}single', 1, 'WITHVALUES'),
  (r) => r.sort('{k}set', 'DESC', 'STORE', '{k}sorted'),
  (r) => r.rename('{k}sorted', '{k}renamed'),
  (r) => r.copy('{k}renamed', '{k}copied'),
  (r) => r.xadd('{k}x', '1-1', 'f', 'é'),
  (r) => r.xrange('{k}x', '-', '+'),
  (r) => r.xread('STREAMS', '{k}x', 0),
  (r) => r.xreadBuffer('BLOCK', 10, 'STREAMS', '{k}x', 0),
  (r) => r.xgroup('CREATE', '{k}x', 'g', 0),
  (r) => r.xreadgroup('GROUP', 'g', 'c', 'STREAMS', '{k}x', '>'),
  (r) => r.xinfo('GROUPS', '{k}x'),
  (r) => r.geoadd('{k}g', 13.5, 38.25, 'p'),
  (r) => r.geopos('{k}g', 'p', 'none'),
  (r) => r.bitfield('{k}bits', 'INCRBY', 'u8', 0, 200, 'GET', 'i4', 0),
  (r) => r.eval(ECHO, 1, '{k}s', BINARY),
  (r) => r.evalBuffer(ECHO, 1, ['{k}s', BINARY]),
  (r) => r.eval('return {1, redis.error_reply("NESTED no")}', 0),
  (r) => r.eval('redis.setresp(3) return {{double=1.5}, {map={a=1}}}', 0),
  (r) => r.script('LOAD', 'return 1'),
  (r) => r.evalsha('f'.repeat(40), 1, '{k}s'),
  (r) => r.defineCommand('fixed', { lua: ECHO, numberOfKeys: 1 }),
  (r) => r.defineCommand('counted', { lua: ECHO }),
  (r) => r.fixed('{k}s', 'x'),
  (r) => r.fixedBuffer(['{k}s', 'x']),
  (r) => r.counted(1, '{k}s', 'x'),
  (r) => r.pipeline().fixed('{k}s', 'y').exec(),
  (r) => r.multi().fixed('{k}s', 'z').exec(),
  (r) => r.watch('{k}p'),
  (r) => r.multi().incr('{k}p').exec(),
  (r) => r.watch('{k}p'),
  (r) => r.incr('{k}p'),
  (r) => r.multi().incr('{k}p').exec(),
  (r) => r.sscan('{k}set', 0),
  (r) => collect(r.hscanStream('{k}h')),
  (r) => collect(r.zscanBufferStream('{k}z', { match: 'a' })),
  (r) => r.subscribe('one', 'two'),
  (r) => r.psubscribe('t*'),
  (r) => r.unsubscribe('one'),
];

/** Calls that ioredis can make only on a standalone server. */
export const STANDALONE_CALLS = [
  (r) => r.multi({ pipeline: false }),
  (r) => r.set('one', 1),
  (r) => r.incr('two'),
  (r) => r.exec(),
  (r) => r.exec(),
  (r) => r.discard(),
  (r) => r.multi({ pipeline: false }),
  (r) => r.del('one'),
  (r) => r.discard(),
  (r) => r.msetnx('one', 1, 'three', 3),
  (r) => r.keys('*one'),
  (r) => r.scan(0, 'MATCH', '*two', 'COUNT', 1000),
  (r) => collect(r.scanBufferStream({ match: '*two' })),
  (r) => r.dbsize(),
  (r) => r.wait(0, 1),
  (r) => r.multi().dbsize().copy('one', 'four').exec(),
  (r) => r.select(3),
  (r) => r.get('one'),
  (r) => r.select(99),
  (r) => r.select('x'),
  (r) => r.select(0),
  (r) => r.get('one'),
  (r) => r.flushdb(),
];

function comparable(value) {
  if (value instanceof Error) {
    return { error: value.name, message: value.message, previous: value.previousErrors?.map(comparable) };
  }
  return Array.isArray(value) ? value.map(comparable) : value;
}

/** Each call's source with its outcome, so that a difference names the call. */
export async function runCalls(client, calls) {
  const outcomes = [];
  for (const call of calls) {
    const outcome = await (async () => ({ value: comparable(await call(client)) }))().catch(comparable);
    outcomes.push({ call: String(call), ...outcome });
  }
  return outcomes;
}
