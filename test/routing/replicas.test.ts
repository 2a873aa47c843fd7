import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { A, B, C, record, untilState, useCluster } from '../support/clients.js';
import { callsOf, configure, patientCluster, proxied, WITH_REPLICAS } from '../support/healthy.js';
import { hasCommand, hasFeature } from '../support/server.js';

const context = useCluster(WITH_REPLICAS);

async function shardOf(key) {
  const master = await context.cluster.masterOf(slot(key));
  const [replica] = await context.cluster.replicasOf(master);
  return { master, replica };
}

/** The shard of `A`, once its replica has `A` set to "value". */
async function replicated() {
  const shard = await shardOf(A);
  await shard.master.call('SET', A, 'value');
  await shard.replica.call('READONLY');
  await waitFor(async () => (await shard.replica.call('GET', A)) === 'value', { timeout: 30_000 });
  return shard;
}

/** How many of a task's calls to a command the node ran. */
async function ranOn(node, command, task) {
  const before = await callsOf(node, command);
  await task();
  return (await callsOf(node, command)) - before;
}

const readFour = (reader) => async () => {
  for (let count = 0; count < 4; count++) expect(await reader.get(A)).toBe('value');
};

describe('replica reads', () => {
  it.each([
    ['readFrom', { readFrom: 'replica' }, (client) => client, 4],
    ['a view', {}, (client) => client.withOptions({ readFrom: 'replica' }), 4],
    ['a bound handle', {}, (client) => client.bindKeys([A], { readFrom: 'replica' }), 4],
    ['scaleReads', { scaleReads: 'slave' }, (client) => client, 4],
    ['a scaleReads function', { scaleReads: (nodes) => nodes[1] }, (client) => client, 4],
    ["'any'", { readFrom: 'any' }, (client) => client, 2],
    ['a view for the master', { readFrom: 'replica' }, (client) => client.withOptions({ readFrom: 'master' }), 0],
  ])('follow %s, while writes go to the master', async (_, options, readerOf, expected) => {
    const { replica, master } = await replicated();
    const client = await patientCluster(context.cluster, options);
    const reader = readerOf(client);
    expect(await ranOn(replica, 'get', readFour(reader))).toBe(expected);
    expect(await ranOn(master, 'incr', () => reader.incr(`${A}n`))).toBe(1);
    expect(client.stats().counters.moved).toBe(0);
  });

  it('take a miss for an answer', async () => {
    const { master } = await replicated();
    const client = await patientCluster(context.cluster, { readFrom: 'replica' });
    expect(await ranOn(master, 'hget', async () => expect(await client.hget(`${A}none`, 'f')).toBeNull())).toBe(0);
  });

  it('include read-only scripts, but no cursor and no read under WATCH', async () => {
    const { replica } = await replicated();
    const client = await patientCluster(context.cluster, { readFrom: 'replica' });
    client.defineCommand('peek', { lua: 'return redis.call("get", KEYS[1])', numberOfKeys: 1, readOnly: true });
    expect(await ranOn(replica, 'get', () => client.peek(A))).toBe(1);
    expect(await ranOn(replica, 'sscan', () => client.sscan(`${A}set`, 0))).toBe(0);
    await client.watch(A);
    expect(await ranOn(replica, 'get', readFour(client))).toBe(0);
    expect(await ranOn(replica, 'mget', () => client.mget(A, B))).toBe(0);
  });

  const FAULTS = {
    dead: async ({ replica }) => {
      await replica.kill();
      return () => replica.restart();
    },
    silent: async ({ proxy }) => {
      await proxy.blackhole();
      return () => proxy.restore();
    },
    LOADING: async ({ replica, master }) => {
      // Redis answers LOADING each time it has read so many bytes, 2 MB for Redis 6. The delay draws the load out.
      const tunable = await hasFeature(replica, 'redis70');
      await master.call(
        'EVAL',
        'for i = 1, 2000 do redis.call("set", KEYS[1] .. i, ARGV[1]) end',
        1,
        A,
        'v'.repeat(tunable ? 19 : 20_000),
      );
      await waitFor(async () => (await replica.call('DBSIZE')) > 2000);
      await configure(
        [replica],
        ...(tunable ? ['loading-process-events-interval-bytes', 1024] : ['rdbcompression', 'no']),
      );
      await replica.call('CONFIG', 'SET', 'key-load-delay', 2000);
      const loader = context.cluster.connect();
      await loader.ping();
      const connection = loader.nodes().find(({ options }) => options.port === replica.port);
      const loading = connection.call('DEBUG', 'RELOAD');
      await waitFor(async () => /^loading:1/m.test(await replica.call('INFO', 'persistence')));
      const hurry = () => replica.call('CONFIG', 'SET', 'key-load-delay', 0);
      return async () => {
        // Redis 6 takes no CONFIG SET while it loads.
        if (tunable) await hurry();
        await loading;
        await hurry();
        loader.disconnect();
      };
    },
    MASTERDOWN: async ({ replica }) => {
      await configure([replica], 'replica-serve-stale-data', 'no');
      await replica.call('CONFIG', 'SET', 'masteruser', 'nobody');
      await replica.call('CONFIG', 'SET', 'masterauth', 'wrong');
      await replica.call('CLIENT', 'KILL', 'TYPE', 'master');
      return () => Promise.all(['masteruser', 'masterauth'].map((name) => replica.call('CONFIG', 'SET', name, '')));
    },
  };

  it.each(Object.keys(FAULTS))('rest a replica that is %s, readmit it, and degrade nothing', async (fault) => {
    const shard = await replicated();
    const network = await proxied(context.cluster);
    const proxy = network.proxyOf(shard.replica);
    const fallback = fault === 'silent' ? { timeout: 1500 } : {};
    const client = await patientCluster(network, {
      natMap: network.natMap,
      readFrom: 'replica',
      fallback,
      slotsRefreshInterval: 0,
    });
    const degraded = record(client, 'degraded');
    await client.get(A);
    const mend = await FAULTS[fault]({ ...shard, proxy });
    try {
      expect(await ranOn(shard.master, 'get', readFour(client))).toBe(4);
      expect(client.stats().nodes.find(({ address }) => address.endsWith(`:${proxy.port}`)).state).toBe('down');
    } finally {
      await mend();
    }
    await waitFor(async () => (await ranOn(shard.master, 'get', readFour(client))) === 0, { timeout: 30_000 });
    expect(degraded).toEqual([]);
  });

  it("put pending local writes above a replica's value", async () => {
    const { master } = await replicated();
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap, readFrom: 'replica' });
    network.proxyOf(master).refuse();
    await untilState(client, A, 'degraded');
    expect(await client.get(A)).toBe('value');
    await client.set(A, 'pending');
    expect(await client.get(A)).toBe('pending');
  });
});

describe('a failover', () => {
  it('is followed by scripts, a scan, nodes() and sharded channels', async () => {
    const { cluster } = context;
    const { master, replica } = await replicated();
    const client = await patientCluster(cluster);
    const source = (name) => `return {"${name}", redis.call("get", KEYS[1])}`;
    const sha = await client.script('LOAD', source('loaded'));
    client.defineCommand('defined', { lua: source('defined'), numberOfKeys: 1 });
    const runScripts = () =>
      Promise.all([client.evalsha(sha, 1, A), client.defined(A), client.eval(source('sent'), 1, A)]);
    const expected = await runScripts();
    const messages = [];
    client.on('smessage', (_, message) => messages.push(message));
    const sharded = await hasCommand(master, 'ssubscribe');
    if (sharded) await client.ssubscribe(A);
    const keys = Array.from({ length: 100 }, (_, index) => `${A}${index}`);
    await client.mset(keys.flatMap((key) => [key, 1]));
    let [cursor, found] = await client.scan(0, 'COUNT', 10);

    await cluster.failover(replica);
    await replica.call('SCRIPT', 'FLUSH');
    expect(await runScripts()).toEqual(expected);
    await client.refresh();
    while (cursor !== '0') {
      const [next, page] = await client.scan(cursor);
      [cursor, found] = [next, [...found, ...page]];
    }
    expect(new Set(found)).toEqual(new Set([A, ...keys]));
    if (sharded) {
      const listeners = async (node) => (await node.call('PUBSUB', 'SHARDNUMSUB', A))[1];
      await waitFor(async () => (await listeners(replica)) === 1 && (await listeners(master)) === 0);
      await client.spublish(A, 'hello');
      await waitFor(() => messages.length > 0);
      expect(messages).toEqual(['hello']);
    }
    await waitFor(async () => {
      await client.refresh();
      return client.nodes('slave').some(({ options }) => options.port === master.port);
    });
    expect([client.nodes('master').length, client.nodes().length]).toEqual([3, 6]);
  });

  it('while the link to the replica opens leaves no script to fail when the roles change back', async () => {
    const { cluster } = context;
    const { master, replica } = await replicated();
    const network = await proxied(cluster);
    const client = await patientCluster(network, { natMap: network.natMap });
    const proxy = network.proxyOf(replica);
    const before = await callsOf(replica, 'readonly');
    proxy.delay(200);
    const read = client.withOptions({ readFrom: 'replica' }).get(A);
    await waitFor(async () => (await callsOf(replica, 'readonly')) > before);
    proxy.delay(0);
    void proxy.stall(2500);
    await cluster.failover(replica);
    await client.set(A, 'new');
    await read;
    await waitFor(async () => (await master.call('ROLE'))[3] === 'connected');
    await cluster.failover(master);
    expect(await client.eval('return redis.call("append", KEYS[1], "er")', 1, A)).toBe(5);
  });

  it('from a dead master is followed by plain, pattern and sharded channels', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { subscriberNodeRole: 'master' });
    const heard = new Set();
    for (const event of ['message', 'pmessage', 'smessage']) client.on(event, () => heard.add(event));
    await Promise.all([client.subscribe('news'), client.psubscribe('n*')]);
    const masters = await cluster.masters();
    const counts = await Promise.all(masters.map((node) => node.call('PUBSUB', 'NUMPAT')));
    const index = counts.indexOf(1);
    const channel = [A, B, C][index];
    const sharded = await hasCommand(masters[0], 'ssubscribe');
    if (sharded) await client.ssubscribe(channel);
    const [replica] = await cluster.replicasOf(masters[index]);
    await masters[index].kill();
    await cluster.failover(replica, 'takeover');
    await waitFor(async () => {
      await Promise.all([replica.call('PUBLISH', 'news', 1), sharded && replica.call('SPUBLISH', channel, 1)]);
      return heard.size === (sharded ? 3 : 2);
    });
  });
});
