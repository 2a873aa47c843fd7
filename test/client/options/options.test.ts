import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Redis as Ioredis, Cluster as IoredisCluster } from 'ioredis';
import { describe, expect, it } from 'vitest';
import {
  BIND_RULES,
  FALLBACK_RULES,
  LIMIT_RULES,
  LOG_RULES,
  MEMORY_RULES,
} from '../../../src/client/options/checks.js';
import { configureCluster } from '../../../src/client/options/configuration.js';
import { Cluster, Redis } from '../../../src/index.js';
import { memoryLogger } from '../../support/clients.js';

const MIB = 1024 * 1024;
const NODES = [{ port: 7000 }];
const GROUPS = { fallback: FALLBACK_RULES, memory: MEMORY_RULES, limits: LIMIT_RULES, log: LOG_RULES };
const NAMES = Object.entries(GROUPS).flatMap(([group, rules]) => Object.keys(rules).map((name) => [group, name]));

const lazyCluster = (options, nodes = NODES) => new Cluster(nodes, { lazyConnect: true, ...options });
const lazyRedis = (options) => new Redis({ lazyConnect: true, ...options });
const invalid = (pattern) =>
  expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringMatching(pattern) });

describe.each([
  ['Cluster', lazyCluster],
  ['Redis', lazyRedis],
])('%s', (_, create) => {
  it('checks every option of every group, and shows the value', () => {
    for (const [group, name] of NAMES) {
      expect(() => create({ [group]: { [name]: -7 } })).toThrow(invalid(`^${group}.${name} must be .* but it is -7`));
    }
  });

  it.each([
    [{ fallback: { durabilty: 'write' } }, /fallback.durabilty \(set to 'write'\) is not an option.*durability/],
    [{ fallback: { password: 'hunter2' } }, /^fallback.password is not an option/],
    [{ fallback: { timeout: '1000' } }, /'1000'/],
    [{ fallback: { timeout: 2 ** 31 } }, /2147483648/],
    [{ fallback: { maxBytes: NaN } }, /NaN/],
    [{ fallback: 'no' }, /fallback must be an object/],
    [{ memory: null }, /memory must be an object/],
    [{ fallback: false, memory: { refill: true } }, /needs the fallback/],
    [{ readFrom: 'slave' }, /readFrom must be .*'slave'/],
    [{ logger: true }, /logger must be/],
    [{ logger: false, log: {} }, /not both/],
  ])('refuses %j', (options, pattern) => {
    expect(() => create(options)).toThrow(invalid(pattern));
  });

  it('checks the options of views and handles', () => {
    const client = create({ fallback: false });
    expect(() => client.withOptions({ dedicated: true })).toThrow(invalid(/dedicated .*is not an option/));
    expect(() => client.withOptions({ fallback: true })).toThrow(invalid(/whose fallback is false/));
    expect(() => client.bindKeys(['k'], { commandTimeout: -1 })).toThrow(invalid(/-1/));
    expect(() => client.bindKeys(['k'], 'replica')).toThrow(invalid(/must be an object/));
    expect(() => client.slotState(16384)).toThrow(expect.objectContaining({ code: 'INVALID_VALUE' }));
  });
});

it.each([
  [{ redisOptions: { protocol: 4 } }, /protocol must be 2 or 3/],
  [{ redisOptions: { protocol: 2, replyMapping: 'resp3' } }, /needs protocol 3/],
  [{ redisOptions: { protocol: 2 }, memory: { serveReads: true } }, /needs RESP3/],
  [{ natMap: { 'a:1': 'b:2' } }, /natMap\['a:1'\].port/],
  [{ dnsLookup: '8.8.8.8' }, /dnsLookup must be a function/],
  [{ maxRedirections: -1 }, /maxRedirections/],
])('Cluster refuses %j before it can pass for an outage', (options, pattern) => {
  expect(() => lazyCluster(options)).toThrow(invalid(pattern));
});

it.each([[[]], ['redis://:hunter2@host'], [[{ port: 70_000 }]], [['redis://:hunter2@[']]])(
  'Cluster refuses the startup nodes %j',
  (nodes) => {
    expect(() => lazyCluster({ lazyConnect: false }, nodes)).toThrow(invalid(/^(?!.*hunter2).*startup node/));
  },
);

it('has the documented defaults', () => {
  const { dispatcher, scope } = configureCluster([7001, '127.0.0.1:7000'], {});
  expect(dispatcher.fallback).toEqual({
    dir: resolve('.redis-fallback'),
    name: '127.0.0.1:7000,127.0.0.1:7001',
    durability: 'fsync',
    flushInterval: 3000,
    maxQueue: 1000,
    maxBytes: 1024 * MIB,
    onClusterDown: 'degrade',
    inDoubt: 'reject',
    conflict: 'local-wins',
    waitForReplicas: 1,
    waitsForRedis: true,
    localValueBytes: 64 * MIB,
    baseValueBytes: MIB,
  });
  expect(dispatcher.memory).toEqual({
    remember: true,
    maxBytes: 64 * MIB,
    pooled: true,
    maxAge: 300_000,
    serveReads: false,
    track: false,
    trackedPrefixes: new Set(),
    refill: false,
  });
  expect(dispatcher.routing).toMatchObject({
    timeout: 1000,
    maxRetries: 3,
    checkInterval: 250,
    dedicatedConnections: 128,
  });
  expect(scope).toMatchObject({ readFrom: 'master', unknownKeys: 'miss', exclusive: 'reject', fallback: true });
});

it('the manual names every option and every error code', () => {
  const [options, api, errors] = ['options', 'api', 'errors'].map((page) => readFileSync(`docs/${page}.md`, 'utf8'));
  const codes = readFileSync('src/errors.ts', 'utf8').match(/(?<=\| ')[A-Z_]+/g);
  expect(NAMES.filter(([group, name]) => !options.includes(`\`${group}.${name}\``))).toEqual([]);
  expect(Object.keys(BIND_RULES).filter((name) => !api.includes(`\`${name}\``))).toEqual([]);
  expect(codes.filter((code) => !errors.includes(`## ${code}\n`))).toEqual([]);
});

it.each([
  [lazyCluster, { redisOptions: { fallback: { dir: 'x' } } }, /redisOptions.fallback has no .* fallback, at the top/],
  [lazyCluster, { redisOptions: { memory: false } }, /redisOptions.memory has no .* memory, at the top/],
  [lazyCluster, { redisOptions: { scaleReads: 'all' } }, /scaleReads, at the top/],
  [lazyCluster, { fallbak: false }, /fallbak has no .* fallback, at the top/],
  [lazyCluster, { commandTimeout: 5 }, /commandTimeout has no .* redisOptions.commandTimeout\?/],
  [lazyCluster, { password: 'hunter2' }, /^(?!.*hunter2).*redisOptions.password/],
  [lazyCluster, { redisOption: {} }, /mean redisOptions,/],
  [lazyRedis, { fallBack: false }, /mean fallback,/],
  [lazyRedis, { memroy: false }, /mean memory,/],
  [lazyRedis, { dir: 'x' }, /mean fallback.dir/],
  [lazyRedis, { maxBytes: 1 }, /fallback.maxBytes or memory.maxBytes/],
  [lazyRedis, { redisOptions: { tls: {} } }, /redisOptions.tls has no .* tls, at the top/],
  [lazyRedis, { url: 'redis://cache' }, /first argument/],
])('warns of a misplaced option: %# %j', (create, options, pattern) => {
  const logger = memoryLogger();
  create({ ...options, logger });
  expect(logger.lines).toEqual([{ level: 'warn', message: expect.stringMatching(pattern) }]);
});

it("says nothing of ioredis's options in their places, or of a library's own", () => {
  const logger = memoryLogger();
  const withoutRetries = (options) =>
    Object.fromEntries(Object.entries(options).filter(([name]) => !/retr|resend/i.test(name)));
  const connection = withoutRetries(new Ioredis({ lazyConnect: true }).options);
  lazyRedis({ ...connection, skipVersionCheck: true, prefix: 'bull', logger });
  lazyCluster({
    ...withoutRetries(new IoredisCluster([], { lazyConnect: true }).options),
    redisOptions: connection,
    logger,
  });
  expect(logger.lines).toEqual([]);
});
