import { describe, expect, it, onTestFinished } from 'vitest';
import { slot } from '../../src/index.js';
import { LOCAL_CALLS, runCalls, SERVER_CALLS, STANDALONE_CALLS } from '../support/call-shapes.js';
import { newRedis, untilState, useCluster, useServer } from '../support/clients.js';
import { MASTERS_ONLY, patient, patientCluster, plainRedis, proxyTo } from '../support/healthy.js';

const FORMATS = [
  {},
  { protocol: 2 },
  { replyMapping: 'resp3' },
  { stringNumbers: true },
  { stringNumbers: true, protocol: 2 },
  { stringNumbers: true, replyMapping: 'resp3' },
  { keyPrefix: 'é:' },
].map((options) => [JSON.stringify(options), options]);

describe('Cluster', () => {
  const context = useCluster(MASTERS_ONLY);

  it.each([...FORMATS, ['fallback: false', {}, { fallback: false }]])(
    'answers as ioredis does with %s',
    async (_, redisOptions, own = {}) => {
      const { cluster } = context;
      const calls = [...LOCAL_CALLS, ...SERVER_CALLS];
      const master = await cluster.masterOf(slot('{k}'));
      // ioredis's Cluster misreads the slot map under stringNumbers, so there its Redis asks the keys' master.
      const reference = redisOptions.stringNumbers
        ? plainRedis(master, redisOptions)
        : cluster.connect({ redisOptions });
      onTestFinished(() => reference.disconnect());
      const expected = await runCalls(reference, calls);
      const keys = (await master.call('KEYS', '*')).sort();
      await master.call('FLUSHALL');

      expect(await runCalls(await patientCluster(cluster, { redisOptions, ...own }), calls)).toStrictEqual(expected);
      expect((await master.call('KEYS', '*')).sort()).toEqual(keys);
    },
  );
});

describe('Redis', () => {
  const context = useServer({ persistence: false });

  it.each(FORMATS)('answers as ioredis does with %s', async (_, options) => {
    const { server } = context;
    const calls = [...STANDALONE_CALLS, ...LOCAL_CALLS, ...SERVER_CALLS];
    const expected = await runCalls(plainRedis(server, options), calls);
    await server.call('FLUSHALL');
    expect(await runCalls(newRedis(server, patient(options)), calls)).toStrictEqual(expected);
  });

  it.each(FORMATS)('gives local replies the same shapes with %s', async (_, options) => {
    const { server } = context;
    const expected = await runCalls(plainRedis(server, options), LOCAL_CALLS);
    const proxy = await proxyTo(server);
    const client = newRedis(proxy, patient({ ...options, fallback: { exclusive: 'local', durability: 'write' } }));
    await client.ready();
    proxy.refuse();
    await untilState(client, 'any', 'degraded');
    expect(await runCalls(client, LOCAL_CALLS)).toStrictEqual(expected);
  });

  it.each(FORMATS)('gives remembered replies the same shapes with %s', async (_, options) => {
    const { server } = context;
    const reference = plainRedis(server, options);
    await reference.zadd('z', 1.5, 'a', 'inf', 'é');
    await reference.hset('h', { f: 'ü', n: 1 });
    await reference.sadd('s', 'é');
    const reads = [(r) => r.zrange('z', 0, -1, 'WITHSCORES'), (r) => r.hgetall('h'), (r) => r.smembers('s')];
    const derived = [...reads, (r) => r.zscore('z', 'é'), (r) => r.hlen('h'), (r) => r.sismember('s', 'é')];
    const proxy = await proxyTo(server);
    const client = newRedis(proxy, patient({ ...options, fallback: { unknownKeys: 'reject' } }));
    await runCalls(client, reads);
    proxy.refuse();
    await untilState(client, 'any', 'degraded');
    expect(await runCalls(client, derived)).toStrictEqual(await runCalls(reference, derived));
  });
});
