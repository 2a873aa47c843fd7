import { afterEach, expect, it, vi } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { newRedis, untilState, useServer } from '../support/clients.js';
import { newProxy, newScriptedProxy } from '../support/networks.js';

const config = { 'repl-diskless-sync-delay': '0' };
const first = useServer({ config });
const second = useServer({ config });

const follow = (replica, { host, port }) => replica.call('REPLICAOF', host, port);
afterEach(() => Promise.all([first, second].map(({ server }) => server.call('REPLICAOF', 'NO', 'ONE'))));

/** Nothing listens on the new primary's announced port, so only the endpoint can lead there. */
async function demote(server) {
  const unreachable = await newProxy(second.server);
  unreachable.refuse();
  await follow(server, unreachable);
}

it.each([
  ['INCR', (client) => client.incr('count')],
  ['a transaction', (client) => client.multi().incr('count').exec()],
])('takes READONLY to %s for an outage, and replays once the endpoint has moved', async (_, write) => {
  const endpoint = await newProxy(first.server);
  const client = newRedis(endpoint);
  await client.ready();
  await demote(first.server);
  await Promise.all([write(client), write(client)]);
  await untilState(client, 'count', 'degraded');
  endpoint.retarget(second.server);
  await client.whenSynced({ timeout: 5000 });
  await write(client);
  expect(await second.server.call('GET', 'count')).toBe('3');
});

it("takes a script's READONLY for an outage too", async () => {
  const endpoint = await newProxy(first.server);
  const client = newRedis(endpoint);
  await client.ready();
  await demote(first.server);
  client.eval("return redis.call('incr', KEYS[1])", 1, 'count').catch(() => {});
  await untilState(client, 'count', 'degraded');
});

it('gives READONLY to a client that was pointed at a replica', async () => {
  await first.server.call('SET', 'key', 'value');
  await demote(first.server);
  const client = newRedis(first.server);
  await expect(client.set('key', 'other')).rejects.toThrow(/^READONLY/);
  await expect(client.multi().set('key', 'other').exec()).rejects.toThrow(/^EXECABORT/);
  expect([await client.get('key'), client.slotState(0)]).toEqual(['value', 'healthy']);
});

it('shows reconnectOnError the command, and waits for a primary when it asks for a resend', async () => {
  await demote(first.server);
  const endpoint = await newProxy(first.server);
  const reconnectOnError = vi.fn(() => 2);
  const client = newRedis(endpoint, { reconnectOnError });
  expect(await client.set('key', 'value')).toBe('OK');
  expect(reconnectOnError.mock.calls[0][0].command).toEqual({ name: 'set', args: ['key', 'value'] });
  endpoint.retarget(second.server);
  await client.whenSynced({ timeout: 5000 });
  expect(await second.server.call('GET', 'key')).toBe('value');
});

it('loses and doubles nothing in a FAILOVER under load', async () => {
  const endpoint = await newProxy(first.server);
  // Redis holds writes back until the replica has caught up, which can take a second.
  const client = newRedis(endpoint, { fallback: { timeout: 5000 } });
  await client.ready();
  await follow(second.server, first.server);
  await waitFor(async () => (await first.server.call('INFO', 'replication')).includes('state=online'));
  const items = [];
  const pushSome = () =>
    Promise.all(Array.from({ length: 20 }, () => client.rpush('list', items[items.push(`${items.length}`) - 1])));
  await Promise.all([pushSome(), first.server.call('FAILOVER'), pushSome()]);
  await waitFor(async () => {
    await pushSome();
    return (await second.server.call('ROLE'))[0] === 'master';
  });
  await pushSome();
  endpoint.retarget(second.server);
  await pushSome();
  await client.whenSynced({ timeout: 10_000 });
  expect(await second.server.call('LRANGE', 'list', 0, -1)).toEqual(items);
});

it('follows REDIRECT to the new primary, in call order', async () => {
  const { host, port } = second.server;
  const isValkey = (await first.server.call('INFO', 'server')).includes('valkey_version');
  let demoted = false;
  const redirect = ([name]) => (demoted && name === 'rpush' ? `-REDIRECT ${host}:${port}\r\n` : undefined);
  const client = newRedis(isValkey ? first.server : await newScriptedProxy(first.server, redirect));
  await client.get('list');
  await follow(first.server, second.server);
  await waitFor(async () => (await first.server.call('INFO', 'replication')).includes('master_link_status:up'));
  demoted = true;
  expect(await Promise.all(['a', 'b', 'c'].map((item) => client.rpush('list', item)))).toEqual([1, 2, 3]);
  expect(await second.server.call('LRANGE', 'list', 0, -1)).toEqual(['a', 'b', 'c']);
});
