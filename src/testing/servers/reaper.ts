import { type ChildProcess, spawn } from 'node:child_process';
import { mkdtempSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

// No handler runs when this process gets SIGKILL, but its pipes always close. A shell outside our process group reads
// the current list of children from one, and cleans up when the pipe ends.
const SCRIPT = `
while read -r line; do children=$line; done
if [ -n "$children" ]; then kill -9 $children; sleep 1; fi
rm -rf -- "$1"
`;

const children = new Set<number>();
let reaper: { root: string; pipe: Socket } | undefined;

function startReaper(): { root: string; pipe: Socket } {
  const root = mkdtempSync(join(tmpdir(), 'redis-cluster-fallback-'));
  const shell = spawn('/bin/sh', ['-c', SCRIPT, 'reaper', root], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const pipe = shell.stdin as Socket;
  const warn = (error: Error) => process.emitWarning(`Servers may outlive this process: ${error.message}`);
  shell.on('error', warn).unref();
  pipe.on('error', warn).unref();
  return { root, pipe };
}

/** A new folder that is removed when this process ends, however it ends. */
export function temporaryFolder(prefix: string): string {
  reaper ??= startReaper();
  return mkdtempSync(join(reaper.root, `${prefix}-`));
}

/** Has `child` killed when this process ends, however it ends. */
export function killOnExit(child: ChildProcess): void {
  const { pid } = child;
  if (pid === undefined) return;
  reaper ??= startReaper();
  const { pipe } = reaper;
  const report = () => pipe.write(`${[...children].join(' ')}\n`);
  children.add(pid);
  report();
  child.once('exit', () => {
    children.delete(pid);
    report();
  });
}
