import pino, { type DestinationStream } from 'pino';
import { checkGroup, invalidOption, LOG_RULES, show } from '../options/checks.js';
import type { ClientOptions, LogOptions } from '../options/options.js';
import { LogFile } from './log-file.js';

export type Logger = Exclude<ClientOptions['logger'], false | undefined>;

const NAME = 'redis-cluster-fallback';
const DEFAULT_MAX_SIZE = 16 * 1024 * 1024;
const SILENT: Logger = { info() {}, warn() {}, error() {} };

/** One stream for each descriptor, however many clients there are. */
const standardStreams = new Map<number, DestinationStream>();

function standardStream(fd: 1 | 2): DestinationStream {
  const stream = standardStreams.get(fd) ?? pino.destination({ fd, sync: true }).on('error', () => {});
  standardStreams.set(fd, stream);
  return stream;
}

/** A message may quote a server or a path. In JSON and in text alike, it must not drive a terminal or forge a line. */
function escapeControls(line: string): string {
  return line.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}

function toText(json: string): string {
  const { time, level, pid, msg, code, file } = JSON.parse(json);
  const details = `${code ? ` code=${code}` : ''}${file ? ` file=${file}` : ''}`;
  return `${new Date(time).toISOString()} ${pino.levels.labels[level]?.toUpperCase()} ${NAME}[${pid}]: ${msg}${details}`;
}

function build(options: LogOptions): Logger {
  const { path, stdout, maxSize = DEFAULT_MAX_SIZE, maxBackups = 5, format = 'text', level = 'info' } = options;
  const streams: DestinationStream[] = path === undefined ? [] : [new LogFile(path, maxSize, maxBackups)];
  if (stdout || path === undefined) streams.push(standardStream(stdout ? 1 : 2));
  const write = (json: string): void => {
    const line = `${escapeControls(format === 'text' ? toText(json) : json.trimEnd())}\n`;
    for (const stream of streams) stream.write(line);
  };
  return pino({ name: NAME, level }, { write });
}

/** Throws INVALID_OPTION, also for a path that cannot be written. The logger holds nothing that needs closing. */
export function createLogger({ logger, log }: ClientOptions): Logger {
  const options = checkGroup<LogOptions>('log', log, LOG_RULES);
  if (logger !== undefined && log !== undefined) throw invalidOption('Give either logger or log, not both.');
  if (logger === undefined) return build(log === undefined ? { format: 'json', level: 'warn' } : options);
  if (logger === false) return SILENT;
  if ((['info', 'warn', 'error'] as const).every((name) => typeof logger?.[name] === 'function')) return logger;
  throw invalidOption(`logger must be a pino logger or false, but it is ${show(logger)}.`);
}
