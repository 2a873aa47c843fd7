import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { slot } from '../../../src/index.js';
import { reachOf } from '../../../src/routing/pubsub/notifications.js';
import { A, B, C, newRedis, record, untilState, useCluster, useServer } from '../../support/clients.js';
import { askOwner, configure, patientCluster, proxied, proxyTo, WITH_REPLICAS } from '../../support/healthy.js';

function messagesOf(client, event = 'message') {
  const heard = [];
  client.on(event, (...args) => heard.push(args.at(-1)));
  return heard;
}

describe('a subscriber', () => {
  const context = useServer({ persistence: false });
  const PUBLISH = "for n = 1, ARGV[1] do redis.call('PUBLISH', 'news', n .. string.rep(' ', 2000)) end";

  async function subscribed(options = {}) {
    const proxy = await proxyTo(context.server);
    const client = newRedis(proxy, options);
    const [lost, restored] = [record(client, 'subscriptionLost'), record(client, 'subscriptionRestored')];
    await client.subscribe('news');
    return { proxy, client, lost, restored, heard: messagesOf(client) };
  }

  it('on a slow link gets every message, though its ping waits behind them for longer than the timeout', async () => {
    const { proxy, client, lost, heard } = await subscribed();
    proxy.throttle(2_000_000);
    await context.server.call('EVAL', PUBLISH, 0, 3000);
    expect(await client.subscribe('other')).toBe(2);
    await waitFor(() => heard.length === 3000 || lost.length > 0);
    expect([lost, heard.map(Number)]).toEqual([[], Array.from({ length: 3000 }, (_, index) => index + 1)]);
  });

  it.each([
    ['is killed', () => context.server.call('CLIENT', 'KILL', 'TYPE', 'pubsub')],
    ['is dropped in silence', (proxy) => proxy.dropConnections()],
    [
      'overflows its buffer in Redis',
      async () => {
        await configure([context.server], 'client-output-buffer-limit', 'pubsub 64kb 0 0');
        await context.server.call('EVAL', PUBLISH, 0, 200);
      },
    ],
  ])('whose connection %s is told of the gap, and of its end', async (_, harm) => {
    const { proxy, client, lost, restored, heard } = await subscribed({ fallback: { timeout: 500 } });
    const problems = record(client, 'backgroundError');
    await client.psubscribe('é*');
    await harm(proxy);
    await waitFor(() => restored.length >= 2);
    const node = `${proxy.host}:${proxy.port}`;
    expect(lost[0]).toEqual({
      node,
      channels: ['news'],
      patterns: ['é*'],
      shardChannels: [],
      cause: expect.any(Error),
    });
    expect([restored[0].channels, restored[1].patterns]).toEqual([['news'], ['é*']]);
    expect(problems.map(({ source }) => source)).toContain('subscriber');
    await waitFor(() => context.server.call('PUBLISH', 'news', 'again').then(() => heard.includes('again')));
  });

  it('keeps a subscription that is in a gap when the caller asks for it again', async () => {
    const { proxy, client, restored } = await subscribed();
    proxy.refuse();
    await untilState(client, 'any', 'degraded');
    await expect(client.subscribe('news', 'new')).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
    await proxy.restore();
    await waitFor(() => restored.length > 0);
    expect(restored[0].channels).toEqual(['news']);
  });
});

it.each([
  ['__keyevent@0__:expired', false, { messages: false, notifications: true }],
  ['__keyspace@*__:user:*', true, { messages: false, notifications: true }],
  ['__key*__:*', true, { messages: true, notifications: true }],
  ['*:expired', true, { messages: true, notifications: true }],
  ['*', false, { messages: true, notifications: false }],
  ['news.*', true, { messages: true, notifications: false }],
])('the reach of %s, as a pattern: %s', (name, isPattern, reach) => {
  expect(reachOf(name, isPattern)).toEqual(reach);
});

describe('keyspace notifications', () => {
  const context = useCluster({ ...WITH_REPLICAS, config: { 'notify-keyspace-events': 'KEA' } });
  const SET = '__keyevent@0__:set';

  /** A connection delivers in order, so whatever a master sent before its key's last write has come by then. */
  async function write(heard, name) {
    const keys = [A, B, C].map((tag) => `${tag}${name}`);
    for (const key of keys) await askOwner(context.cluster, 'SET', key, 1);
    await waitFor(() => keys.every((key) => heard.includes(key)));
    return keys;
  }

  it('come from every master, once, and so does a published message under the same pattern', async () => {
    const client = await patientCluster(context.cluster);
    const [heard, matched] = [messagesOf(client), messagesOf(client, 'pmessage')];
    expect([await client.subscribe(SET), await client.psubscribe('*e[tw]')]).toEqual([1, 2]);
    await client.publish('new', 'published');
    const keys = await write(heard, 'first');
    await waitFor(() => matched.length >= 4);
    keys.push(...(await write(matched, 'second')));
    await waitFor(() => heard.length >= 6);
    expect([heard.sort(), matched.sort()]).toEqual([keys.sort(), ['published', ...keys]]);

    expect([await client.unsubscribe(), await client.punsubscribe()]).toEqual([1, 0]);
    const counts = await Promise.all(context.cluster.nodes.map((node) => node.call('PUBLISH', SET, 'x')));
    expect(counts).toEqual([0, 0, 0, 0, 0, 0]);
  });

  it('follow a failover, and the old master does not repeat them', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { slotsRefreshInterval: 100 });
    const [heard, lost, restored] = [
      messagesOf(client),
      record(client, 'subscriptionLost'),
      record(client, 'subscriptionRestored'),
    ];
    await client.subscribe(SET);
    const old = await cluster.masterOf(slot(A));
    const [heir] = await cluster.replicasOf(old);
    await cluster.failover(heir);
    await waitFor(() => restored.some(({ node }) => node === heir.address));
    expect(lost[0]).toMatchObject({ node: old.address, channels: [SET] });
    await waitFor(async () => (await old.call('PUBSUB', 'NUMSUB', SET))[1] === 0);
    const keys = [...(await write(heard, 'first')), ...(await write(heard, 'second'))];
    expect(heard.sort()).toEqual(keys.sort());
  });

  it('begin without a master that is away, which is a gap until it is back', async () => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap });
    const [heard, lost, restored] = [
      messagesOf(client),
      record(client, 'subscriptionLost'),
      record(client, 'subscriptionRestored'),
    ];
    const proxy = network.proxyOf(await context.cluster.masterOf(slot(B)));
    proxy.refuse();
    await untilState(client, B, 'degraded');
    expect(await client.subscribe(SET)).toBe(1);
    expect(lost).toMatchObject([{ node: `${proxy.host}:${proxy.port}`, channels: [SET] }]);
    await proxy.restore();
    await waitFor(() => restored.length > 0);
    expect(await write(heard, 'back')).toHaveLength(heard.length);
  });
});
