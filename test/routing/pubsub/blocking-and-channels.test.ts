import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { A, C, record, useCluster } from '../../support/clients.js';
import {
  askOwner,
  blockedClients,
  failureOf,
  MASTERS_ONLY,
  moveAway,
  patientCluster,
  proxied,
  spareTag,
} from '../../support/healthy.js';
import { hasCommand } from '../../support/server.js';

const context = useCluster(MASTERS_ONLY);
const untilBlocked = (count) => waitFor(async () => (await blockedClients(context.cluster.nodes[0])) === count);
const onEveryNode = (...command) => Promise.all(context.cluster.nodes.map((node) => node.call(...command)));
const listenersOf = async (channel) => (await onEveryNode('PUBSUB', 'NUMSUB', channel)).map(([, count]) => count);

function hear(client, ...events) {
  const heard = [];
  for (const event of events) client.on(event, (...args) => heard.push([event, ...args]));
  return heard;
}

describe('a blocking command', () => {
  it('holds up no other, even on its key', async () => {
    const client = await patientCluster(context.cluster);
    await client.xgroup('CREATE', `${A}x`, 'streams', '$', 'MKSTREAM');
    const blocked = [
      client.blpop(A, 0),
      client.call('BZPOPMIN', `${A}z`, 0),
      client.xreadgroup('GROUP', 'streams', 'c', 'BLOCK', 0, 'STREAMS', `${A}x`, '>'),
    ];
    await untilBlocked(3);
    await Promise.all([client.rpush(A, 'x'), client.zadd(`${A}z`, 1, 'm'), client.xadd(`${A}x`, '1-1', 'f', 'v')]);
    expect(await Promise.all(blocked)).toEqual([[A, 'x'], [`${A}z`, 'm', '1'], [[`${A}x`, [['1-1', ['f', 'v']]]]]]);
  });

  it('sees the writes made before it', async () => {
    const client = await patientCluster(context.cluster);
    const results = await client.pipeline().rpush(A, 'old').del(A).rpush(A, 'new').blpop(A, 1).exec();
    expect(results.at(-1)).toEqual([null, [A, 'new']]);
  });

  it('may wait for longer than a node may be silent', async () => {
    const client = await patientCluster(context.cluster, { fallback: { timeout: 1000 } });
    expect(await client.blpop(A, 1.4)).toBeNull();
  });

  it('follows its slot while blocked', async () => {
    const client = await patientCluster(context.cluster);
    const key = spareTag();
    const blocked = client.blpop(key, 0);
    await untilBlocked(1);
    await moveAway(context.cluster, key);
    await askOwner(context.cluster, 'RPUSH', key, 'x');
    expect(await blocked).toEqual([key, 'x']);
  });

  it('takes nothing after it has timed out, or after close', async () => {
    const client = await patientCluster(context.cluster);
    expect((await failureOf(client.withOptions({ commandTimeout: 100 }).blpop(A, 0))).message).toBe(
      'Command timed out',
    );
    await untilBlocked(0);
    const blocked = failureOf(client.blpop(A, 0));
    await untilBlocked(1);
    await client.close();
    expect((await blocked).message).toBe('Connection is closed.');
    await untilBlocked(0);
  });
});

describe.each([2, 3])('pub/sub over RESP%i', (protocol) => {
  const connect = (options = {}, target = context.cluster) =>
    patientCluster(target, { ...options, redisOptions: { protocol, ...options.redisOptions } });

  it('delivers text and bytes, and leaves the client free for commands', async () => {
    const client = await connect();
    const heard = hear(client, 'message', 'messageBuffer', 'pmessage');
    expect([await client.subscribe('é'), await client.psubscribe('p*')]).toEqual([1, 2]);
    await Promise.all([client.publish('é', 'ü'), client.publish('pq', 'x')]);
    await waitFor(() => heard.length === 3);
    expect(heard.sort()).toEqual([
      ['message', 'é', 'ü'],
      ['messageBuffer', Buffer.from('é'), Buffer.from('ü')],
      ['pmessage', 'p*', 'pq', 'x'],
    ]);
    expect([await client.unsubscribe(), await client.punsubscribe(), await listenersOf('é')]).toEqual([
      1,
      0,
      [0, 0, 0],
    ]);
    await expect(client.subscribe()).rejects.toThrow('wrong number of arguments');
  });

  it('follows a sharded channel to its new master, and keeps its neighbours', async () => {
    const client = await connect({ slotsRefreshInterval: 0 });
    const heard = hear(client, 'smessage');
    const channel = spareTag();
    if (!(await hasCommand(client, 'ssubscribe')))
      return expect(client.ssubscribe(A)).rejects.toThrow('unknown command');
    const lost = record(client, 'subscriptionLost');
    expect(await client.ssubscribe(channel, A, C)).toBe(3);
    await moveAway(context.cluster, channel);
    await waitFor(() => askOwner(context.cluster, 'SPUBLISH', channel, 'moved'));
    await askOwner(context.cluster, 'SPUBLISH', A, 'stayed');
    await waitFor(() => heard.length === 2);
    expect(heard.map(([, , message]) => message).sort()).toEqual(['moved', 'stayed']);
    expect(lost).toMatchObject([{ shardChannels: [channel] }]);
    expect([await client.sunsubscribe(C), await client.spublish(C, 'z')]).toEqual([2, 0]);
  });

  it('subscribes again in one command after a lost connection, unless told not to', async () => {
    const [client, forgetful] = await Promise.all([connect(), connect({ redisOptions: { autoResubscribe: false } })]);
    await client.subscribe(Array.from({ length: 2000 }, (_, index) => `c${index}`));
    await forgetful.subscribe('forgotten');
    await onEveryNode('CONFIG', 'RESETSTAT');
    await onEveryNode('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await waitFor(async () => (await listenersOf('c1999')).includes(1));
    const calls = (await onEveryNode('INFO', 'commandstats')).map((text) =>
      Number(/cmdstat_subscribe:calls=(\d+)/.exec(text)?.[1] ?? 0),
    );
    expect(Math.max(...calls)).toBeLessThan(4);
    await waitFor(async () => (await forgetful.unsubscribe('other')) === 0);
    expect(await listenersOf('forgotten')).toEqual([0, 0, 0]);
  });
});

it('pub/sub leaves a silent node', async () => {
  const network = await proxied(context.cluster);
  const client = await patientCluster(network, { natMap: network.natMap, fallback: { timeout: 1000 } });
  const heard = hear(client, 'message');
  await client.subscribe('news');
  const holder = context.cluster.nodes[(await listenersOf('news')).indexOf(1)];
  await network.proxyOf(holder).blackhole();
  await waitFor(() => holder.call('PUBLISH', 'news', 'hello').then(() => heard.length > 0));
  expect(heard[0]).toEqual(['message', 'news', 'hello']);
});
