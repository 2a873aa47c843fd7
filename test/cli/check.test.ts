import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { Ledger } from '../../src/cli/check/ledger.js';
import { newFolder, useCluster, useServer } from '../support/clients.js';
import { dataKeys } from '../support/own-keys.js';

const MAIN = join(__dirname, '../../src/cli/main.ts');
const ROW = /^(?: +[\d,]+){8}$/gm;
const NOTHING = { lost: 0, doubled: 0, reordered: 0, unexpected: 0 };

/** Starts a check that runs until `finish` interrupts it, unless the arguments set a time. */
function startCheck({ address }, args = [], env = {}) {
  const options = ['--nodes', address, '--seconds', '0', '--concurrency', '3', '--rate', '500', ...args];
  const child = spawn(process.execPath, ['--import', 'tsx', MAIN, 'check', ...options], {
    env: { ...process.env, ...env },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].on('data', (chunk) => {
      output[name] += chunk;
    });
  }
  const ended = once(child, 'close').then(([code]) => ({ code, ...output, json: () => JSON.parse(output.stdout) }));
  const rows = () =>
    [...`${output.stdout}\n${output.stderr}`.matchAll(ROW)].map(([row]) => {
      const [, reads, writes, errors, lost, doubled, pending] = row.replaceAll(',', '').trim().split(/ +/).map(Number);
      return { reads, writes, errors, lost, doubled, pending };
    });
  return {
    ended,
    untilRow: (matches) => waitFor(() => rows().some(matches), { timeout: 30_000, message: `a row with ${matches}` }),
    finish() {
      child.kill('SIGINT');
      return ended;
    },
  };
}

/** One of the check's keys, once it has been written to several times. */
function keyOn(node, kind) {
  return waitFor(
    async () => {
      const [key] = await node.call('KEYS', `rcf-check:*:${kind}`);
      return key && (await node.call(kind === 'list' ? 'LLEN' : 'GET', key)) >= 8 && key;
    },
    { timeout: 30_000 },
  );
}

describe('on a cluster', () => {
  const context = useCluster({ replicas: 0 });

  test('it prints totals each second, passes, and removes only its own keys and files', async () => {
    const { nodes } = context.cluster;
    const dir = newFolder();
    await context.cluster.connect().set('rcf-check:other', 'kept');
    const check = startCheck(nodes[0], ['--seconds', '2', '--dir', dir]);
    await check.untilRow(({ reads, writes }) => reads > 0 && writes > 0);

    const { code, stdout, stderr } = await check.ended;
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(stdout).toMatch(/reads +writes +errors +lost +doubled/);
    expect(stdout).toContain('Consistent: 0 lost, 0 doubled, 0 reordered, 0 unexpected.');
    expect((await Promise.all(nodes.map((node) => dataKeys(node)))).flat()).toEqual(['rcf-check:other']);
    expect(readdirSync(dir)).toEqual([]);
  });

  test.each([
    ['counter', 'doubled', (node, key) => node.call('INCR', key)],
    ['counter', 'lost', (node, key) => node.call('DECR', key)],
    ['list', 'doubled', (node, key) => node.call('RPUSH', key, 3)],
    ['list', 'lost', (node, key) => node.call('LREM', key, 1, 3)],
  ])("it catches a %s's %s write as it runs, and in the verdict after Ctrl-C", async (kind, finding, tamper) => {
    const [, node] = context.cluster.nodes;
    const check = startCheck(context.cluster.nodes[0], ['--json']);
    await tamper(node, await keyOn(node, kind));
    await check.untilRow((row) => row[finding] === 1);

    const { code, json } = await check.finish();
    expect(code).toBe(1);
    expect(json()).toMatchObject({ verdict: 'inconsistent', findings: { ...NOTHING, [finding]: 1 }, keysLeft: 0 });
  });

  test('with dedupe, a master that dies and returns costs no error and no write', async () => {
    const [node] = context.cluster.nodes;
    const check = startCheck(node, ['--json', '--in-doubt', 'dedupe', '--durability', 'write']);
    await keyOn(node, 'list');
    await node.kill();
    await check.untilRow(({ pending }) => pending > 0);
    const ended = check.finish();
    await node.restart();

    const { code, json } = await ended;
    expect(json()).toMatchObject({ verdict: 'consistent', findings: NOTHING });
    expect(json().errors).toEqual({});
    expect(json().replayed).toBeGreaterThan(0);
    expect(code).toBe(0);
  });

  test('it gives no verdict while a master stays away, and cleans up the others', async () => {
    const [dead, alive] = context.cluster.nodes;
    const check = startCheck(dead, ['--json', '--sync-timeout', '1']);
    await keyOn(dead, 'list');
    await dead.kill();
    await check.untilRow(({ pending }) => pending > 0);

    const { code, json } = await check.finish();
    expect(code).toBe(3);
    expect(json()).toMatchObject({ verdict: 'undecided', reason: expect.stringContaining('--sync-timeout') });
    expect(json().keysLeft).toBeGreaterThan(0);
    expect(await dataKeys(alive)).toEqual([]);
  });
});

describe('on a standalone server', () => {
  const context = useServer({ password: 'secret' });
  const env = { REDIS_PASSWORD: 'secret' };

  test('it checks the chosen database, and can keep its keys', async () => {
    const { code, json } = await startCheck(context.server, ['--seconds', '1', '--db', '2', '--keep', '--json'], env)
      .ended;
    expect(code).toBe(0);
    expect(await context.server.call('INFO', 'keyspace')).toContain(`db2:keys=${json().keysLeft},`);
  });

  test('bad usage and a bad set-up exit with 2', async () => {
    const file = join(newFolder(), 'file');
    writeFileSync(file, '');
    await context.server.call('ACL', 'SETUSER', 'reader', 'on', '>secret', '~*', '+@all', '-@write');
    const cases = [
      [['--concurrency', '0'], env, 'whole number'],
      [['--dir', file], env, '--dir'],
      [[], { REDIS_PASSWORD: 'wrong' }, 'WRONGPASS'],
      [['--user', 'reader'], env, 'NOPERM'],
    ];
    for (const [args, variables, message] of cases) {
      const ended = await startCheck(context.server, args, variables).ended;
      expect(ended).toMatchObject({ code: 2, stderr: expect.stringContaining(message) });
    }
  });
});

describe('a ledger', () => {
  const ledger = new Ledger('key', 'list');
  for (const outcome of ['acknowledged', 'acknowledged', 'unknown', 'rejected', 'acknowledged']) {
    ledger.settle(ledger.issue(), outcome);
  }

  test.each([
    ['0 1 4', {}],
    ['0 1 2 4', {}],
    ['0 0 4', { lost: 1, doubled: 1 }],
    ['1 0 4', { reordered: 1 }],
    ['0 1 4 2', { reordered: 1 }],
    ['0 1 3 4', { unexpected: 1 }],
    ['0 1 4 5 x', { unexpected: 2 }],
  ])('finds in the list %s: %j', async (list, expected) => {
    expect(await ledger.judgeElements([list.split(' ')])).toEqual({ ...NOTHING, ...expected });
  });

  test.each([
    [2, { lost: 1 }],
    [3, {}],
    [4, {}],
    [5, { doubled: 1 }],
  ])('finds in the total %i: %j', (total, expected) => {
    expect(ledger.judgeTotal(total)).toEqual({ ...NOTHING, ...expected });
  });
});
