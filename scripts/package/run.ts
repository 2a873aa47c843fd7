import { execFile } from 'node:child_process';
import { killOnExit } from '../cluster/index.js';

const TIMEOUT = 300_000;

/** Resolves with the program's output, and rejects with all of it. */
export function run(folder: string, program: string, ...args: string[]): Promise<string> {
  // Under `npm run` these describe this package, and would lead a nested npm back to it.
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_local_prefix)|^GIT_/.test(name),
  );
  const options = { cwd: folder, env: Object.fromEntries(inherited), timeout: TIMEOUT, maxBuffer: 2 ** 26 };
  return new Promise((resolve, reject) => {
    const child = execFile(program, args, options, (error, output, errors) => {
      if (error)
        reject(new Error(`${program} ${args.join(' ')} failed in ${folder}:\n${output}${errors || error.message}`));
      else resolve(output);
    });
    killOnExit(child);
  });
}

/** Prints the step with its time, once it has passed. */
export async function step<Result>(name: string, work: () => Promise<Result>): Promise<Result> {
  const start = performance.now();
  const result = await work();
  console.log(`ok  ${name} (${((performance.now() - start) / 1000).toFixed(1)} s)`);
  return result;
}
