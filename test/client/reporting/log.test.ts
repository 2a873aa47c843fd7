import { execFile } from 'node:child_process';
import { EventEmitter } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { createLogger } from '../../../src/client/reporting/logger.js';
import { Reporter } from '../../../src/client/reporting/reporter.js';
import { Redis } from '../../../src/index.js';
import { memoryLogger, newFolder, record } from '../../support/clients.js';

/** The files of a log, oldest first. */
function filesOf(folder) {
  const [current, ...backups] = readdirSync(folder).sort();
  return [...backups, current].map((name) => join(folder, name));
}

function messagesIn(folder) {
  const lines = filesOf(folder).flatMap((file) => readFileSync(file, 'utf8').split('\n').slice(0, -1));
  return lines.map((line) => JSON.parse(line).msg);
}

/** Runs code with a `logger` in a process that then exits at once. */
function inProcess(options, code) {
  const source = JSON.stringify(join(__dirname, '../../../src/client/reporting/logger.ts'));
  const script = `const logger = require(${source}).createLogger(${JSON.stringify(options)}); ${code}; process.exit()`;
  return promisify(execFile)(process.execPath, ['--require', 'tsx/cjs', '--eval', script]);
}

test.each([0, 3])(
  'a file is rotated by size, and the newest %i backups are kept, for the owner alone',
  (maxBackups) => {
    const folder = join(newFolder(), 'logs');
    const log = { path: join(folder, 'redis.log'), maxSize: 1000, maxBackups, format: 'json' };
    const loggers = [createLogger({ log }), createLogger({ log })];
    const written = Array.from({ length: 200 }, (_, index) => `line ${index}`);
    for (const [index, line] of written.entries()) loggers[index % 2].info({}, line);

    const stats = filesOf(folder).map((file) => statSync(file));
    expect(stats.map(({ mode, size }) => [mode & 0o777, size <= 1000])).toEqual(
      Array(maxBackups + 1).fill([0o600, true]),
    );
    expect(statSync(folder).mode & 0o777).toBe(0o700);
    const kept = messagesIn(folder);
    expect(kept.length).toBeGreaterThan(maxBackups * 5);
    expect(kept).toEqual(written.slice(-kept.length));
  },
);

test('processes that share a path lose no line, though they rotate it and exit at once', async () => {
  const folder = newFolder();
  const log = { path: join(folder, 'redis.log'), maxSize: 20_000, maxBackups: 1000, format: 'json' };
  const write = "for (let index = 0; index < 1500; index++) logger.info({}, process.pid + ' ' + index)";
  await Promise.all([1, 2, 3].map(() => inProcess({ log }, write)));
  const messages = messagesIn(folder);
  expect([messages.length, new Set(messages).size]).toEqual([4500, 4500]);
});

test('stdout gets the same text as the file, and the default is warnings as JSON on stderr', async () => {
  const path = join(newFolder(), 'redis.log');
  const code = "logger.info({}, 'calm'); logger.warn({}, 'a\\nb\\x1b[2J\\x9b')";
  const [both, plain] = await Promise.all([inProcess({ log: { path, stdout: true } }, code), inProcess({}, code)]);
  expect(both).toEqual({ stdout: readFileSync(path, 'utf8'), stderr: '' });
  expect(both.stdout).toMatch(/^\S+ INFO \S+ calm\n\S+ WARN \S+ a\\u000ab\\u001b\[2J\\u009b\n$/);
  expect(plain).toMatchObject({ stdout: '', stderr: expect.stringMatching(/^[ -~]+\n$/) });
  expect(JSON.parse(plain.stderr)).toMatchObject({ level: 40, msg: 'a\nb\x1b[2J\x9b' });
});

test('a path that cannot be written is refused when the client is made', () => {
  const folder = newFolder();
  writeFileSync(join(folder, 'file'), '');
  for (const path of [folder, `${folder}/new/`, join(folder, 'file/redis.log')]) {
    const refusal = { code: 'INVALID_OPTION', message: expect.stringContaining(`but ${path} is not`) };
    expect(() => new Redis({ lazyConnect: true, log: { path } })).toThrow(expect.objectContaining(refusal));
  }
});

test('a file that fails later sends its lines to stderr, and is used again once it can be', () => {
  const folder = join(newFolder(), 'logs');
  const path = join(folder, 'redis.log');
  const logger = createLogger({ log: { path, format: 'json' } });
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  const warnings = vi.spyOn(process, 'emitWarning').mockReturnValue();
  onTestFinished(() => void vi.restoreAllMocks());
  rmSync(path);
  mkdirSync(path);
  for (const line of ['one', 'two']) logger.warn({}, line);
  rmSync(folder, { recursive: true });
  logger.warn({}, 'three');
  expect([stderr.mock.calls.length, warnings.mock.calls.length, messagesIn(folder)]).toEqual([2, 1, ['three']]);
});

test('arguments that Redis repeats in an error are kept out of the log', () => {
  const logger = memoryLogger();
  const reporter = new Reporter(new EventEmitter(), () => logger);
  reporter.fault(new Error("ERR unknown command 'hello', with args beginning with: '3' 'AUTH' 'app' 'hunter2'"));
  expect(logger.lines).toMatchObject([{ level: 'error', message: "ERR unknown command 'hello'" }]);
});

test('a logger that throws does not keep an event from its listeners', () => {
  const warnings = vi.spyOn(process, 'emitWarning').mockReturnValue();
  onTestFinished(() => void vi.restoreAllMocks());
  const client = new EventEmitter();
  const events = record(client, 'degraded');
  const fail = () => {
    throw new Error('closed');
  };
  new Reporter(client, () => ({ info: fail, warn: fail, error: fail })).emit('degraded', {
    node: null,
    slots: [[0, 1]],
  });
  expect([events.length, warnings.mock.calls]).toEqual([1, [['The logger failed: closed']]]);
});
