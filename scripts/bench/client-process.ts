import { type ChildProcess, fork } from 'node:child_process';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ModuleKind, ScriptTarget, transpileModule } from 'typescript';
import { killOnExit, temporaryFolder } from '../cluster/index.js';
import type { Jobs } from './worker/jobs.js';
import type { JobRequest, JobResponse } from './worker/main.js';

export const REPOSITORY = join(__dirname, '..', '..');

const JOB_TIMEOUT = 900_000;
const EXIT_TIMEOUT = 20_000;

let entryPoint: string | undefined;

/** Clients run on plain Node.js: a TypeScript loader would add its own thread and memory to every figure. */
function compileWorker(): string {
  const source = join(__dirname, 'worker');
  const output = temporaryFolder('worker');
  const compilerOptions = { module: ModuleKind.CommonJS, target: ScriptTarget.ES2022 };
  for (const file of readdirSync(source)) {
    const { outputText } = transpileModule(readFileSync(join(source, file), 'utf8'), { compilerOptions });
    writeFileSync(join(output, file.replace(/\.ts$/, '.js')), outputText);
  }
  return join(output, 'main.js');
}

/** A process that holds one client and runs one job at a time. */
export class ClientProcess {
  readonly #label: string;
  readonly #child: ChildProcess;
  readonly #exited: Promise<void>;
  #settle: ((response: JobResponse) => void) | undefined;

  constructor(label: string, nodeFlags: string[]) {
    entryPoint ??= compileWorker();
    this.#label = label;
    this.#child = fork(entryPoint, {
      execArgv: ['--expose-gc', ...nodeFlags],
      env: { ...process.env, NODE_PATH: join(REPOSITORY, 'node_modules') },
    });
    killOnExit(this.#child);
    this.#child.on('message', (response: JobResponse) => this.#settle?.(response));
    this.#child.on('error', (error) => this.#settle?.({ error: error.message }));
    this.#exited = new Promise((resolve) => {
      this.#child.once('exit', (code, signal) => {
        this.#settle?.({ error: `its process ended with ${signal ?? `code ${code}`}` });
        resolve();
      });
    });
  }

  run<Name extends keyof Jobs>(name: Name, ...args: Parameters<Jobs[Name]>): Promise<Awaited<ReturnType<Jobs[Name]>>> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => this.#settle?.({ error: `no result in ${JOB_TIMEOUT} ms` }), JOB_TIMEOUT);
      this.#settle = (response) => {
        clearTimeout(timer);
        this.#settle = undefined;
        if ('error' in response) reject(new Error(`${this.#label}, ${name}: ${response.error}`));
        else resolve(response.result as Awaited<ReturnType<Jobs[Name]>>);
      };
      this.#child.send({ name, args } satisfies JobRequest);
    });
  }

  /** Ends the process without closing its client. */
  async stop(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), EXIT_TIMEOUT);
    await this.#exited;
    clearTimeout(timer);
  }
}
