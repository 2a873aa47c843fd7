import fc from 'fast-check';
import { expect, it } from 'vitest';
import { newRedis, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';
import { call, countReadings, numbered, sideBySide } from '../../support/outgrown.js';

const context = useServer();
const fallback = { unknownKeys: 'reject', durability: 'write', exclusive: 'local' };

/** Gives a function that makes a call on a degraded slot and on a real server, and compares the replies. */
async function besideRedis(maxBytes) {
  const { client, cut, mend } = await redisBehindProxy(context.server, { fallback, memory: { maxBytes } });
  const real = newRedis(context.server, { fallback: false });
  await client.del('ours');
  await cut();
  const both = (words) => sideBySide(client, real)(['ours', ...words]);
  return { client, both, real, mend };
}

it('knows which fields of text a large hash has, without reading the journal', async () => {
  const { both, real, mend } = await besideRedis(20_000);
  const field = fc.nat(400);
  const text = field.map((index) => `${index}`.padEnd(200, '.'));
  await both(['hset', ...numbered(300, (index) => [index, `${index}`.padEnd(200, '-')])]);
  const readings = countReadings();
  const calls = fc.oneof(
    ...[call('hexists', field), call('hsetnx', field, text), call('hlen')],
    ...[call('hset', field, text, field, text), call('hdel', field, field)],
  );
  for (const words of fc.sample(calls, { seed: 1, numRuns: 400 })) await both(words);
  expect(readings).not.toHaveBeenCalled();
  for (const each of fc.sample(field, { seed: 2, numRuns: 20 })) {
    for (const name of ['hexists', 'hget', 'hstrlen']) await both([name, each]);
  }
  await mend();
  expect(await real.hgetall('ours')).toEqual(await real.hgetall('real:ours'));
});

it('counts what LREM takes near the ends of a large list, without reading the journal', async () => {
  const { both, real, mend } = await besideRedis(128_000);
  await both(['rpush', ...numbered(8000, (index) => [`m${index % 7}`])]);
  const readings = countReadings();
  const element = fc.nat(6).map((index) => `m${index}`);
  for (const [count, each] of fc.sample(fc.tuple(fc.constantFrom(-2, -1, 1, 2), element), { seed: 1, numRuns: 100 })) {
    const push = count > 0 ? 'lpush' : 'rpush';
    await both(['lrem', count, each]);
    for (const words of [[push, each, each], ['llen'], ['lrange', 0, 9], ['lrange', -9, -1]]) await both(words);
  }
  expect(readings).not.toHaveBeenCalled();
  await mend();
  expect(await real.lrange('ours', 0, -1)).toEqual(await real.lrange('real:ours', 0, -1));
});

it('gives the length that an LREM in the same transaction has left', async () => {
  const { client, both } = await besideRedis(20_000);
  await both(['rpush', ...numbered(3000)]);
  const results = await client.multi().lrem('ours', 0, 'm1500').llen('ours').exec();
  expect(results.map(([error, reply]) => error ?? reply)).toEqual([1, 2999]);
});
