import { readdirSync } from 'node:fs';
import { inspect } from 'node:util';
import { Redis as Ioredis } from 'ioredis';
import { expect, it } from 'vitest';
import { configureCluster } from '../../../src/client/options/configuration.js';
import { Cluster, Redis } from '../../../src/index.js';
import { memoryLogger, newFolder } from '../../support/clients.js';

const SECRET = '31337';
const LAZY = { lazyConnect: true, logger: false };
const URL_WITH_SECRET = `redis://app:${SECRET}@localhost:1`;
const MALFORMED = [
  `"${URL_WITH_SECRET}"`,
  `'${URL_WITH_SECRET}'`,
  `<${URL_WITH_SECRET}>`,
  `REDIS_URL=${URL_WITH_SECRET}`,
  `${URL_WITH_SECRET},${URL_WITH_SECRET}`,
  `${URL_WITH_SECRET} ${URL_WITH_SECRET}`,
  `valkey://:${SECRET}@localhost`,
  `redis:/:${SECRET}@localhost`,
  `redis:///:${SECRET}@localhost`,
  `redis//:${SECRET}@localhost`,
  `redis://redis://:${SECRET}@localhost`,
  `redis://app:${SECRET}/x@localhost`,
  `redis://app:${SECRET}#x@localhost`,
  `redis://app:${SECRET}?x=y@localhost`,
  `redis://:${SECRET}%zz@localhost`,
  `redis://:x@${SECRET}/y@localhost`,
  `redis://app:x${SECRET}`,
  `/:${SECRET}@localhost`,
  `localhost:1,password=${SECRET}`,
  `localhost;password=${SECRET}`,
];

function refusalOf(create) {
  const [logger, dir] = [memoryLogger(), newFolder()];
  let error: unknown;
  try {
    create({ lazyConnect: true, logger, fallback: { dir } });
  } catch (thrown) {
    error = thrown;
  }
  expect(error).toMatchObject({ code: 'INVALID_OPTION' });
  expect(inspect([error, logger.lines, readdirSync(dir)], { depth: 5 })).not.toContain(SECRET);
  return error.message;
}

it.each(MALFORMED)('%s is refused without being shown', (address) => {
  refusalOf((options) => new Redis(address, options));
  refusalOf((options) => new Cluster([address], options));
  refusalOf((options) => new Redis({ host: address, ...options }));
  refusalOf((options) => new Cluster([{ host: address }], options));
  refusalOf((options) => new Redis({ sentinels: [{ host: address }], name: 'main', ...options }));
});

it('a password is not shown from any other wrong place', () => {
  const node = { host: 'localhost', password: SECRET };
  for (const nodes of [node, [[node]], URL_WITH_SECRET, [{ port: `x${SECRET}` }]]) {
    refusalOf((options) => new Cluster(nodes, options));
  }
  refusalOf((options) => new Cluster([7000], { ...options, redisOptions: URL_WITH_SECRET }));
  refusalOf((options) => new Redis([URL_WITH_SECRET], options));
  for (const wrong of [
    { path: URL_WITH_SECRET },
    { db: URL_WITH_SECRET },
    { sentinels: [URL_WITH_SECRET], name: 'main' },
    { sentinels: [{ port: URL_WITH_SECRET }], name: 'main' },
    { sentinels: [{ port: 26379 }], name: URL_WITH_SECRET },
    { natMap: { [URL_WITH_SECRET]: 'cache:1' } },
    { credentials: SECRET },
    { memory: URL_WITH_SECRET },
    { memory: { url: URL_WITH_SECRET } },
    { memory: { connection: node } },
    { logger: node },
  ]) {
    refusalOf((options) => new Redis({ ...options, ...wrong }));
  }
});

it('the error says what is likely wrong', () => {
  expect(refusalOf(() => new Redis(`"${URL_WITH_SECRET}"`))).toContain('Remove the quotes');
  expect(refusalOf(() => new Redis(`redis://:a/${SECRET}@localhost`))).toContain('Percent-encode');
});

it.each([
  '6380',
  'cache',
  'cache:6380',
  '//cache:6380',
  'redis://[::1]:6380/3',
  'redis://:p%40ss:w@cache/',
  'redis://app:p@ss@cache:6380/2?family=6&connectionName=a@b',
  'rediss://cache?db=4',
  '/run/redis.sock?db=2',
])('%s means what it does to ioredis', (address) => {
  const read = ({ options: { host, port, path, db, username, password, family, tls, connectionName } }) => [
    [host, port, path, db, username, password, family, tls, connectionName],
  ];
  expect(read(new Redis(address, LAZY))).toEqual(read(new Ioredis(address, LAZY)));
});

it('REDISS:// means TLS, whose settings may follow', () => {
  expect(new Redis(' REDISS://cache\n', LAZY).options).toMatchObject({ host: 'cache', tls: true });
  expect(new Redis(new URL('rediss://cache'), { ...LAZY, tls: { ca: 'x' } }).options.tls).toEqual({ ca: 'x' });
  expect(configureCluster(['Rediss://cache'], {}).dispatcher.routing.connection.tls).toBe(true);
});

it('takes numbers that arrive as text', () => {
  const { options } = new Redis('redis://cache?protocol=2&commandTimeout=50', { ...LAZY, db: '3', keepAlive: '' });
  expect(options).toMatchObject({ protocol: 2, commandTimeout: 50, db: 3 });
  const given = { maxRedirections: '16', retryDelayOnTryAgain: '5', redisOptions: { protocol: '2' } };
  expect(new Cluster([{ port: '7000' }], { ...LAZY, ...given }).options).toMatchObject({
    maxRedirections: 16,
    retryDelayOnTryAgain: 5,
    redisOptions: { protocol: 2 },
  });
  expect(() => new Cluster([7000], { ...LAZY, maxRedirections: 'many' })).toThrow("but it is 'many'");
});
