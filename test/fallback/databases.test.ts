import { expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { newRedis, record, untilState, useServer } from '../support/clients.js';
import { redisBehindProxy } from '../support/networks.js';

const context = useServer();

it("adopts a database's journal before serving it, right after a reconnect too", async () => {
  const { client, proxy, cut } = await redisBehindProxy(context.server);
  await client.select(1);
  await cut();
  await client.set('k', 'old');
  await client.select(0);
  await proxy.restore();
  client.disconnect();
  const connected = client.connect();
  await client.select(1);
  expect(await client.get('k')).toBe('old');
  await client.set('k', 'new');
  await Promise.all([connected, client.whenSynced()]);
  expect(await newRedis(context.server, { db: 1 }).get('k')).toBe('new');
});

it('stays on its database after overlapping SELECTs that Redis refuses', async () => {
  const client = newRedis(context.server);
  await client.set('k', 'v');
  const results = await Promise.allSettled([
    client.select(98),
    client.select(99),
    client.select(99),
    client.select(-1),
  ]);
  for (const { reason } of results) expect(reason.message).toContain('DB index is out of range');
  expect([await client.get('k'), client.status]).toEqual(['v', 'ready']);
});

it('says why writes to a database that turns out not to exist cannot sync', async () => {
  const { client, proxy, cut } = await redisBehindProxy(context.server);
  await cut();
  await client.select(99);
  await client.set('k', 'v');
  await proxy.restore();
  await expect(client.whenSynced()).rejects.toThrow('DB index is out of range');
  expect(client.stats().pending.writes).toBe(1);
});

it("refuses FLUSHALL while another database's backlog could bring keys back", async () => {
  const { server } = context;
  const { client, proxy, cut } = await redisBehindProxy(server);
  await client.select(1);
  await cut();
  await client.set('k', 'v');
  await client.select(0);
  await server.call('ACL', 'SETUSER', 'default', '-@scripting');
  await proxy.restore();
  await untilState(client, 'k', 'healthy');
  const refusal = { code: 'SLOT_UNAVAILABLE', message: expect.stringContaining('another database') };
  await expect(client.flushall()).rejects.toMatchObject(refusal);
  await expect(client.multi().flushall().exec()).rejects.toMatchObject(refusal);
  await server.call('ACL', 'SETUSER', 'default', '+@all');
  await client.whenSynced();

  await client.multi().flushall().exec();
  await client.select(1);
  await cut();
  expect(await client.get('k')).toBeNull();
});

it('does not announce a recovery while the server that came back refuses the password', async () => {
  const { server } = context;
  const { client, proxy, cut } = await redisBehindProxy(server);
  const [recovered, errors] = [record(client, 'recovered'), record(client, 'error')];
  await cut();
  await client.incr('n');
  await server.call('CONFIG', 'SET', 'requirepass', 'secret');
  await proxy.restore();
  await waitFor(() => errors.length > 0);
  await expect(client.incr('n')).rejects.toThrow('NOAUTH');
  expect([client.slotState(0), recovered]).toEqual(['degraded', []]);

  await server.call('CONFIG', 'SET', 'requirepass', '');
  await waitFor(() => recovered.length > 0);
  expect(await server.call('GET', 'n')).toBe('1');
});

it('lets other calls past a WAIT, and notices an outage behind it', async () => {
  const { server } = context;
  const client = newRedis(server, { fallback: { timeout: 500 } });
  await client.set('k', 'v');
  expect(await client.wait(1, 30)).toBe(0);
  const waiting = client.wait(1, 0).catch((error) => error);
  expect(await client.incr('n')).toBe(1);
  await server.freeze();
  expect(await client.get('k')).toBe('v');
  expect(await waiting).toMatchObject({ code: 'SLOT_UNAVAILABLE' });
});
