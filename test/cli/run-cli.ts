import { execFile } from 'node:child_process';
import { copyFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import { afterAll, beforeAll } from 'vitest';

const ROOT = join(__dirname, '../..');

/** Runs the command line as a process. It is bundled once for the file, which makes each start several times quicker. */
export function useCli() {
  let home = '';
  const main = () => join(home, 'dist/cli/main.js');
  beforeAll(async () => {
    home = mkdtempSync(join(tmpdir(), 'rcf-cli-'));
    copyFileSync(join(ROOT, 'package.json'), join(home, 'package.json'));
    await build({
      entryPoints: [join(ROOT, 'src/cli/main.ts')],
      outfile: main(),
      bundle: true,
      platform: 'node',
      logLevel: 'error',
    });
  });
  afterAll(() => rmSync(home, { recursive: true, force: true }));

  const run = (file, args, env) =>
    new Promise<{ code: number | string; out: string; err: string }>((resolve) => {
      const options = { cwd: home, env: { PATH: process.env.PATH, ...env }, timeout: 30_000 };
      execFile(file, args, options, (error, out, err) =>
        resolve({ code: error?.signal ?? error?.code ?? 0, out, err }),
      );
    });
  const cli = (args, env = {}) => run(process.execPath, [main(), ...args.map(String)], env);
  /** Runs a line that begins `npx redis-cluster-fallback`, as a shell reads it. */
  const shell = (line, env = {}) =>
    run('sh', ['-c', `npx() { shift; "$NODE" "$MAIN" "$@"; }; ${line}`], {
      ...env,
      NODE: process.execPath,
      MAIN: main(),
    });
  const json = async (args, env = {}) => {
    const { code, out } = await cli([...args, '--json'], env);
    return { code, ...JSON.parse(out) };
  };
  return Object.assign(cli, { json, shell });
}
