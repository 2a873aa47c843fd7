import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { keepAppendOnlyFiles, listAppendOnlyFiles, readSteps } from '../../scripts/chaos/append-only.js';
import { HistoryWriter, nextIndex, readHistory } from '../../scripts/chaos/history.js';
import { Random } from '../../scripts/chaos/random.js';
import { commandsOf, planOf, tokenOfCommand } from '../../scripts/chaos/workload.js';
import { startServer } from '../../scripts/cluster/index.js';
import { newFolder, newRedis, untilState } from '../support/clients.js';

test('every write can be told from its commands alone', () => {
  const plans = Array.from({ length: 20_000 }, (_, index) => planOf(2, index)).filter(
    ({ kind }) => kind !== 'read' && kind !== 'contested',
  );
  const misread = plans.filter((plan) =>
    commandsOf(plan).some(([name, key, argument]) => tokenOfCommand(name, key, argument) !== plan.token),
  );
  expect(misread).toEqual([]);
});

test('a seed fixes the choices, and a round deals every fault', () => {
  const deal = (seed) => {
    const deck = new Random(seed, 'track').deal([0, 1, 2, 3, 4, 5, 6, 7]);
    return Array.from({ length: 8 }, () => deck.next().value);
  };
  expect(deal(1)).toEqual(deal(1));
  expect(deal(1)).not.toEqual(deal(2));
  expect(deal(1).sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7]);
});

test('a history that a kill cut short keeps its whole lines', async () => {
  const path = join(newFolder(), 'history.jsonl');
  const history = new HistoryWriter(path);
  history.write('calls', 10, 4);
  history.acknowledge(10, 'redis');
  history.acknowledge(11, 'journal');
  history.write('rejected', 12, 'OUTCOME_UNKNOWN', 'No reply');
  await new Promise(setImmediate);
  appendFileSync(path, '[1,"calls",14,');

  const outcomes = readHistory(path, { app: 0, failures: [] }).map(({ outcome }) => outcome);
  expect(outcomes).toEqual(['redis', 'journal', 'rejected', 'open']);
  expect(nextIndex(path)).toBe(14);
});

test("a server's file tells a direct write from a replayed one, and dates the replay", async () => {
  const server = await startServer();
  onTestFinished(() => server.stop());
  const client = newRedis(server, { fallback: { inDoubt: 'dedupe' } });
  await client.rpush('{t0}:shared', '0:1');
  await server.kill();
  await untilState(client, '{t0}', 'degraded');
  await client.rpush('{t0}:shared', '0:2');
  const before = Date.now();
  await server.restart();
  await client.whenSynced({ timeout: 30_000 });

  const [, dir] = await server.call('CONFIG', 'GET', 'dir');
  const over = new AbortController();
  onTestFinished(() => over.abort());
  const [direct, replayed] = listAppendOnlyFiles(server.port, keepAppendOnlyFiles(dir, over.signal))[0].steps();
  expect(direct).toEqual({ tokens: ['0:1'], mark: expect.stringMatching(/^__rcf:/) });
  expect(replayed).toMatchObject({ tokens: ['0:2'], mark: direct.mark });
  expect(replayed.replayedAt).toBeGreaterThanOrEqual(before);
  expect(replayed.replayedAt).toBeLessThanOrEqual(Date.now());
});

test('a command or transaction that was cut short did not run', () => {
  const encode = (...words) => `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`;
  const whole = encode('rpush', '{t0}:shared', '0:1');
  const rest = encode('MULTI') + encode('rpush', '{t0}:shared', '0:2') + encode('EXEC');
  for (let length = 0; length < rest.length; length++) {
    expect([...readSteps(Buffer.from(whole + rest.slice(0, length)))]).toEqual([{ tokens: ['0:1'] }]);
  }
});
