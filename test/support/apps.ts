import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { killOnExit } from '../../scripts/cluster/index.js';

/** Starts an app in a process of its own. `target` is startup nodes, or the host and port of a standalone server. */
export function startApp(target, fallback) {
  const options = { logger: false, fallback: { checkInterval: 50, ...fallback } };
  const args = ['--import', 'tsx', join(__dirname, 'app-process.ts'), JSON.stringify({ target, options })];
  const child = spawn(process.execPath, args, { stdio: ['ignore', 'inherit', 'inherit', 'ipc'] });
  killOnExit(child);
  const exited = once(child, 'exit').then(([code]) => code);
  const waiting = new Map();
  let nextId = 0;
  child.on('message', ({ id, value, error }) => {
    const { resolve, reject } = waiting.get(id);
    if (error) reject(Object.assign(new Error(error.message), error));
    else resolve(value);
  });
  child.on('exit', (code) => {
    if (code) for (const { reject } of waiting.values()) reject(new Error(`The app exited with code ${code}`));
  });
  const app = {
    child,
    exited,
    call: (method, ...args) =>
      new Promise((resolve, reject) => {
        waiting.set(nextId, { resolve, reject });
        child.send({ id: nextId++, method, args });
      }),
    async kill() {
      child.kill('SIGKILL');
      await exited;
    },
  };
  onTestFinished(() => app.kill());
  return app;
}
