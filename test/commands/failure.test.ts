import { expect, it } from 'vitest';
import { classifyReply, isConfigurationFault } from '../../src/commands/failure.js';
import { FallbackError, isCrossSlot, isTryAgain, parseRedirect, ReplyError } from '../../src/index.js';

const reply = (message) => new ReplyError(message);

it.each([
  ['MOVED 3999 127.0.0.1:6381', { type: 'MOVED', slot: 3999, host: '127.0.0.1', port: 6381 }],
  ['ASK 0 redis-1.internal:7000', { type: 'ASK', slot: 0, host: 'redis-1.internal', port: 7000 }],
  ['MOVED 16383 2001:db8::1:7000', { type: 'MOVED', slot: 16383, host: '2001:db8::1', port: 7000 }],
  ['MOVED 1 [::1]:7000', { type: 'MOVED', slot: 1, host: '::1', port: 7000 }],
  ['MOVED 1 :7000', { type: 'MOVED', slot: 1, host: '', port: 7000 }],
  ...['MOVED 16384 h:1', 'MOVED 1 h:0', 'MOVED 1 h:65536', 'MOVED 1 h', 'MOVED', 'ERR MOVED 1 h:1'].map((text) => [
    text,
    null,
  ]),
])('parseRedirect reads %s', (message, expected) => {
  expect(parseRedirect(reply(message))).toEqual(expected);
});

it.each([undefined, null, 7, {}, reply('ERR other'), new FallbackError('CLOSED', 'closed')])(
  '%s is no redirect, TRYAGAIN or CROSSSLOT',
  (value) => {
    expect([parseRedirect(value), isTryAgain(value), isCrossSlot(value)]).toEqual([null, false, false]);
  },
);

it.each([
  ['TRYAGAIN Multiple keys request during rehashing of slot', 'try-again'],
  ['CLUSTERDOWN Hash slot not served', 'unassigned'],
  ['CLUSTERDOWN The cluster is down', 'refusing'],
  ['LOADING Redis is loading the dataset in memory', 'refusing'],
  ['LOADING Valkey is loading the dataset in memory', 'refusing'],
  ['BUSY Redis is busy running a script.', 'refusing'],
  ['NOSCRIPT No matching script. Please use EVAL.', 'no-script'],
  ['BUSY worker is busy', 'final'],
  ['EXECABORT Transaction discarded because of: MASTERDOWN Link with MASTER is down', 'refusing'],
  ["READONLY You can't write against a read only replica.", 'read-only'],
  ['REDIRECT 10.0.0.2:6379', 'read-only'],
  ['no upstream host', 'refusing'],
  ['ERR Connection refused', 'refusing'],
  ['ERR no server avaliable', 'refusing'],
  ['ERR handle response, slot is not ready, may be offline', 'refusing'],
  ['upstream protocol error', 'cut-off'],
  ['ERR Connection timed out', 'cut-off'],
  ['ERR unknown', 'cut-off'],
  ['ERR server connection close', 'cut-off'],
  ['ERR handle response, backend conn reset', 'cut-off'],
  ["ERR unknown command 'x'", 'final'],
  ['BUSYGROUP Consumer Group name already exists', 'final'],
  ['OOM command not allowed when used memory > maxmemory', 'final'],
  [`CLUSTERDOWN The cluster is down script: ${'a'.repeat(40)}, on @user_script:1.`, 'final'],
])('%s is %s', (message, kind) => {
  expect(classifyReply(reply(message)).kind).toBe(kind);
});

it.each([
  ['CERT_HAS_EXPIRED', true],
  ['DEPTH_ZERO_SELF_SIGNED_CERT', true],
  ['ERR_SSL_WRONG_VERSION_NUMBER', true],
  ['ECONNREFUSED', false],
  ['ENOTFOUND', false],
  ['EAI_AGAIN', false],
])('%s is a configuration fault: %s', (code, expected) => {
  expect(isConfigurationFault(Object.assign(new Error('failed'), { code }))).toBe(expected);
});
