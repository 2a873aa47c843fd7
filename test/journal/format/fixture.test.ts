import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { toBytes } from '../../../src/commands/bytes.js';
import { listDeadLetters } from '../../../src/journal/survey.js';
import { createScene, readKey } from '../scene.js';

// These files stand for journals on users' disks. They are never regenerated: a new format gets a new fixture.
const FIXTURE = join(__dirname, '../../fixtures/journal-format-1');
const START = 1_700_000_000_000;
const FAR = 4_102_444_800_000;

const operation = (name, key, args, rest = {}) => ({ name, key, args, ...rest });
const adopted = (seq, slot, operations) => ({ origin: 'dad2uv2x8p', seq, slot, at: START + seq + 0.25, operations });
const own = (seq, slot, operations, rest = {}) => {
  return { origin: 'pjmxfcfcn2', seq, slot, at: START + seq + 2.25, operations, ...rest };
};

const transaction = [
  operation('set', '{user}:name', [toBytes('Zoë "Z"\n')], { was: '' }),
  operation('hset', '{user}:profile', ['city', toBytes('東京')]),
  operation('sadd', '{user}:tags', ['a', 'b']),
  operation('zadd', '{user}:scores', ['1.5', 'a']),
];
const transactionBases = [
  { key: '{user}:name', type: 'none', items: [] },
  { key: '{user}:profile', type: 'hash', items: [], absent: ['city'] },
];

test('a journal of format 1 opens with all that it holds', async () => {
  const scene = createScene();
  fs.cpSync(FIXTURE, scene.dir, { recursive: true });
  const records = [];
  const journal = await scene.open({ name: 'fixture', onRecord: (record) => records.push(record) });

  expect(records).toEqual([
    adopted(1, 16025, [operation('rpush', 'order', ['first'])]),
    adopted(2, 6680, [operation('incrby', 'counter', ['5'])]),
    own(2, 16025, [operation('rpush', 'order', ['second'])]),
    own(3, 6680, [operation('incrby', 'counter', ['2'])], { sent: 1 }),
    own(4, 5474, transaction, { bases: transactionBases }),
    own(5, 1354, [operation('set', 'binary:\x00\xff', ['\x00\x1b\x9b\xff\r\n'])]),
    own(6, 1388, [operation('set', 'future', ['still here'], { deadline: FAR })], { shift: 1000 }),
    own(7, 3383, [operation('set', 'past', ['long gone'], { deadline: START + 60_000 })]),
    own(8, 1388, [operation('pexpire', 'future', [], { deadline: FAR + 1000, from: FAR })], {
      bases: [{ key: 'future', type: 'string', items: ['still here'], deadline: FAR }],
    }),
  ]);
  expect(journal.slots()).toEqual([1354, 1388, 3383, 5474, 6680, 16025]);
  expect(await readKey(journal, 'order')).toEqual([records[0], records[2]]);
  expect(journal.takeInheritedConnections()).toEqual([{ node: '127.0.0.1:1', id: '7', address: '127.0.0.1:1' }]);
  expect(await listDeadLetters(scene.dir)).toMatchObject([
    { record: own(9, 2903, [operation('lpush', 'refused', ['letter'])]), reason: expect.stringMatching(/^WRONGTYPE/) },
  ]);
  expect(scene.problems).toEqual([]);
});
