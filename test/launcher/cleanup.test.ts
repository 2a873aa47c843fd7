import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';

const FROZEN_SERVER = `
require('./scripts/cluster/index.ts').startServer().then(async (server) => {
  const [, folder] = await server.call('CONFIG', 'GET', 'dir');
  await server.freeze();
  console.log(JSON.stringify({ port: server.port, folder }));
});`;

function refuses(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => false,
      (error) => error.code === 'ECONNREFUSED',
    )
    .finally(() => socket.destroy());
}

test.each(['SIGINT', 'SIGKILL'])(
  'a frozen server and its files are gone after the launcher gets %s',
  async (signal) => {
    const launcher = spawn(process.execPath, ['--import', 'tsx', '-e', FROZEN_SERVER]);
    onTestFinished(() => launcher.kill('SIGKILL'));
    const { port, folder } = JSON.parse((await once(launcher.stdout, 'data'))[0]);
    expect(await refuses(port)).toBe(false);
    launcher.kill(signal);
    await waitFor(() => refuses(port));
    await waitFor(() => !existsSync(folder));
  },
);

test('a REDIS_SERVER that does not run is reported, not passed over', () => {
  const { status, stderr } = spawnSync(process.execPath, ['--import', 'tsx', 'scripts/cluster/main.ts'], {
    env: { ...process.env, REDIS_DOCKER: '', REDIS_SERVER: './no-such-server' },
    encoding: 'utf8',
  });
  expect(status).toBe(1);
  expect(stderr).toContain('REDIS_SERVER names "./no-such-server"');
});
