import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { record, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';

const context = useServer();

it.each([
  ['nothing', ['a', 'b', 'c'], {}],
  ['a newer write with a stamp', ['a', 'newer', 'c'], { superseded: 1 }],
  ['a changed value', ['a', 'changed', 'c'], { conflicts: 1, discarded: 1 }],
  ['a deleted value', ['a', null, 'c'], { conflicts: 1, discarded: 1 }],
])('a batch of plain SETs that meets %s half way is judged there, and ends', async (obstacle, values, counters) => {
  const { server } = context;
  const ours = await redisBehindProxy(server, { fallback: { conflict: 'remote-wins' } });
  const problems = record(ours.client, 'backgroundError');
  await ours.client.set('second', 'known');
  await ours.cut();
  await Promise.all([
    ours.client.set('first', 'a', 'EX', 100),
    ours.client.set('second', 'b'),
    ours.client.set('third', 'c'),
  ]);
  if (obstacle.includes('changed')) await server.call('SET', 'second', 'changed');
  if (obstacle.includes('deleted')) await server.call('DEL', 'second');
  if (obstacle.includes('stamp')) {
    const other = await redisBehindProxy(server);
    await Promise.all([other.cut(), sleep(50)]);
    await other.client.set('second', 'newer');
    await other.mend();
  }
  await ours.mend();

  expect(await server.call('MGET', 'first', 'second', 'third')).toEqual(values);
  expect([await server.call('TTL', 'first'), await server.call('TTL', 'third')]).toEqual([
    expect.closeTo(100, -1.5),
    -1,
  ]);
  expect(ours.client.stats().counters).toMatchObject({
    replayed: 3,
    superseded: 0,
    conflicts: 0,
    discarded: 0,
    ...counters,
  });
  expect(problems).toEqual([]);
});
