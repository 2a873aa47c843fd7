import { lookup } from 'node:dns';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startProxy, waitFor } from '../../scripts/cluster/index.js';
import { Redis, slot } from '../../src/index.js';
import {
  A,
  B,
  C,
  memoryLogger,
  newCluster,
  newRedis,
  record,
  untilState,
  useCluster,
  useServer,
} from '../support/clients.js';
import {
  askOwner,
  configure,
  failureOf,
  MASTERS_ONLY,
  moveAway,
  otherMaster,
  patient,
  patientCluster,
  proxied,
  proxyTo,
  spareTag,
} from '../support/healthy.js';
import { hasFeature } from '../support/server.js';

/** Takes a key through an ASK and a MOVED. The client must not refresh its map on a timer. */
async function expectRedirectsFollowed(cluster, client) {
  const key = spareTag();
  const migration = await cluster.beginMigration(slot(key), await otherMaster(cluster, key));
  expect(await client.incr(key)).toBe(1);
  await migration.finish();
  expect(await client.incr(key)).toBe(2);
  expect(client.stats().counters).toMatchObject({ ask: 1, moved: 1, localCalls: 0 });
  expect(await client.mget(A, B, C)).toHaveLength(3);
}

/** The fault reaches `ready()`, a call and the error event, and nothing is served locally. */
async function expectReported(client, pattern) {
  const [errors, degraded] = [record(client, 'error'), record(client, 'degraded')];
  for (const call of [client.ready(), client.set(A, 1), client.get(B), client.mset(A, 1, B, 2), client.ping()].map(
    failureOf,
  )) {
    expect((await call).message).toMatch(pattern);
  }
  await waitFor(() => errors.length > 0);
  expect(errors[0].message).toMatch(pattern);
  expect([errors[0].failedKeys, degraded, client.stats().pending.writes]).toEqual([undefined, [], 0]);
}

describe('passwords and ACL users', () => {
  const context = useCluster({ ...MASTERS_ONLY, password: 'sesame' });
  const setUser = (...rules) =>
    Promise.all(context.cluster.nodes.map((node) => node.call('ACL', 'SETUSER', 'app', ...rules)));
  const APP = { username: 'app', password: 'first' };

  it.each([2, 3])('work with few rights over RESP%i, and NOPERM is no outage', async (protocol) => {
    await setUser('reset', 'on', '>first', '~{*', '+@read', '+@write', '+cluster|slots', '+asking');
    const client = await patientCluster(context.cluster, {
      redisOptions: { ...APP, protocol },
      slotsRefreshInterval: 0,
    });
    await expectRedirectsFollowed(context.cluster, client);
    await expect(client.set('forbidden', 1)).rejects.toThrow('NOPERM');
    expect(client.stats().slots.healthy).toBe(16384);
  });

  it('show NOPERM when ASKING is denied, and an unknown outcome when MULTI is', async () => {
    const { cluster } = context;
    await setUser('reset', 'on', '>first', '~*', '+@read', '+@write', '+cluster|slots');
    const client = await patientCluster(cluster, { redisOptions: APP });
    const key = spareTag();
    const migration = await cluster.beginMigration(slot(key), await otherMaster(cluster, key));
    await expect(client.incr(key)).rejects.toThrow(/^NOPERM.*asking/);
    await migration.finish();
    await expect(client.multi().incr(A).exec()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    const deduped = await patientCluster(cluster, { redisOptions: APP, fallback: { inDoubt: 'dedupe' } });
    expect(await deduped.incr(A)).toBe(2);
  });

  it('reach discovered nodes from a URL', async () => {
    await setUser('reset', 'on', '>first', '~*', '+@all');
    const client = await patientCluster({ startupNodes: [`redis://app:first@${context.cluster.nodes[0].address}`] });
    expect(await client.bindKeys(C).acl('WHOAMI')).toBe('app');
  });

  it.each([
    [{ password: 'hunter2' }, /WRONGPASS/],
    [{ password: 'hunter2', protocol: 2 }, /WRONGPASS/],
    [{}, /NOAUTH/],
    [{ protocol: 2 }, /NOAUTH/],
  ])('report %j, without the password', async (redisOptions, pattern) => {
    const logger = memoryLogger();
    await expectReported(newCluster(context.cluster, patient({ redisOptions, logger })), pattern);
    await expectReported(newRedis(context.cluster.nodes[0], patient({ ...redisOptions, logger })), pattern);
    expect(JSON.stringify(logger.lines)).not.toContain('hunter2');
  });

  it('name the right that the slot map needs', async () => {
    await setUser('reset', 'on', '>first', '~*', '+@read', '+@write');
    await expectReported(newCluster(context.cluster, patient({ redisOptions: APP })), /\+cluster\|slots/);
  });

  it('report a password that was revoked, and recover when it is back', async () => {
    await setUser('reset', 'on', '>first', '~*', '+@all');
    const client = await patientCluster(context.cluster, { redisOptions: APP });
    await setUser('resetpass', '>second');
    await context.cluster.nodes[0].call('CLIENT', 'KILL', 'USER', 'app');
    await waitFor(() => client.stats().nodes.some(({ state }) => state === 'misconfigured'));
    await expect(client.set(A, 1)).rejects.toThrow('WRONGPASS');
    await setUser('>first');
    expect(await waitFor(() => client.incr(A))).toBe(1);
  });

  it('are rotated by AUTH, for later connections too', async () => {
    await setUser('reset', 'on', '>first', '>second', '~*', '+@all');
    const client = await patientCluster(context.cluster, { redisOptions: APP });
    await expect(client.auth('app', 'wrong')).rejects.toThrow('WRONGPASS');
    expect(await client.auth('app', 'second')).toBe('OK');
    await setUser('<first');
    expect(await client.blpop(B, 0.01)).toBeNull();
  });

  it('can be given by AUTH alone, which checks them', async () => {
    const client = newCluster(context.cluster, patient());
    await expect(client.auth('wrong')).rejects.toThrow('WRONGPASS');
    expect([await client.auth('sesame'), await client.incr(A)]).toEqual(['OK', 1]);
  });
});

describe('a standalone server with a password', () => {
  const context = useServer({ persistence: false, password: 'sesame' });

  it('keeps what AUTH gave across SELECT', async () => {
    const client = newRedis(context.server, patient());
    await client.auth('sesame');
    expect([await client.incr('n'), await client.select(1), await client.incr('n')]).toEqual([1, 'OK', 1]);
  });

  it('reports that it does not use TLS', async () => {
    const client = newRedis(context.server, { tls: {} });
    // Redis answers the TLS greeting with an error if its random bytes happen to hold the end of a line.
    await expect(client.ready()).rejects.toThrow(/does not use TLS|wrong version number/);
    expect(client.slotState(0)).toBe('healthy');
  });

  it('reports a database that does not exist', () =>
    expectReported(newRedis(context.server, patient({ password: 'sesame', db: 99 })), /DB index/));
});

describe('TLS', () => {
  const context = useCluster({ ...MASTERS_ONLY, tls: true });
  const at = (host) => ({ startupNodes: [{ host, port: context.cluster.nodes[0].port }] });
  const trusting = () => ({ redisOptions: { tls: { ca: context.cluster.ca } }, slotsRefreshInterval: 0 });

  it('verifies nodes that announce addresses against the host name that was given', async () => {
    const client = await patientCluster(at('localhost'), trusting());
    await expectRedirectsFollowed(context.cluster, client);
    expect([await client.blpop(C, 0.01), await client.subscribe(C)]).toEqual([null, 1]);
    await client.eachNode('all', (_, connection) => connection.ping());
  });

  it('verifies against the target of an SRV record', async () => {
    const { port } = context.cluster.nodes[0];
    const resolveSrv = (_, done) => done(null, [{ name: 'localhost', port, priority: 1, weight: 1 }]);
    const client = await patientCluster(
      { startupNodes: [{ host: '_redis._tcp.cluster.test' }] },
      { ...trusting(), useSRVRecords: true, resolveSrv },
    );
    expect([await client.incr(C), client.stats().counters.localCalls]).toEqual([1, 0]);
  });

  it('is turned on by a rediss:// URL', async () => {
    const url = `rediss://localhost:${context.cluster.nodes[0].port}`;
    await (await patientCluster({ startupNodes: [url] }, trusting())).set(C, 'v');
    expect(await askOwner(context.cluster, 'GET', C)).toBe('v');
    await expectReported(newCluster({ startupNodes: [url] }, patient()), /certificate/);
    const single = new Redis(url, { fallback: false, logger: false });
    onTestFinished(() => single.close());
    await expectReported(single, /certificate/);
  });

  it('is asked for when only the server uses it', async () => {
    await expectReported(newCluster(at('localhost'), patient()), /expects TLS/);
    await expectReported(newRedis(context.cluster.nodes[0], patient()), /expects TLS/);
  });

  it('reports a certificate for another name', () =>
    expectReported(newCluster(at('127.0.0.1'), patient(trusting())), /does not match/));

  it('reports that a client certificate is required', async () => {
    await configure(context.cluster.nodes, 'tls-auth-clients', 'yes');
    // The refusal races with the client's first write, so one try would prove little.
    for (let tries = 0; tries < 10; tries++) {
      const client = newCluster(at('localhost'), patient(trusting()));
      await expectReported(client, /certificate/);
      await client.close();
    }
  });
});

describe('IPv6', () => {
  const context = useCluster({ ...MASTERS_ONLY, host: '::1' });

  it('works in URLs, the map and redirects', async () => {
    const startupNodes = [`redis://[::1]:${context.cluster.nodes[0].port}`];
    const client = await patientCluster({ startupNodes }, { slotsRefreshInterval: 0 });
    await expectRedirectsFollowed(context.cluster, client);
    expect(client.stats().nodes).toHaveLength(3);
  });
});

describe('addresses', () => {
  const context = useCluster(MASTERS_ONLY);

  it.each(['an object', 'a function'])('natMap as %s covers the map, redirects, probes and replay', async (form) => {
    const { cluster } = context;
    const network = await proxied(cluster);
    const natMap = form === 'an object' ? network.natMap : (address) => network.natMap[address] ?? null;
    const client = await patientCluster(network, { natMap, slotsRefreshInterval: 0 });
    await expectRedirectsFollowed(cluster, client);
    const ports = client.stats().nodes.map(({ address }) => Number(address.split(':')[1]));
    expect(new Set(ports)).toEqual(new Set(network.startupNodes.map(({ port }) => port)));
    const proxy = network.proxyOf(cluster.nodes[1]);
    proxy.refuse();
    await untilState(client, B, 'degraded');
    await client.incr(B);
    await client.refresh();
    expect([client.slotState(slot(B)), await askOwner(cluster, 'GET', B)]).toEqual(['degraded', null]);
    await proxy.restore();
    await client.whenSynced({ timeout: 30_000 });
    expect(await askOwner(cluster, 'GET', B)).toBe('1');
  });

  it.each([
    ['a null host in the map and an empty one in redirects', 'unknown-endpoint'],
    ['"?" for a host name that is not set', 'hostname'],
  ])('may be %s', async (_, type) => {
    // Before Redis 7 a node always announces its address.
    if (await hasFeature(context.cluster.nodes[0], 'redis70'))
      await configure(context.cluster.nodes, 'cluster-preferred-endpoint-type', type);
    const client = await patientCluster(context.cluster, { slotsRefreshInterval: 0 });
    await expectRedirectsFollowed(context.cluster, client);
    expect(client.stats().nodes).toHaveLength(3);
  });

  it("are looked up by dnsLookup, which may be Node's own", async () => {
    const dnsLookup = Object.defineProperties(
      (name, done) => lookup(name, 4, done),
      Object.getOwnPropertyDescriptors(lookup),
    );
    const client = await patientCluster(
      { startupNodes: [{ host: 'localhost', port: context.cluster.nodes[0].port }] },
      { dnsLookup },
    );
    expect([await client.incr(C), client.stats().counters.localCalls]).toEqual([1, 0]);
  });

  it('may all change behind one name', async () => {
    const { cluster } = context;
    const [before, after] = [await proxied(cluster), await proxied(cluster)];
    let network = before;
    const resolveSrv = (_, done) =>
      done(null, [{ name: 'node.test', port: network.startupNodes[0].port, priority: 1, weight: 1 }]);
    const client = await patientCluster(
      { startupNodes: [{ host: 'cluster.test' }] },
      {
        useSRVRecords: true,
        resolveSrv,
        dnsLookup: (_, done) => done(null, '127.0.0.1'),
        natMap: (address) => network.natMap[address],
      },
    );
    const removed = record(client, '-node');
    for (const node of cluster.nodes) before.proxyOf(node).refuse();
    await untilState(client, B, 'degraded');
    await client.incr(B);
    network = after;
    await client.whenSynced({ timeout: 30_000 });
    expect([await askOwner(cluster, 'GET', B), removed.length]).toEqual(['1', 3]);
  });

  it('may lead to another server than before, which shows as a MOVED to the same address', async () => {
    const { cluster } = context;
    const [first, second] = cluster.nodes;
    const key = spareTag();
    // The proxy reads its target for each new connection, as a load balancer would.
    const target = { host: first.host, port: first.port };
    const balancer = await startProxy(target);
    onTestFinished(() => balancer.close());
    const front = { host: balancer.host, port: balancer.port };
    const natMap = (address) =>
      address === first.address || address === `${target.host}:${target.port}` ? front : null;
    const client = await patientCluster(cluster, { natMap, slotsRefreshInterval: 0 });
    await client.incr(key);
    await moveAway(cluster, key);
    target.port = second.port;
    expect(await Promise.all([client.incr(key), client.incr(key)])).toEqual([2, 3]);
  });

  it('that redirect to themselves for ever end in TOO_MANY_REDIRECTS', async () => {
    const only = await proxyTo(context.cluster.nodes[0]);
    const client = await patientCluster(context.cluster, { natMap: () => only, maxRedirections: 3 });
    const error = await failureOf(client.incr(C));
    expect([error.code, error.cause.message.split(' ')[0]]).toEqual(['TOO_MANY_REDIRECTS', 'MOVED']);
  });
});
