import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { bindKeys, isCrossSlot, isTryAgain, parseRedirect, slot, splitBySlot } from '../../src/index.js';
import { A, B, C, record, useCluster } from '../support/clients.js';
import {
  askOwner,
  blockedClients,
  failureOf,
  MASTERS_ONLY,
  moveAway,
  otherMaster,
  patientCluster,
  plainRedis,
  proxied,
  spareTag,
} from '../support/healthy.js';
import { hasFeature } from '../support/server.js';

const context = useCluster(MASTERS_ONLY);

describe('bindKeys', () => {
  it('runs commands, pipelines and transactions on its slot', async () => {
    const client = await patientCluster(context.cluster);
    const handle = client.bindKeys(`${B}name`, `${B}visits`);
    expect(handle.slot).toBe(6000);
    await handle.multi().set(`${B}name`, 'Ada').incr(`${B}visits`).exec();
    expect(await handle.pipeline().incr(`${B}visits`).exec()).toEqual([[null, 2]]);
    await handle.setJson(`${B}json`, [1]);
    expect(await askOwner(context.cluster, 'MGET', `${B}name`, `${B}json`)).toEqual(['Ada', '[1]']);
    expect(await handle.cluster('MYID')).toBe(context.cluster.nodes[1].id);
  });

  it('takes keys spread, in an array or alone, and as a function', async () => {
    const client = await patientCluster(context.cluster, { keyPrefix: 'app:' });
    const handles = [
      client.bindKeys('k'),
      client.bindKeys(['k']),
      client.bindKeys(Buffer.from('k')),
      client.bindKeys('k', { dedicated: true }),
      client.bindKeys(['k'], undefined),
      bindKeys(client, 'k'),
      bindKeys(client, ['k'], { readFrom: 'any' }),
    ];
    for (const handle of handles) expect([handle.slot, await handle.get('k')]).toEqual([slot('app:k'), null]);
    expect(client.splitBySlot('a', 'b', 'c').flat()).toEqual(
      splitBySlot('app:a', 'app:b', 'app:c')
        .flat()
        .map((key) => key.slice(4)),
    );
  });

  it('refuses keys of another slot', async () => {
    const client = await patientCluster(context.cluster);
    expect(() => client.bindKeys(A, B)).toThrow(expect.objectContaining({ code: 'CROSSSLOT' }));
    const handle = client.bindKeys(A);
    for (const call of [handle.set(B, 1), handle.mget(A, B), handle.multi().set(B, 1).exec()]) {
      expect(isCrossSlot(await failureOf(call))).toBe(true);
    }
    expect(await askOwner(context.cluster, 'EXISTS', B)).toBe(0);
  });

  it('uses any master without keys, and leaves the client open when closed', async () => {
    const client = await patientCluster(context.cluster);
    const handle = client.bindKeys();
    expect([handle.slot, await handle.ping()]).toEqual([null, 'PONG']);
    await handle.close();
    await expect(handle.ping()).rejects.toMatchObject({ code: 'CLOSED' });
    expect(await client.ping()).toBe('PONG');
  });

  it('follows its slot to another master, dedicated or not', async () => {
    const client = await patientCluster(context.cluster);
    const key = spareTag();
    const handles = [client.bindKeys(key), client.bindKeys([key], { dedicated: true })];
    for (const handle of handles) await handle.incr(key);
    await moveAway(context.cluster, key);
    expect([await handles[1].incr(key), await handles[0].incr(key)]).toEqual([3, 4]);
  });
});

describe('dedicated connections', () => {
  it('are their own, and are reused after close', async () => {
    const client = await patientCluster(context.cluster);
    const [first, second] = [1, 2].map(() => client.bindKeys([A], { dedicated: true }));
    const ids = await Promise.all([first, second, client.bindKeys(A)].map((handle) => handle.client('ID')));
    expect(new Set(ids).size).toBe(3);
    await first[Symbol.asyncDispose]();
    expect(await client.bindKeys([A], { dedicated: true }).client('ID')).toBe(ids[0]);
  });

  it('are bounded per node, with a limit on the wait', async () => {
    const client = await patientCluster(context.cluster, { limits: { dedicatedConnections: 1, dedicatedWait: 100 } });
    const dedicated = (key) => client.bindKeys([key], { dedicated: true });
    const holder = dedicated(A);
    await holder.ping();
    await expect(dedicated(A).incr(A)).rejects.toMatchObject({
      code: 'TIMEOUT',
      message: expect.stringContaining('limits.dedicatedConnections'),
    });
    expect(await dedicated(B).incr(B)).toBe(1);
    const waiting = dedicated(A).incr(A);
    await holder.close();
    expect(await waiting).toBe(1);
  });

  it('come back to the pool watching nothing', async () => {
    const client = await patientCluster(context.cluster, { limits: { dedicatedConnections: 1 } });
    const first = client.bindKeys([A], { dedicated: true });
    await first.watch(A);
    await first.close();
    await client.set(A, 1);
    expect(await client.bindKeys([A], { dedicated: true }).multi().incr(A).exec()).toEqual([[null, 2]]);
  });

  it.each(['opening', 'open'])('take the slot of their first key while the connection is %s', async (state) => {
    const client = await patientCluster(context.cluster);
    const handle = client.bindKeys([], { dedicated: true });
    if (state === 'open') await handle.ping();
    expect(await Promise.all([handle.ping(), handle.incr(C), handle.ping()])).toEqual(['PONG', 1, 'PONG']);
    expect([handle.slot, client.stats().counters.moved]).toEqual([12000, 0]);
  });

  it('keep call order behind a blocked command, which close() cuts off', async () => {
    const client = await patientCluster(context.cluster);
    const handle = client.bindKeys([A], { dedicated: true });
    const calls = Promise.all([handle.blpop(A, 0), handle.llen(A)]);
    await waitFor(() => blockedClients(context.cluster.nodes[0]));
    await client.rpush(A, 'x', 'y');
    expect(await calls).toEqual([[A, 'x'], 1]);
    const blocked = failureOf(handle.blpop(`${A}empty`, 0));
    await waitFor(() => blockedClients(context.cluster.nodes[0]));
    await handle.close();
    expect((await blocked).message).toBe('Connection is closed.');
    await waitFor(async () => (await blockedClients(context.cluster.nodes[0])) === 0);
  });
});

describe('withOptions', () => {
  it('shares connections, events and commands defined later', async () => {
    const client = await patientCluster(context.cluster);
    const view = client.withOptions({ commandTimeout: 20_000 });
    client.defineCommand('seven', { lua: 'return 7', numberOfKeys: 0 });
    expect([await view.seven(), await view.client('ID')]).toEqual([7, await client.client('ID')]);
    const ends = record(view, 'end');
    await view.close();
    await waitFor(() => ends.length === 1);
    expect([client.status, view.status]).toEqual(['end', 'end']);
  });

  it('hands over MOVED, ASK and TRYAGAIN with followRedirects: false', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { slotsRefreshInterval: 0 });
    const view = client.withOptions({ followRedirects: false });
    const tag = spareTag();
    await client.mset(`${tag}1`, 1, `${tag}2`, 2);
    const migration = await cluster.beginMigration(slot(tag), await otherMaster(cluster, tag));
    const target = { slot: slot(tag), host: migration.target.host, port: migration.target.port };
    await migration.moveKeys([`${tag}1`]);
    expect(parseRedirect(await failureOf(view.get(`${tag}1`)))).toEqual({ type: 'ASK', ...target });
    expect(parseRedirect(await failureOf(view.multi().incr(`${tag}1`).exec()))).toEqual({ type: 'ASK', ...target });
    const halfMoved = await failureOf(view.mget(`${tag}1`, `${tag}2`));
    // Before 7.0 the source says ASK, and leaves TRYAGAIN to the target.
    if (await hasFeature(migration.target, 'redis70')) expect(isTryAgain(halfMoved)).toBe(true);
    else expect(parseRedirect(halfMoved)).toEqual({ type: 'ASK', ...target });
    await migration.finish();
    expect(parseRedirect(await failureOf(view.get(`${tag}1`)))).toEqual({ type: 'MOVED', ...target });
    expect(await client.get(`${tag}1`)).toBe('1');
  });

  it('gives TRYAGAIN that outlasts its retries an error that isTryAgain knows, split or not', async () => {
    const { cluster } = context;
    const client = await patientCluster(cluster, { retryDelayOnTryAgain: 2 });
    const tag = spareTag();
    await client.set(`${tag}1`, 1);
    const migration = await cluster.beginMigration(slot(tag), await otherMaster(cluster, tag));
    for (const others of [[], [B]]) {
      const error = await failureOf(client.del(`${tag}1`, `${tag}2`, ...others));
      expect([error.code, isTryAgain(error)]).toEqual(['TOO_MANY_REDIRECTS', true]);
    }
    await migration.finish();
  });

  it('times out its own calls only, and says when a write may have run', async () => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap });
    const view = client.withOptions({ commandTimeout: 100 });
    await client.get(A);
    const proxy = network.proxyOf(context.cluster.nodes[0]);
    await proxy.blackhole();
    const unhurried = client.get(A);
    const errors = await Promise.all([view.get(A), view.mget(A, B), view.incr(A)].map(failureOf));
    expect(errors.map(({ code }) => code)).toEqual(['TIMEOUT', 'TIMEOUT', 'OUTCOME_UNKNOWN']);
    expect(errors[0].message).toBe('Command timed out');
    await proxy.restore();
    expect([await unhurried, await client.get(A)]).toEqual([null, '1']);
  });
});

describe('the cluster as a whole', () => {
  it('eachNode visits the nodes of a role, and stops at the first error', async () => {
    const client = await patientCluster(context.cluster);
    const seen = {};
    await client.eachNode('master', async (address, connection) => {
      seen[address] = await connection.cluster('MYID');
    });
    expect(seen).toEqual(Object.fromEntries(context.cluster.nodes.map(({ address, id }) => [address, id])));
    let visits = 0;
    await client.eachNode('replica', () => visits++);
    await expect(client.eachNode('all', (_, connection) => connection.call(`no${++visits}`))).rejects.toThrow('no1');
    expect(visits).toBe(1);
    await expect(client.eachNode('slave', () => {})).rejects.toMatchObject({ code: 'INVALID_OPTION' });
  });

  it.each(['new', 'open'])('eachNode does not hang on a silent node when its connection is %s', async (state) => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, {
      natMap: network.natMap,
      slotsRefreshInterval: 0,
      fallback: { timeout: 1000 },
    });
    const pingAll = () => client.eachNode('all', (_, connection) => connection.ping());
    if (state === 'open') await pingAll();
    await network.proxyOf(context.cluster.nodes[1]).blackhole();
    await expect(pingAll()).rejects.toThrow('Connection is closed');
  });

  it('refresh reloads the map, and topology tells of changes only', async () => {
    const client = await patientCluster(context.cluster);
    const events = record(client, 'topology');
    await client.refresh();
    expect(events).toEqual([]);
    const key = spareTag();
    await moveAway(context.cluster, key);
    await client.refresh();
    const ownerIn = (shards) =>
      shards.find(({ slots }) => slots.some(([first, last]) => first <= slot(key) && slot(key) <= last)).master;
    const [source, target] = context.cluster.nodes;
    expect([ownerIn(events[0].before), ownerIn(events.at(-1).after)]).toEqual([source.address, target.address]);
    expect(client.slots[slot(key)]).toEqual([target.address]);
    await client.get(key);
    expect(client.stats().counters.moved).toBe(0);
  });

  it('a refresh that fails is a backgroundError', async () => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap });
    const events = record(client, 'backgroundError');
    for (const node of context.cluster.nodes) network.proxyOf(node).refuse();
    await waitFor(() => events.some(({ source, error }) => source === 'refresh' && error instanceof Error));
    await expect(client.refresh()).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
  });

  it('stats counts connections and commands in flight by node', async () => {
    const { nodes } = context.cluster;
    const client = await patientCluster(context.cluster);
    const blocked = client.blpop(B, 0);
    await waitFor(() => blockedClients(nodes[1]));
    const { slots, nodes: described } = client.stats();
    const byAddress = Object.fromEntries(described.map((node) => [node.address, node]));
    expect(byAddress[nodes[1].address]).toMatchObject({ role: 'master', state: 'up', connections: 2 });
    expect(byAddress[nodes[1].address].inFlight).toBeGreaterThan(0);
    expect(byAddress[nodes[2].address].connections).toBe(1);
    expect(slots).toEqual({ healthy: 16384, degraded: 0, resyncing: 0 });
    await client.lpush(B, 'x');
    await blocked;
  });

  it("isCrossSlot knows Redis's own error", async () => {
    expect(isCrossSlot(await failureOf(plainRedis(context.cluster.nodes[0]).mget(A, spareTag())))).toBe(true);
  });
});

describe('setJson and getJson', () => {
  it('store plain JSON, with a TTL in ms', async () => {
    const client = await patientCluster(context.cluster);
    expect(await client.setJson(A, { name: 'żółć', list: [1, null] }, 600_000)).toBe('OK');
    expect(await askOwner(context.cluster, 'GET', A)).toBe('{"name":"żółć","list":[1,null]}');
    expect(await askOwner(context.cluster, 'TTL', A)).toBeGreaterThan(500);
    expect([await client.getJson(A), await client.getJson(B)]).toEqual([{ name: 'żółć', list: [1, null] }, null]);
  });

  it('refuse what is not JSON, without showing it', async () => {
    const client = await patientCluster(context.cluster);
    const circular = { secret: 'hunter2' };
    circular.self = circular;
    await client.set(B, 'hunter2');
    const calls = [undefined, circular, 1n].map((value) => client.setJson(A, value));
    const errors = await Promise.all(
      [...calls, client.setJson(A, 1, 0), client.setJson(A, 1, 1.5), client.getJson(B)].map(failureOf),
    );
    for (const { code, message } of errors)
      expect([code, message.includes('hunter2')]).toEqual(['INVALID_VALUE', false]);
    expect(await client.exists(A)).toBe(0);
  });
});
