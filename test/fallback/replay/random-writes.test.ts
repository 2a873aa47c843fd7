import { expect, it } from 'vitest';
import { Random } from '../../../scripts/chaos/random.js';
import { useServer } from '../../support/clients.js';
import { contentOf, Writer } from './writer.js';

const context = useServer();
const SEEDS = Number(process.env.REPLAY_SEEDS ?? 60);
const [SECOND, HOUR] = [1000, 3_600_000];
/** A call is made each second, and the replay comes after every brief TTL has run out. */
const OUTAGE = 100 * SECOND;
const BRIEF = 2500;

const WRITES = {
  string: ['set k 5', 'set k 50', 'set k 9 KEEPTTL', 'incr k', 'incrby k 3', 'del k'],
  hash: ['hset k f 1', 'hset k f 20 g 20', 'hincrby k f 1', 'hincrby k g 2', 'hdel k f', 'hdel k f g', 'del k'],
  set: ['sadd k a b', 'sadd k b', 'srem k a', 'srem k b', 'del k'],
  zset: ['zadd k 1 m', 'zincrby k 2 m', 'zincrby k 1 n', 'zrem k m', 'del k'],
};
const TTLS = [`pexpire k ${BRIEF}`, `pexpire k ${BRIEF}`, `pexpire k ${HOUR}`, 'persist k'];

/** Runs the calls in order. A brief TTL is sent as a long one that encodes its deadline, which is then kept by hand. */
const IN_ORDER = `
local YEAR = 365 * 24 * ${HOUR}
local function expire(time)
  local left = redis.call('PTTL', 'k')
  if left > YEAR and (left - YEAR) / ${HOUR} <= time then redis.call('DEL', 'k') end
end
for time, call in ipairs(cjson.decode(ARGV[1])) do
  expire(time)
  if call[#call] == '${BRIEF}' then call[#call] = string.format('%.0f', YEAR + (time + ${BRIEF / SECOND}) * ${HOUR}) end
  redis.call(unpack(call))
end
expire(${OUTAGE / SECOND})`;

async function compare(seed, writerCount, withTtls) {
  const { server } = context;
  const random = new Random(seed, 'writes');
  const writes = random.pick(Object.values(WRITES));
  const ttls = writes === WRITES.string ? [...TTLS, `set k 7 PX ${BRIEF}`, `set k 8 PX ${HOUR}`] : TTLS;
  const calls = Array.from({ length: random.between(2, 12) }, () =>
    random.pick(withTtls ? [...writes, ...ttls] : writes),
  );
  const state = () => Promise.all([contentOf(server, 'k'), server.call<number>('PTTL', 'k').then((left) => left > 0)]);
  await server.call('FLUSHALL');
  await server.call('EVAL', IN_ORDER, 1, 'k', JSON.stringify(calls.map((call) => call.split(' '))));
  const expected = await state();

  await server.call('FLUSHALL');
  const start = Date.now() - OUTAGE;
  const writers = Array.from({ length: writerCount }, () => new Writer(start));
  // A client that does not know a collection cannot tell when it is emptied, and so loses its deadline.
  const knew = writerCount === 1 && (writes !== WRITES.string || random.pick([false, true]));
  if (knew) writers[0].knows('k', 'none', []);
  for (const [index, call] of calls.entries()) random.pick(writers).write((index + 1) * SECOND, call);
  const hasRecords = ({ records }) => records.length > 0;
  while (writers.some(hasRecords)) {
    const writer = random.pick(writers.filter(hasRecords));
    await writer.replay(server, writer.records.splice(0, random.pick([1, 3, 30])));
  }
  expect.soft(await state(), `seed ${seed}${knew ? ', known absent' : ''}: ${calls.join('; ')}`).toEqual(expected);
}

it('gives the writes of three clients the result of their order in time, whatever the order of batches', async () => {
  for (let seed = 1; seed <= SEEDS; seed++) await compare(seed, 3, false);
});

it("gives one client's writes and TTLs the result that they would have had at once", async () => {
  for (let seed = 1; seed <= SEEDS; seed++) await compare(seed, 1, true);
});
