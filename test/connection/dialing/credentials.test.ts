import { describe, expect, it, onTestFinished } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import {
  A,
  B,
  memoryLogger,
  newCluster,
  newRedis,
  record,
  untilState,
  useCluster,
  useServer,
} from '../../support/clients.js';
import { askOwner, failureOf, MASTERS_ONLY, patient, proxied, proxyTo } from '../../support/healthy.js';

/** A user whose one valid token is replaced by `rotate`, which leaves open connections as they are. */
async function tokenService(nodes) {
  let serial = 0;
  const service = {
    token: '',
    credentials: async () => ({ username: 'app', password: service.token }),
    async rotate() {
      const token = `token-${++serial}`;
      const rules = ['reset', 'on', `>${token}`, '~*', '&*', '+@all'];
      await Promise.all(nodes.map((node) => node.call('ACL', 'SETUSER', 'app', ...rules)));
      service.token = token;
    },
    killConnections: () => Promise.all(nodes.map((node) => node.call('CLIENT', 'KILL', 'USER', 'app'))),
  };
  await service.rotate();
  return service;
}

describe('in a cluster', () => {
  const context = useCluster({ ...MASTERS_ONLY, password: 'admin' });

  it.each([2, 3])('`credentials` is asked for every kind of connection, over RESP%i', async (protocol) => {
    const { cluster } = context;
    const service = await tokenService(cluster.nodes);
    const network = await proxied(cluster);
    const redisOptions = { credentials: service.credentials, password: 'outranked', protocol };
    const client = newCluster(network, patient({ natMap: network.natMap, redisOptions }));
    await client.ready();
    await client.mget(A, B);
    const uses = {
      pool: () => client.blpop(A, 0.01),
      subscriber: () => client.subscribe('news'),
      nodes: () => Promise.all(client.nodes().map((node) => node.ping())),
      monitor: async () => (await client.nodes()[0].monitor()).disconnect(),
    };
    for (const use of Object.values(uses)) await service.rotate().then(use);

    // With every node away the map comes from a new connection to a startup node, and the replay has its own too.
    const restored = record(client, 'subscriptionRestored');
    for (const node of cluster.nodes) network.proxyOf(node).refuse();
    await untilState(client, A, 'degraded');
    await client.incr(A);
    await service.rotate();
    await Promise.all(cluster.nodes.map((node) => network.proxyOf(node).restore()));
    await client.refresh();
    await client.whenSynced({ timeout: 20_000 });
    await waitFor(() => restored.length > 0);
    expect([await askOwner(cluster, 'GET', A), await client.acl('WHOAMI')]).toEqual(['1', 'app']);
  });

  it('a change of options.redisOptions.password applies to the next connection', async () => {
    const service = await tokenService(context.cluster.nodes);
    const client = newCluster(context.cluster, patient({ redisOptions: await service.credentials() }));
    await client.ready();
    await service.rotate();
    client.options.redisOptions.password = service.token;
    await service.killConnections();
    expect(await client.blpop(B, 0.01).catch(() => client.blpop(B, 0.01))).toBeNull();
  });
});

describe('on a standalone server', () => {
  const context = useServer({ persistence: false, password: 'admin' });

  it.each([
    ['options.password', (client, token) => Object.assign(client.options, { password: token })],
    ['auth()', async (client, token) => expect(await client.auth('app', token)).toBe('OK')],
  ])('%s takes effect in an outage, for every database and a duplicate', async (_, give) => {
    const service = await tokenService([context.server]);
    const proxy = await proxyTo(context.server);
    const client = newRedis(proxy, patient(await service.credentials()));
    await client.ready();
    proxy.refuse();
    await untilState(client, 'n', 'degraded');
    await client.incr('n');
    await service.rotate();
    await give(client, service.token);
    await proxy.restore();
    await client.whenSynced({ timeout: 20_000 });
    expect([await context.server.call('GET', 'n'), await client.select(1), await client.ping()]).toEqual([
      '1',
      'OK',
      'PONG',
    ]);
    const twin = client.duplicate();
    onTestFinished(() => twin.close());
    expect(await twin.acl('WHOAMI')).toBe('app');
  });

  it('a wrong auth() in an outage shows when Redis is back, and a right one mends it', async () => {
    const service = await tokenService([context.server]);
    const proxy = await proxyTo(context.server);
    proxy.refuse();
    const client = newRedis(proxy, patient());
    const errors = record(client, 'error');
    await client.incr('n');
    await client.auth('app', 'wrong');
    await proxy.restore();
    await waitFor(() => errors.some(({ message }) => message.includes('WRONGPASS')));
    await client.auth('app', service.token);
    await client.whenSynced({ timeout: 20_000 });
    expect(await context.server.call('GET', 'n')).toBe('1');
  });

  it('monitor() asks `credentials` again when it reconnects', async () => {
    const service = await tokenService([context.server]);
    const client = newRedis(context.server, patient({ credentials: service.credentials }));
    const monitor = await client.monitor();
    onTestFinished(() => monitor.disconnect());
    const again = record(monitor, 'monitoring');
    await service.rotate();
    await service.killConnections();
    await waitFor(() => again.length > 0);
  });

  it.each([
    ['throws', () => JSON.parse('{'), /credentials function failed.*JSON/],
    ['rejects', () => Promise.reject(new Error('no role')), /credentials function failed \(no role\)/],
    ['gives a bare token', () => 'hunter2', /must give \{ password \}/],
  ])('a function that %s from the start is a mistake in the set-up', async (_, credentials, pattern) => {
    const logger = memoryLogger();
    const client = newRedis(context.server, patient({ credentials, logger }));
    for (const call of [client.ready(), client.set('k', 1), client.monitor()].map(failureOf)) {
      expect(await call).toMatchObject({ code: 'INVALID_OPTION', message: expect.stringMatching(pattern) });
    }
    expect(JSON.stringify(logger.lines)).toMatch(pattern);
    expect(JSON.stringify(logger.lines)).not.toContain('hunter2');
  });

  it('one that hangs is an outage that health() names, and its late answer is used', async () => {
    const answers = [];
    const credentials = () => new Promise((resolve) => answers.push(resolve));
    const client = newRedis(context.server, { credentials, fallback: { timeout: 300 } });
    await client.incr('n');
    expect(client.health()).toMatchObject({ status: 'failing' });
    expect(JSON.stringify(client.health())).toContain('credentials function gave no answer');
    answers[0]({ password: 'admin' });
    await client.whenSynced({ timeout: 20_000 });
    expect([await context.server.call('GET', 'n'), client.health().status]).toEqual(['1', 'healthy']);
  });

  it('one that fails later leaves its last answer in use, and says so', async () => {
    let fails = false;
    const credentials = () => (fails ? Promise.reject(new Error('throttled')) : { password: 'admin' });
    const client = newRedis(context.server, patient({ credentials }));
    const problems = record(client, 'backgroundError');
    await client.ready();
    fails = true;
    expect(await client.blpop('empty', 0.01)).toBeNull();
    expect(problems).toMatchObject([
      { source: 'credentials', error: { message: expect.stringContaining('throttled') } },
    ]);
  });
});
