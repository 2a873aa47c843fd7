import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { replayMark } from '../../../src/fallback/replay/marks.js';
import { createScene } from '../../journal/scene.js';
import { newFolder, newRedis, useServer } from '../../support/clients.js';
import { markKeys } from '../../support/own-keys.js';
import { contentOf } from './writer.js';

// These files stand for journals on users' disks. They are never regenerated: a new format gets a new fixture.
const fixture = (name) => join(__dirname, '../../fixtures', name);
const context = useServer();

test('a journal that version 0.1 left half replayed arrives whole, and once', async () => {
  const { server } = context;
  const dir = newFolder();
  cpSync(fixture('journal-half-replayed'), dir, { recursive: true });
  // What that version's replay had left in Redis, when its reply was lost and its process died.
  await server.call(
    'MSET',
    'count',
    2,
    'text',
    'x',
    replayMark('48jh9u3ysu', 0),
    '4 [[3,0,"refused","WRONGTYPE Operation against a key holding the wrong kind of value"]]',
  );
  await server.call('RPUSH', 'list', 'a');

  const client = newRedis(server, { fallback: { dir, name: 'fixture' } });
  await client.whenSynced({ timeout: 20_000 });
  // On a host whose clock is behind the fixture's, its short TTL has yet to run out.
  await waitFor(async () => (await server.call('EXISTS', 'lapsed')) === 0);
  const contents = await Promise.all(['count', 'list', 'lapsed', 'session'].map((key) => contentOf(server, key)));
  expect(contents).toEqual(['3', ['a', 'b'], null, 'Ada']);
  expect([client.stats().counters.discarded, await markKeys(server)]).toEqual([1, []]);
});

test('a journal of format 2 opens with all that its records say', async () => {
  const scene = createScene();
  cpSync(fixture('journal-format-2'), scene.dir, { recursive: true });
  const records = [];
  await scene.open({ name: 'fixture', onRecord: (record) => records.push(record) });
  expect(records).toMatchObject([
    {
      slot: 0,
      at: 1700000000001,
      inDoubt: true,
      operations: [
        {
          name: 'set',
          key: 'k',
          args: ['v'],
          was: '356a192b7913b04c54574d18c28d46e6395428ab',
          wasUntil: 9007199254740991,
        },
      ],
    },
    {
      slot: 0,
      at: 1700000000002,
      operations: [
        { name: 'hincrby', key: 'h', args: ['f', '1'], deadline: 4102444800000, fieldDeadline: 4102444799999 },
      ],
      bases: [
        {
          key: 'h',
          type: 'hash',
          items: ['f', '1'],
          deadline: 4102444800000,
          fieldDeadlines: [['f', 4102444799999]],
          seenAt: 1700000000000,
        },
      ],
    },
    {
      slot: 0,
      at: 1700000000003,
      operations: [{ name: 'rename', key: 'k', args: ['to'], moved: { key: 'to', type: 'string', items: ['v'] } }],
    },
    {
      slot: 0,
      at: 1700000000004,
      operations: [
        { name: 'hdel', key: 'h', args: ['f'], deadline: 4102444800000, empties: true },
        {
          name: 'set',
          key: 'guess',
          args: ['1'],
          assumes: [
            { read: ['exists', 'guess'], reply: '0' },
            { read: ['get', 'other'], reply: null },
          ],
        },
      ],
    },
  ]);
  expect(scene.problems).toEqual([]);
});
