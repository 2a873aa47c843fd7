import { expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { isTryAgain, slot } from '../../src/index.js';
import { readyCluster, record, untilState, useCluster } from '../support/clients.js';
import { clusterBehindProxies } from '../support/networks.js';

const context = useCluster({ replicas: 0, nodeTimeout: 15_000 });

async function otherMaster(key) {
  const owner = await context.cluster.masterOf(slot(key));
  return (await context.cluster.masters()).find((master) => master !== owner);
}

async function beginMigration(key) {
  return context.cluster.beginMigration(slot(key), await otherMaster(key));
}

it('follows ASK, TRYAGAIN and MOVED through a live migration', async () => {
  const client = await readyCluster(context.cluster, { slotsRefreshInterval: 0, maxRedirections: 100 });
  const counters = () => client.stats().counters;
  await client.mset('{m}a', '1', '{m}b', '2');
  const { source, target, moveKeys, finish } = await beginMigration('{m}');
  await moveKeys(['{m}a']);

  expect(await client.incr('{m}a')).toBe(2);
  expect(await client.get('{m}b')).toBe('2');
  expect(counters()).toMatchObject({ ask: 1, moved: 0 });
  expect(client.slots[slot('{m}')][0]).toBe(source.address);

  const both = client.mget('{m}a', '{m}b');
  await waitFor(() => counters().tryAgain >= 2);
  await moveKeys();
  expect(await both).toEqual(['2', '2']);

  const { refreshes } = counters();
  await finish();
  expect(await Promise.all(Array.from({ length: 50 }, () => client.incr('{m}b')))).toEqual(
    Array.from({ length: 50 }, (_, index) => index + 3),
  );
  expect(client.slots[slot('{m}')][0]).toBe(target.address);
  await waitFor(() => counters().refreshes > refreshes);
  expect(counters().refreshes).toBeLessThanOrEqual(refreshes + 2);
});

it('does not let a write overtake an earlier one with several keys that must try again', async () => {
  const client = await readyCluster(context.cluster, { maxRedirections: 100 });
  await client.mset('{o}a', '0', '{o}b', '0');
  const { target, moveKeys, finish } = await beginMigration('{o}');
  await moveKeys(['{o}b']);
  const writes = Promise.all([client.mset('{o}a', 'first', '{o}b', 'first'), client.set('{o}a', 'second')]);
  await waitFor(() => client.stats().counters.tryAgain >= 2);
  await finish();
  await writes;
  expect(await target.call('MGET', '{o}a', '{o}b')).toEqual(['second', 'first']);
});

it('gives up on a migration that does not end, and keeps the cause', async () => {
  const client = await readyCluster(context.cluster, { maxRedirections: 4, retryDelayOnTryAgain: 20 });
  await client.mset('{s}a', '0', '{s}b', '0');
  const { target, moveKeys, finish } = await beginMigration('{s}');
  await moveKeys(['{s}b']);
  const error = await client.mset('{s}a', '1', '{s}b', '1').catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'TOO_MANY_REDIRECTS', slot: slot('{s}') });
  expect(error.cause.message).toMatch(/^TRYAGAIN/);
  expect(isTryAgain(error)).toBe(true);
  expect(client.slotState(slot('{s}'))).toBe('healthy');
  await finish();
  expect(await target.call('MGET', '{s}a', '{s}b')).toEqual(['0', '0']);
});

it('refreshes the map on a timer', async () => {
  const client = await readyCluster(context.cluster, { slotsRefreshInterval: 50 });
  const target = await otherMaster('{t}');
  await context.cluster.moveSlot(slot('{t}'), target);
  await waitFor(() => client.slots[slot('{t}')][0] === target.address);
  expect(client.stats().counters.moved).toBe(0);
});

it("lets a migrating slot's replay wait for the move, and holds up no other slot", async () => {
  const { client, network } = await clusterBehindProxies(context.cluster);
  const problems = record(client, 'backgroundError');
  await client.set('{r}n', 10);
  const { source, target, finish } = await beginMigration('{r}');
  const address = client.slots[slot('{r}')][0];
  const neighbour = Array.from({ length: 50 }, (_, index) => `n${index}`).find(
    (key) => client.slots[slot(key)][0] === address,
  );
  network.proxyOf(source).refuse();
  await untilState(client, '{r}', 'degraded');
  await client.pipeline().incr('{r}n').incr(neighbour).exec();

  await network.proxyOf(source).restore();
  await untilState(client, neighbour, 'healthy');
  expect(await source.call('GET', neighbour)).toBe('1');
  await waitFor(() => problems.some(({ error }) => /TRYAGAIN|ASK/.test(error.message)));
  expect(await client.incr('{r}n')).toBe(12);

  await finish();
  await client.whenSynced({ timeout: 10_000 });
  expect(await target.call('GET', '{r}n')).toBe('12');
});

it('serves a key locally when it has migrated to a master that is down', async () => {
  const { client, network } = await clusterBehindProxies(context.cluster);
  await client.set('{d}n', 10);
  const { target, moveKeys, finish } = await beginMigration('{d}');
  await moveKeys();
  network.proxyOf(target).refuse();
  await waitFor(() => client.stats().slots.degraded > 0);
  expect(await client.get('{d}n')).toBe('10');
  expect(await client.incr('{d}n')).toBe(11);

  await network.proxyOf(target).restore();
  await finish();
  await client.whenSynced({ timeout: 10_000 });
  expect(await target.call('GET', '{d}n')).toBe('11');
});

it("with inDoubt 'dedupe', writes on through a migration that outlasts TRYAGAIN's retries", async () => {
  const options = { maxRedirections: 4, retryDelayOnTryAgain: 20, fallback: { inDoubt: 'dedupe' } };
  const client = await readyCluster(context.cluster, options);
  await client.set('{e}n', 10);
  const { target, moveKeys, finish } = await beginMigration('{e}');
  await moveKeys(['{e}n']);
  expect(await client.incr('{e}n')).toBe(11);
  await finish();
  await client.whenSynced({ timeout: 10_000 });
  expect(await target.call('GET', '{e}n')).toBe('11');
});
