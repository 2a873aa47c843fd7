import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import fastifyRateLimit from '@fastify/rate-limit';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import fastify from 'fastify';
import { RedisStore } from 'rate-limit-redis';
import { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible';
import Limiter from 'ratelimiter';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startCluster } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import {
  killMaster,
  newRedis,
  readyCluster,
  record,
  untilState,
  useCluster,
  useServer,
} from '../../support/clients.js';
import { MASTERS_ONLY } from '../../support/healthy.js';
import { clusterBehindProxies, newProxy, redisBehindProxy } from '../../support/networks.js';

const context = useCluster(MASTERS_ONLY);
const standalone = useServer({ persistence: false });

function passed(status) {
  expect([200, 429]).toContain(status);
  return status === 200;
}

/** Each library, set up as the manual says, as a function that makes one hit and says whether it passed. */
const LIMITERS = [
  {
    name: 'rate-limiter-flexible',
    key: 'rlflx:ada',
    async start(redis, limit, window) {
      const limiter = new RateLimiterRedis({
        storeClient: redis,
        points: limit,
        duration: window / 1000,
        rejectIfRedisNotReady: true,
      });
      return () =>
        limiter.consume('ada').then(
          () => true,
          (refusal) => (refusal instanceof RateLimiterRes ? false : Promise.reject(refusal)),
        );
    },
  },
  {
    name: 'rate-limit-redis with Express',
    key: 'rl:ada',
    async start(redis, limit, windowMs) {
      const store = new RedisStore({ sendCommand: (name, ...args) => redis.call(name, ...args) });
      const server = express()
        .use(rateLimit({ store, limit, windowMs, keyGenerator: () => 'ada' }))
        .get('/', (_request, response) => response.end())
        .listen(0, '127.0.0.1');
      onTestFinished(() => server.close().closeAllConnections());
      await once(server, 'listening');
      return async () => passed((await fetch(`http://127.0.0.1:${server.address().port}`)).status);
    },
  },
  {
    name: '@fastify/rate-limit',
    key: 'fastify-rate-limit-ada',
    async start(redis, max, timeWindow) {
      const app = fastify();
      await app.register(fastifyRateLimit, { redis, max, timeWindow, keyGenerator: () => 'ada' });
      app.get('/', async () => '');
      onTestFinished(() => app.close());
      return async () => passed((await app.inject('/')).statusCode);
    },
  },
  {
    name: 'ratelimiter',
    key: 'limit:ada',
    // It keeps one member for each hit, up to the limit.
    count: (hits, limit) => ['ZCARD', Math.min(hits, limit)],
    async start(db, max, duration) {
      const limiter = new Limiter({ id: 'ada', db, max, duration });
      return async () => (await promisify(limiter.get).call(limiter)).remaining > 0;
    },
  },
];

async function repeat(times, hit) {
  const results = [];
  while (results.length < times) results.push(await hit());
  return results;
}

const view = (client) => client.withOptions({ scripts: 'local' });
const HOUR = 3_600_000;

describe.each(LIMITERS)('$name', ({ key, start, count = (hits) => ['GET', `${hits}`] }) => {
  async function expectCount(node, hits, limit) {
    const [read, reply] = count(hits, limit);
    expect(await node.call(read, key)).toBe(reply);
    expect(await node.call('PTTL', key)).toBeGreaterThan(0);
  }

  it('lets exactly the rest of its limit pass in an outage, and Redis has the count afterwards', async () => {
    const { client, network } = await clusterBehindProxies(context.cluster);
    const master = await context.cluster.masterOf(slot(key));
    const discarded = record(client, 'discarded');
    const hit = await start(view(client), 5, HOUR);
    const hitElsewhere = await start(await readyCluster(context.cluster), 5, HOUR);
    expect([await hitElsewhere(), await hit()]).toEqual([true, true]);
    // The read that follows a hit takes a second round trip if the server lacks its source.
    for (let trip = 0; trip < 2; trip++) await client.exists(`{${key}}`);

    network.proxyOf(master).refuse();
    await untilState(client, key, 'degraded');
    expect(await repeat(5, hit)).toEqual([true, true, true, false, false]);

    await network.proxyOf(master).restore();
    await client.whenSynced({ timeout: 20_000 });
    await expectCount(master, 7, 5);
    expect([await hit(), discarded]).toEqual([false, []]);
  });

  it.each([
    ['to a count that they never saw', 13],
    ['when both open the window', 0],
  ])('adds up the hits of two processes, %s', async (_, earlier) => {
    const { server } = standalone;
    const healthy = newRedis(server);
    await healthy.ready();
    await repeat(earlier, await start(healthy, 100, HOUR));
    const processes = [await redisBehindProxy(server), await redisBehindProxy(server)];
    const discarded = processes.map(({ client }) => record(client, 'discarded'));
    for (const [index, { client, cut }] of processes.entries()) {
      await cut();
      await repeat(3 + index, await start(view(client), 100, HOUR));
    }
    for (const { mend } of processes.toReversed()) await mend();
    await expectCount(server, earlier + 7, 100);
    expect(discarded.flat()).toEqual([]);
  });

  it('limits in an app that starts during the outage', async () => {
    const proxy = await newProxy(standalone.server);
    proxy.refuse();
    const client = newRedis(proxy);
    const hit = await start(view(client), 2, HOUR);
    await client.ready();
    expect(await repeat(3, hit)).toEqual([true, true, false]);
    await proxy.restore();
    await client.whenSynced({ timeout: 20_000 });
    await expectCount(standalone.server, 3, 2);
  });
});

it("takes a count, and a stream's last id, from a replica when the master is killed", async () => {
  const cluster = await startCluster({ masters: 1, replicas: 1, nodeTimeout: 60_000 });
  onTestFinished(() => cluster.stop());
  const [{ key, start }] = LIMITERS;
  const master = await cluster.masterOf(slot(key));
  await master.call('SET', key, '2', 'PX', `${HOUR}`);
  await master.call('XADD', 'log', '5-5', 'n', '1');
  await master.call('WAIT', '1', '20000');
  const client = await readyCluster(cluster);
  await killMaster(cluster, client, key);
  const lua = view(client);
  lua.defineCommand('peek', { numberOfKeys: 1, readOnly: true, lua: `return redis.call('get', KEYS[1])` });
  expect(await lua.peek(key)).toBe('2');
  expect(await repeat(4, await start(lua, 5, HOUR))).toEqual([true, true, true, false]);
  expect(await lua.peek(key)).toBe('6');
  await expect(client.xadd('log', '5-5', 'n', '2')).rejects.toThrow(/equal or smaller/);
  expect(await client.xadd('log', 'NOMKSTREAM', '5-6', 'n', '2')).toBe('5-6');
});

it('charges no window that ended in the outage to the next', async () => {
  const { server } = standalone;
  const counters = LIMITERS.filter(({ count }) => !count);
  const hitAll = ({ client }, times, window) =>
    Promise.all(counters.map(async ({ start }) => repeat(times, await start(view(client), 100, window))));
  const [before, during, later] = await Promise.all([1, 2, 3].map(() => redisBehindProxy(server)));
  await Promise.all([during.cut(), later.cut()]);
  await hitAll(before, 1, 2000);
  await before.cut();
  await Promise.all([hitAll(before, 3, 2000), hitAll(during, 4, 2000)]);
  await hitAll(later, 1, HOUR / 2);
  await sleep(2100);
  await hitAll(during, 2, HOUR);
  for (const { key } of counters) await server.call('SET', key, '10', 'PX', `${HOUR / 2}`);
  for (const { mend } of [before, later, during]) await mend();
  for (const { key } of counters) {
    expect(await server.call('GET', key), key).toBe('13');
    expect(await server.call('PTTL', key), key).toBeLessThanOrEqual(HOUR / 2);
  }
});
