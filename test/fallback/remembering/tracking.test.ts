import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { SessionStore } from '../../../src/adapters/express-session.js';
import { slot } from '../../../src/index.js';
import { simulateOutage } from '../../../src/testing/index.js';
import { A, newRedis, readyCluster, record, useCluster, useServer } from '../../support/clients.js';
import { redisBehindProxy } from '../../support/networks.js';

const context = useServer();
const UNKNOWN = { code: 'KEY_UNKNOWN' };

function storeOn(client) {
  const store = new SessionStore({ client });
  return (method, ...args) => promisify(store[method]).call(store, ...args);
}

/** Reports come in order, so once that of a later change has been acted on, so have the others. */
async function untilReported(client, key = 'sess:canary') {
  const reads = () => client.stats().counters.redisCalls;
  await context.server.call('DEL', key);
  await client.pipeline().get(key).ping().exec();
  const { keys } = client.stats().memory;
  await context.server.call('SET', key, 'changed');
  await waitFor(() => client.stats().memory.keys < keys);
  for (let before = -1; before !== reads() - 1; await client.ping()) before = reads();
}

describe.each([
  ['by default', {}],
  ['under RESP2', { protocol: 2 }],
])('%s', (_name, connection) => {
  const tracking = { ...connection, memory: { track: true }, fallback: { unknownKeys: 'reject' } };

  it('memory.track drops what others change, however it was learned, and keeps the rest', async () => {
    const { server } = context;
    const { client, cut } = await redisBehindProxy(server, tracking);
    const ways = {
      get: (key) => server.call('SET', key, 'v').then(() => client.get(key)),
      mget: (key) => server.call('SET', key, 'v').then(() => client.mget(key, 'none')),
      set: (key) => client.set(key, 'v', 'EX', 100),
      mset: (key) => client.mset(key, 'v', 'spare', 'v'),
      multi: (key) => client.multi().set(key, 'v').exec(),
      renewed: (key) => client.pipeline().set(key, 'v').get(key).expire(key, 100).exec(),
      watched: (key) => client.watch(key).then(() => client.multi().set(key, 'v').exec()),
    };
    for (const [way, learn] of Object.entries(ways))
      for (const key of [`kept:${way}`, `changed:${way}`]) await learn(key);
    await client.pipeline().hset('hash', 'a', 1).hgetall('hash').hset('hash', 'b', 2).ping().exec();
    for (const way of Object.keys(ways)) await server.call('SET', `changed:${way}`, 'other');
    await untilReported(client);
    expect(client.stats().counters.memoryCalls).toBe(0);

    await cut();
    for (const way of Object.keys(ways)) {
      expect(await client.get(`kept:${way}`), way).toBe('v');
      await expect(client.get(`changed:${way}`), way).rejects.toMatchObject(UNKNOWN);
    }
    expect(await client.hgetall('hash')).toEqual({ a: '1', b: '2' });
  });

  it('a logout elsewhere holds in an outage, and a renewal elsewhere does not lose the session', async () => {
    const { client, cut } = await redisBehindProxy(context.server, { ...connection, keyPrefix: 'app:' });
    const [here, there] = [storeOn(client), storeOn(newRedis(context.server, { keyPrefix: 'app:' }))];
    for (const id of ['read', 'renewed']) await there('set', id, { cookie: {}, user: id });
    for (const id of ['read', 'renewed']) await here('get', id);
    await here('set', 'written', { cookie: {} });
    await client.pipeline().set('cached', 1).get('cached').ping().exec();
    await Promise.all([there('destroy', 'read'), there('destroy', 'written'), there('touch', 'renewed', {})]);
    await waitFor(() => client.stats().counters.redisCalls >= 9);
    await client.ping();
    await context.server.call('DEL', 'app:cached');

    await cut();
    expect([await here('get', 'read'), await here('get', 'written')]).toEqual([null, null]);
    expect(await here('get', 'renewed')).toMatchObject({ user: 'renewed' });
    expect(await client.get('cached')).toBe('1');
  });

  it('sessions are read again after a lost connection and after an outage, and tracked from then on', async () => {
    const { server } = context;
    const { client, proxy, cut, mend } = await redisBehindProxy(server, connection);
    const store = storeOn(client);
    const session = { cookie: {} };
    for (const id of ['missed', 'later', 'kept']) await store('set', id, session);
    await cut();
    await store('set', 'journaled', session);
    await server.call('DEL', 'sess:missed');
    const beforeOutage = client.stats().counters.redisCalls;
    await mend();
    // A value whose reading is cut short is only forgotten.
    await waitFor(() => client.stats().counters.redisCalls >= beforeOutage + 4 && client.stats().memory.keys >= 4);
    await client.ping();
    const reads = client.stats().counters.redisCalls;
    proxy.resetConnections();
    await waitFor(() => client.stats().counters.redisCalls >= reads + 3);
    await client.ping();
    await server.call('DEL', 'sess:later', 'sess:journaled');
    await untilReported(client);

    await cut();
    expect([await store('get', 'later'), await store('get', 'journaled')]).toEqual([null, null]);
    expect(await store('get', 'missed').catch(() => null)).toBeNull();
    expect(await store('get', 'kept')).toEqual(session);
  });
});

describe('in a cluster', () => {
  const shared = useCluster({ masters: 2, replicas: 0 });

  it('a key is not taken to be absent still after its slot has moved', async () => {
    const { cluster } = shared;
    const client = await readyCluster(cluster, { memory: { track: true }, fallback: { unknownKeys: 'reject' } });
    await client.get(A);
    const owner = await cluster.masterOf(slot(A));
    const target = (await cluster.masters()).find((master) => master !== owner);
    await cluster.moveSlot(slot(A), target);
    await target.call('SET', A, 'made');
    await client.exists(`${A}other`, `${A}another`);
    await waitFor(() => client.stats().memory.keys === 0);
    await simulateOutage(client);
    await expect(client.get(A)).rejects.toMatchObject(UNKNOWN);
  });
});

it('a server that will not track is said so once, and sessions still outlive it', async () => {
  const { server } = context;
  await server.call('ACL', 'SETUSER', 'plain', 'on', '>word', '~*', '+@all', '-client');
  onTestFinished(() => server.call('ACL', 'DELUSER', 'plain'));
  const { client, cut, mend } = await redisBehindProxy(server, { username: 'plain', password: 'word' });
  const errors = record(client, 'backgroundError');
  const store = storeOn(client);
  await store('set', 'id', { cookie: {} });
  await cut();
  expect(await store('get', 'id')).toEqual({ cookie: {} });
  await mend();
  expect(errors.filter(({ source }) => source === 'tracking')).toMatchObject([
    { error: { message: expect.stringMatching(/not tracked.*NOPERM/) } },
  ]);
});
