import { inspect } from 'node:util';
import { FallbackError } from '../../errors.js';
import type { BindOptions, FallbackOptions, LimitOptions, LogOptions, MemoryOptions, ViewOptions } from './options.js';

export interface Rule {
  /** Completes "must be ...". */
  expected: string;
  test(value: unknown): boolean;
}

type Rules<Options> = { [Name in keyof Options]-?: Rule };

/** Longer delays overflow Node's timers, which then fire at once. */
export const MAX_DELAY = 2 ** 31 - 1;

export function oneOf(...choices: string[]): Rule {
  const expected = choices.map((choice) => `"${choice}"`).join(' or ');
  return { expected, test: (value) => choices.includes(value as string) };
}

export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): Rule {
  const expected = `a whole number ${max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`}`;
  return { expected, test: (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max };
}

export function milliseconds(min: number): Rule {
  const expected = `a number of milliseconds from ${min} to ${MAX_DELAY}`;
  return { expected, test: (value) => typeof value === 'number' && value >= min && value <= MAX_DELAY };
}

const flag: Rule = { expected: 'true or false', test: (value) => typeof value === 'boolean' };
const text: Rule = {
  expected: 'a string that is not empty',
  test: (value) => typeof value === 'string' && value !== '' && !value.includes('\0'),
};
const winner = oneOf('local-wins', 'remote-wins');

export const READ_FROM = oneOf('master', 'replica', 'any');

export const FALLBACK_RULES: Rules<FallbackOptions> = {
  dir: text,
  name: text,
  durability: oneOf('fsync', 'write', 'batch'),
  flushInterval: milliseconds(1),
  maxQueue: wholeNumber(1),
  maxBytes: wholeNumber(1),
  timeout: milliseconds(1),
  maxRetries: wholeNumber(0),
  checkInterval: milliseconds(1),
  onClusterDown: oneOf('degrade', 'reject'),
  unknownKeys: oneOf('miss', 'reject'),
  exclusive: oneOf('reject', 'local'),
  scripts: oneOf('reject', 'local'),
  inDoubt: oneOf('reject', 'dedupe'),
  conflict: {
    expected: `${winner.expected} or a function`,
    test: (value) => typeof value === 'function' || winner.test(value),
  },
  waitForReplicas: wholeNumber(0),
};

export const MEMORY_RULES: Rules<MemoryOptions> = {
  maxBytes: wholeNumber(1),
  maxAge: {
    expected: 'a number of milliseconds of at least 0',
    test: (value) => typeof value === 'number' && value >= 0,
  },
  serveReads: flag,
  track: flag,
  refill: flag,
};

export const LIMIT_RULES: Rules<LimitOptions> = {
  queuedCommands: wholeNumber(1),
  dedicatedConnections: wholeNumber(1),
  dedicatedWait: milliseconds(0),
  // A record is one string in memory, and escaping can make it several times the size of its value.
  localValueBytes: wholeNumber(1, 80 * 1024 * 1024),
  baseValueBytes: wholeNumber(0),
};

export const LOG_RULES: Rules<LogOptions> = {
  path: text,
  stdout: flag,
  maxSize: wholeNumber(1),
  maxBackups: wholeNumber(0),
  format: oneOf('text', 'json'),
  level: oneOf('trace', 'debug', 'info', 'warn', 'error', 'fatal', 'silent'),
};

export const VIEW_RULES: Rules<ViewOptions> = {
  readFrom: READ_FROM,
  unknownKeys: FALLBACK_RULES.unknownKeys,
  exclusive: FALLBACK_RULES.exclusive,
  scripts: FALLBACK_RULES.scripts,
  commandTimeout: milliseconds(0),
  followRedirects: flag,
  fallback: flag,
};

export const BIND_RULES: Rules<BindOptions> = { ...VIEW_RULES, dedicated: flag };

/** A value for a message. Objects and addresses are only named, as they may hold a password. */
export function show(value: unknown): string {
  if (Array.isArray(value)) return value.length === 0 ? 'an empty array' : 'an array';
  if (typeof value === 'object' && value !== null) return 'an object';
  if (typeof value === 'function') return 'a function';
  if (typeof value === 'string' && /@|:\/\/|password/i.test(value)) return 'a string';
  return inspect(value, { maxStringLength: 100 });
}

export function invalidOption(message: string): FallbackError {
  return new FallbackError('INVALID_OPTION', message);
}

export function check<Value>(name: string, value: Value, rule: Rule): Value {
  if (value === undefined || rule.test(value)) return value;
  throw invalidOption(`${name} must be ${rule.expected}, but it is ${show(value)}.`);
}

/** Checks every name and value of a group, and returns those that are set. */
export function checkGroup<Options extends object>(group: string, given: unknown, rules: Rules<Options>): Options {
  if (given === undefined) return {} as Options;
  if (typeof given !== 'object' || given === null || Array.isArray(given)) {
    throw invalidOption(`${group} must be an object, but it is ${show(given)}.`);
  }
  const entries = Object.entries(given);
  for (const [name, value] of entries) {
    if (!Object.hasOwn(rules, name)) {
      // A misplaced password must not be shown.
      const shown = /pass|pwd|secret|token|auth|key$/i.test(name) ? '' : ` (set to ${show(value)})`;
      throw invalidOption(
        `${group}.${name}${shown} is not an option. The options are ${Object.keys(rules).join(', ')}.`,
      );
    }
    check(`${group}.${name}`, value, rules[name as keyof Options]);
  }
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined)) as Options;
}
