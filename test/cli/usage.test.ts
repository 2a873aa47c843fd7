import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startServer } from '../../scripts/cluster/index.js';
import { Progress } from '../../src/cli/progress.js';
import { newFolder, useServer } from '../support/clients.js';
import { useCli } from './run-cli.js';

const cli = useCli();
const password = 's3cr@t:/x';
const context = useServer({ password });
const doctor = (nodes, env = {}, ...rest) => cli(['doctor', '--dir', newFolder(), '--nodes', nodes, ...rest], env);

test('the help lists every command and the exit codes', async () => {
  const { code, out } = await cli(['--help']);
  expect(code).toBe(0);
  for (const name of ['status', 'inspect', 'replay', 'discard', 'doctor', 'check', 'import', 'export']) {
    expect(out).toMatch(new RegExp(`^  ${name} `, 'm'));
  }
  expect(out).toContain('Exit codes');
});

test('bad usage ends with 2 and a message that holds no password', async () => {
  const cases = [
    [[], 'Usage'],
    [['stats'], 'Did you mean status'],
    [['doctor'], '--nodes'],
    [['doctor', '--nodes', 'http://u:hunter2@127.0.0.1:1'], 'Entry 1 of --nodes'],
    [['doctor', '--nodes', '127.0.0.1:70000'], 'Entry 1 of --nodes'],
    [['status', '--password=hunter2'], 'unknown option'],
    [['inspect', '--slot', '16384'], 'from 0 to 16383'],
    [['status', '--dir', 'no-such-folder'], 'does not exist'],
  ];
  for (const [args, message] of cases) {
    const { code, err } = await cli(args);
    expect({ args, code, err }).toEqual({ args, code: 2, err: expect.stringContaining(message) });
    expect(err).not.toContain('hunter2');
  }
});

test('a password comes from the environment or a URL, and a wrong one is bad set-up', async () => {
  const { address } = context.server;
  expect((await doctor(address, { REDIS_PASSWORD: password })).code).toBe(0);
  expect((await doctor(`redis://:${encodeURIComponent(password)}@${address}/1`)).code).toBe(0);
  expect(await doctor(address)).toMatchObject({ code: 2, err: expect.stringContaining('REDIS_PASSWORD') });
  const wrong = await doctor(address, { REDIS_PASSWORD: 'hunter2' });
  expect(wrong).toMatchObject({ code: 2, err: expect.stringContaining('WRONGPASS') });
  expect(wrong.err).not.toContain('hunter2');
});

test('a node that is silent or dead ends with 3, in JSON too', async () => {
  const { server } = context;
  await server.freeze();
  const silent = await doctor(server.address, {}, '--connect-timeout', 200);
  expect(silent).toMatchObject({ code: 3, err: expect.stringContaining('is silent') });
  await server.kill();
  expect(await cli.json(['doctor', '--nodes', server.address])).toEqual({
    code: 3,
    exitCode: 3,
    error: `No node answered: ${server.address} refused the connection.`,
  });
});

test('TLS is verified against the given authority', async () => {
  const server = await startServer({ tls: true });
  onTestFinished(() => server.stop());
  const authority = join(newFolder(), 'ca.pem');
  writeFileSync(authority, server.ca);
  expect((await doctor(server.address, {}, '--tls-ca', authority, '--tls-servername', 'localhost')).code).toBe(0);
  expect(await doctor(`rediss://${server.address}`)).toMatchObject({
    code: 2,
    err: expect.stringContaining('--tls-ca'),
  });
});

test('progress is a bar on a terminal, which is cleared at the end', () => {
  const written = [];
  const progress = new Progress('writes', 30, { isTTY: true, write: (text) => written.push(text) > 0 });
  progress.update(10);
  progress.clear();
  expect(written).toEqual([`\r\x1b[K[${'#'.repeat(10)}${'-'.repeat(20)}] 10/30 writes`, '\r\x1b[K']);
});
