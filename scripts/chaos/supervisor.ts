import { type ChildProcess, fork } from 'node:child_process';
import { closeSync, openSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { build, type Plugin } from 'esbuild';
import { killOnExit, temporaryFolder } from '../cluster/index.js';
import type { AppSettings, Notice, Order } from './app.js';
import { type Call, type Incarnation, nextIndex, readHistory } from './history.js';
import { HANG_LIMIT } from './violation.js';

const START_LIMIT = 60_000;
const FINISH_LIMIT = 100_000;

type Setup = Omit<AppSettings, 'firstIndex' | 'historyFile'>;

interface AppProcess {
  child: ChildProcess;
  loaded: Promise<boolean>;
  /** Resolves with the exit code or the signal. */
  exited: Promise<number | string>;
}

/** Resolves with false if the process ends or the time runs out first. */
function hear(child: ChildProcess, notice: Notice, timeout: number): Promise<boolean> {
  return new Promise((resolve) => {
    const end = (heard: boolean): void => {
      clearTimeout(timer);
      child.off('message', onMessage).off('exit', onExit);
      resolve(heard);
    };
    const onMessage = (message: unknown) => message === notice && end(true);
    const onExit = () => end(false);
    const timer = setTimeout(onExit, timeout);
    child.on('message', onMessage).on('exit', onExit);
  });
}

/** Has the apps run the client of another checkout. */
function clientFrom(checkout: string): Plugin {
  return {
    name: 'client',
    setup: (bundler) =>
      bundler.onResolve({ filter: /^\.\.\/\.\.\/src\/(index|journal\/journal)\.js$/ }, ({ path }) => ({
        path: resolve(checkout, 'scripts/chaos', path.replace(/js$/, 'ts')),
      })),
  };
}

/** One file loads quickly, and keeps every incarnation on the same code while the source is being edited. */
export async function bundleApp(checkout?: string): Promise<string> {
  const outfile = join(temporaryFolder('chaos-app'), 'app.js');
  await build({
    entryPoints: [join(__dirname, 'app.ts')],
    outfile,
    bundle: true,
    platform: 'node',
    plugins: checkout ? [clientFrom(checkout)] : [],
    logLevel: 'silent',
  });
  return outfile;
}

/** Runs one app, one incarnation after another. */
export class Supervisor {
  readonly incarnations: Incarnation[] = [];
  readonly #program: string;
  readonly #setup: Setup;
  readonly #folder: string;
  #current: AppProcess | undefined;
  /** Loaded ahead, so that a restart can come as quickly as the schedule asks. */
  #spare: AppProcess;
  /** The old process of a deploy, while it runs beside the new one. */
  #retiring: AppProcess | undefined;
  #nextIndex = 0;
  #stalled = false;

  constructor(program: string, setup: Setup, folder: string) {
    this.#program = program;
    this.#setup = setup;
    this.#folder = folder;
    this.#spare = this.#fork();
  }

  #fork(): AppProcess {
    const output = openSync(this.#outputFile, 'a');
    const child = fork(this.#program, {
      execArgv: [],
      stdio: ['ignore', output, output, 'ipc'],
    });
    closeSync(output);
    killOnExit(child);
    // An order can cross the app's death, which its exit reports.
    child.on('error', () => {});
    const exited = new Promise<number | string>((resolve) => {
      child.once('exit', (code, signal) => resolve(code ?? `${signal}`));
    });
    return { child, exited, loaded: hear(child, 'loaded', START_LIMIT) };
  }

  get #outputFile(): string {
    return join(this.#folder, `app-${this.#setup.app}.log`);
  }

  #historyFile({ app, number }: Incarnation): string {
    return join(this.#folder, `app-${app}-${number}.jsonl`);
  }

  #send(order: Order): void {
    this.#current?.child.send(order);
  }

  /** Resolves as the app begins to open its journal. */
  async start(): Promise<void> {
    const { app, dedupe } = this.#setup;
    const current = this.#spare;
    if (!(await current.loaded)) throw new Error(`App ${app} did not load. See app-${app}.log in the artefacts.`);
    this.#current = current;
    this.#stalled = false;
    current.child.on('message', (notice: Notice) => {
      if (notice === 'stalled' || notice === 'flowing') this.#stalled = notice === 'stalled';
    });
    this.#spare = this.#fork();
    const identity = { app, dedupe, number: this.incarnations.length, pid: current.child.pid ?? 0 };
    const incarnation: Incarnation = {
      ...identity,
      endedAt: 0,
      inherited: [],
      elsewhere: [],
      recoveries: [],
      failures: [],
    };
    this.incarnations.push(incarnation);
    const historyFile = this.#historyFile(incarnation);
    writeFileSync(historyFile, '');
    this.#send({ ...this.#setup, firstIndex: this.#nextIndex, historyFile });
  }

  untilNotice(notice: Notice, timeout = START_LIMIT): Promise<boolean> {
    if (notice === 'replaying') this.#send('watch-replay');
    return this.#current ? hear(this.#current.child, notice, timeout) : Promise.resolve(false);
  }

  signal(signal: NodeJS.Signals): void {
    this.#current?.child.kill(signal);
  }

  /** An app with a very old call is first given time to settle it, or the kill would hide a hang. */
  async kill(): Promise<void> {
    if (this.#stalled) await this.untilNotice('flowing', HANG_LIMIT);
    this.signal('SIGKILL');
    await this.#reap(this.#current, this.incarnations.at(-1), 'SIGKILL');
    this.#current = undefined;
  }

  /** Starts the next incarnation beside this one, which makes no more calls and closes after `meanwhile`. */
  async deploy(meanwhile: () => Promise<unknown>): Promise<void> {
    const old = this.incarnations.at(-1) as Incarnation;
    this.#send('retire');
    await this.untilNotice('retired');
    this.#retiring = this.#current;
    this.#nextIndex = Math.max(this.#nextIndex, nextIndex(this.#historyFile(old)));
    await this.start();
    await this.untilNotice('serving');
    await meanwhile();
    await this.#end(this.#retiring, old, 'close');
  }

  /** Has the app drain and close its client. */
  finish(): Promise<void> {
    return this.#end(this.#current, this.incarnations.at(-1), 'finish');
  }

  /** Once told to close, an app must exit by itself. */
  async #end(running: AppProcess | undefined, incarnation: Incarnation | undefined, order: Order): Promise<void> {
    running?.child.send(order);
    const timer = setTimeout(() => {
      const message = `It was still running ${FINISH_LIMIT} ms after it was told to close.`;
      incarnation?.failures.push({ kind: 'hung', message });
      running?.child.kill('SIGKILL');
    }, FINISH_LIMIT);
    await this.#reap(running, incarnation, 0);
    clearTimeout(timer);
  }

  async #reap(
    running: AppProcess | undefined,
    incarnation: Incarnation | undefined,
    expected: number | string,
  ): Promise<void> {
    if (!running || !incarnation) return;
    const end = await running.exited;
    incarnation.endedAt = Date.now();
    if (end !== expected) incarnation.failures.push({ kind: 'crashed', message: `It ended with ${end}.` });
    this.#nextIndex = Math.max(this.#nextIndex, nextIndex(this.#historyFile(incarnation)));
  }

  readCalls(): Call[] {
    return this.incarnations.flatMap((incarnation) => readHistory(this.#historyFile(incarnation), incarnation));
  }

  async stop(): Promise<void> {
    const all = [this.#spare, this.#current, this.#retiring];
    for (const each of all) each?.child.kill('SIGKILL');
    await Promise.all(all.map((each) => each?.exited));
  }
}
