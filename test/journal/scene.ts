import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished, vi } from 'vitest';
import { Journal } from '../../src/journal/journal.js';

export const ALL = { perSlot: 1e9, records: 1e9, bytes: 1e12 };

export function set(key, value, slot = 1, rest = {}) {
  return { slot, at: 1_700_000_000_000.25, operations: [{ name: 'set', key, args: [value], ...rest }] };
}

/** Resolves with the error that the append was given, if any. */
export function tryAppend(journal, draft) {
  return new Promise((resolve) => journal.append(draft, resolve));
}

export async function append(journal, ...drafts) {
  const error = (await Promise.all(drafts.map((draft) => tryAppend(journal, draft)))).find(Boolean);
  if (error) throw error;
}

export function readKey(journal, key) {
  return journal.withHistory(key, async ({ chunks }) => {
    const all = [];
    for await (const records of chunks()) all.push(...records);
    return all;
  });
}

export function keysIn(records) {
  return records.map((record) => record.operations[0].key);
}

/** Reads a slot as a replay would, and so empties it. */
export async function drain(journal, slot = 1) {
  const records = [];
  for (;;) {
    const [batch] = await journal.readBatches([slot], ALL);
    if (!batch) return records;
    records.push(...batch);
    journal.drop(slot, batch[0].origin, batch.at(-1).seq);
  }
}

export function diskError(code) {
  return Object.assign(new Error(`${code}: injected`), { code });
}

/** Makes callback functions of node:fs fail until the returned function is called. */
export function breakDisk(code, ...names) {
  const spies = names.map((name) =>
    vi.spyOn(fs, name).mockImplementation((...args) => setImmediate(args.at(-1), diskError(code))),
  );
  return () => {
    for (const spy of spies) spy.mockRestore();
  };
}

/** A temporary folder with the journals and child processes that use it, all gone when the test ends. */
export function createScene(subfolder = 'journals') {
  const root = fs.mkdtempSync(join(tmpdir(), 'rcf-'));
  const dir = join(root, subfolder);
  const problems = [];
  const endings = [];
  onTestFinished(async () => {
    vi.restoreAllMocks();
    await Promise.allSettled(endings.map((end) => end()));
    fs.rmSync(root, { recursive: true, force: true });
  });

  const paths = (pattern = /./) =>
    fs
      .readdirSync(dir, { recursive: true })
      .map((name) => join(dir, name))
      .filter((path) => pattern.test(path))
      .sort();

  async function openUnread(options = {}) {
    const journal = await Journal.open({
      dir,
      name: 'test',
      target: ['127.0.0.1:1'],
      durability: 'fsync',
      flushInterval: 3000,
      maxQueue: 1000,
      maxBytes: 2 ** 30,
      onProblem: (error) => problems.push(error),
      onRecord: () => {},
      isExpired: () => true,
      ...options,
    });
    endings.push(() => journal.close());
    return journal;
  }

  async function open(options = {}) {
    const journal = await openUnread(options);
    await journal.whenRead();
    return journal;
  }

  /** Runs a role of child.ts. `limit` is a shell command to run first. */
  function start(role, options = {}, limit = 'true') {
    const command = [process.execPath, '--import', 'tsx', join(__dirname, 'child.ts'), role];
    const child = spawn('sh', ['-c', `${limit} && exec "$@"`, 'sh', ...command, JSON.stringify({ dir, ...options })], {
      stdio: ['pipe', 'pipe', 'inherit'],
      // A limit on file size must not cut short the files of a cache that other processes share.
      env: limit === 'true' ? process.env : { ...process.env, TSX_DISABLE_CACHE: '1' },
    });
    const exited = once(child, 'close');
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    const next = async () => {
      const { value } = await lines.next();
      return value && JSON.parse(value);
    };
    const kill = () => {
      child.kill('SIGKILL');
      return exited;
    };
    endings.push(kill);
    return { child, exited, next, kill };
  }

  /** Leaves a dead journal with these records, without adopting any other, and returns its id. */
  async function leave(...drafts) {
    const elsewhere = fs.mkdtempSync(join(root, 'other-'));
    const journal = await open({ dir: elsewhere });
    await append(journal, ...drafts);
    await journal.close();
    fs.cpSync(elsewhere, dir, { recursive: true });
    return journal.id;
  }

  const segments = () => paths(/segment-\d+\.jsonl$/);
  const diskBytes = () => segments().reduce((total, path) => total + fs.statSync(path).size, 0);
  const text = () => segments().reduce((all, path) => all + fs.readFileSync(path, 'utf8'), '');
  return { root, dir, problems, open, openUnread, start, leave, paths, segments, diskBytes, text };
}
