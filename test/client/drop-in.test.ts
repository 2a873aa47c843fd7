import { tracingChannel } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Redis as Ioredis, Cluster as IoredisCluster } from 'ioredis';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { startServer, temporaryFolder, waitFor } from '../../scripts/cluster/index.js';
import { HAS_TRACING } from '../../src/connection/dialing/ioredis-internals.js';
import { Cluster, Command, Pipeline, Redis, ReplyError } from '../../src/index.js';
import {
  A,
  B,
  memoryLogger,
  newCluster,
  newFolder,
  newRedis,
  record,
  untilState,
  useCluster,
  useServer,
} from '../support/clients.js';
import {
  blockedClients,
  failureOf,
  MASTERS_ONLY,
  patient,
  patientCluster,
  plainRedis,
  proxied,
  proxyTo,
} from '../support/healthy.js';

const context = useCluster(MASTERS_ONLY);
const standalone = useServer({ persistence: false, password: 'p@ss' });
const PLAIN = { fallback: false, logger: false };

const connectServer = (options = {}, target = standalone.server) =>
  newRedis(target, patient({ password: 'p@ss', ...options }));

function closing(client) {
  onTestFinished(() => client.close());
  return client;
}

describe.each([
  ['Cluster', IoredisCluster, (options) => newCluster(context.cluster, patient(options))],
  ['Redis', Ioredis, connectServer],
])('%s', (_, Namesake, connect) => {
  it("is an instance of ioredis's class, and gives its errors", async () => {
    const client = connect();
    expect(client).toBeInstanceOf(Namesake);
    await client.set(A, 'text');
    const error = await failureOf(client.incr(A));
    expect(error).toBeInstanceOf(ReplyError);
    expect(error.command).toEqual({ name: 'incr', args: [A] });
  });

  it('emits the connection events in order, and can connect again', async () => {
    const client = connect();
    const events = [];
    for (const name of ['connecting', 'connect', 'ready', 'close', 'end']) client.on(name, () => events.push(name));
    await once(client, 'ready');
    await expect(client.connect()).rejects.toThrow('already connecting/connected');
    client.disconnect();
    await expect(client.get(A)).rejects.toMatchObject({ code: 'CLOSED', message: 'Connection is closed.' });
    await once(client, 'end');
    expect(events).toEqual(['connecting', 'connect', 'ready', 'close', 'end']);
    await client.connect();
    expect([client.status, await client.ping()]).toEqual(['ready', 'PONG']);
  });

  it('has the status that its event names, and is heard before connect() resolves', async () => {
    const client = connect({ lazyConnect: true });
    const seen = [];
    for (const name of ['connecting', 'connect', 'ready']) client.on(name, () => seen.push(client.status));
    await client.connect();
    expect(seen).toEqual(['connecting', 'connect', 'ready']);
  });

  it('does not become ready if a connect listener closes it', async () => {
    const client = connect();
    const readies = record(client, 'ready');
    client.on('connect', () => client.disconnect());
    await once(client, 'end');
    expect(readies).toEqual([]);
  });

  it('settles callbacks, promises and events in call order', async () => {
    const client = connect();
    const order = [];
    client.on('end', () => order.push('end'));
    client.get(A, () => order.push(1));
    client.get(A).then(() => order.push(2));
    client.call('incr', A, 'surplus', () => order.push(3));
    await client.get(A).then(() => order.push(4));
    client.quit(() => order.push('quit'));
    await once(client, 'end');
    expect(order).toEqual([1, 2, 3, 4, 'quit', 'end']);
  });

  it("gives pipelines of ioredis's class, with the client's options", async () => {
    const client = connect({ keyPrefix: 'p:' });
    for (const pipeline of [client.pipeline(), client.multi()]) {
      expect(pipeline).toBeInstanceOf(Pipeline);
      expect([pipeline.options, pipeline.redis, pipeline.isCluster]).toEqual([
        client.options,
        client,
        client.isCluster,
      ]);
      pipeline.defineCommand('own', { lua: 'return KEYS[1]', numberOfKeys: 1 });
      expect(await pipeline.own('k').exec()).toEqual([[null, 'p:k']]);
    }
  });

  it('fails only the entry of a transaction whose reply transformer throws', async () => {
    const error = new Error('cannot transform');
    Command.setReplyTransformer('strlen', () => {
      throw error;
    });
    onTestFinished(() => Command.setReplyTransformer('strlen', undefined));
    expect(await connect().multi().strlen(A).incr(A).exec()).toEqual([[error], [null, 1]]);
  });

  it("gives a queued command's callback the error with which Redis refused it", async () => {
    const seen = [];
    const note = (error, reply) => seen.push(error?.message ?? reply);
    const transaction = connect().multi().incr(A, note).set(A, note).get(A, note);
    await expect(transaction.exec()).rejects.toThrow('EXECABORT');
    expect(seen).toEqual(['QUEUED', expect.stringContaining('wrong number of arguments'), 'QUEUED']);
  });

  it("answers under Vitest's fake timers, also when they come before the import", async () => {
    const before = connect();
    vi.useFakeTimers({ now: 0 });
    onTestFinished(() => vi.useRealTimers());
    vi.resetModules();
    const [timers, clock] = [await import('../../src/time/timers.js'), await import('../../src/time/clock.js')];
    expect([await before.incr(A), await connect().incr(A)]).toEqual([1, 2]);
    const start = clock.now();
    await Promise.all([timers.sleep(5), timers.nextTurn()]);
    expect([clock.now() > start, clock.wallClock() > 1e12]).toEqual([true, true]);
  });

  it('has its subscriptions again after disconnect() and connect()', async () => {
    const [client, publisher] = [connect(), connect()];
    await client.subscribe('news');
    const closed = client.close();
    await Promise.all([client.connect(), closed]);
    const channels = record(client, 'message');
    await waitFor(async () => {
      await publisher.publish('news', 'hello');
      return channels.includes('news');
    });
    expect(await client.subscribe('more')).toBe(2);
  });

  it('opens nothing while connect is stubbed', async () => {
    const stub = vi.spyOn(Namesake === Ioredis ? Redis.prototype : Cluster.prototype, 'connect').mockResolvedValue();
    onTestFinished(() => stub.mockRestore());
    expect(connect().status).toBe('wait');
  });

  it('with lazyConnect, opens nothing until it is used', async () => {
    const dir = newFolder();
    const client = connect({ lazyConnect: true, fallback: { dir } });
    await new Promise(setImmediate);
    expect([client.status, client.stats().nodes, readdirSync(dir)]).toEqual(['wait', [], []]);
    expect(await client.incr(A)).toBe(1);
  });

  it('answers the calls made before quit, even inside MULTI', async () => {
    const client = connect();
    const calls = [client.incr(A), client.incr(B), client.multi({ pipeline: false }), client.quit()];
    expect(await Promise.all(calls)).toEqual([1, 1, 'OK', 'OK']);
    expect(client.status).toBe('end');
  });

  it('duplicates with its options and scripts', async () => {
    const client = connect({ keyPrefix: 'app:', scripts: { name: { lua: 'return KEYS[1]', numberOfKeys: 1 } } });
    const copy = closing(client.duplicate());
    await client.close();
    expect(copy).toBeInstanceOf(client.constructor);
    expect(await copy.name('k')).toBe('app:k');
  });

  it('carries on after disconnect(true)', async () => {
    const client = connect();
    const id = await client.client('ID');
    const before = client.incr(A);
    const events = [];
    for (const name of ['close', 'reconnecting', 'connecting', 'connect', 'ready'])
      client.on(name, () => events.push(name));
    client.disconnect(true);
    await once(client, 'ready');
    expect(events).toEqual(['close', 'reconnecting', 'connecting', 'connect', 'ready']);
    expect(await Promise.all([before, client.incr(A)])).toEqual([1, 2]);
    expect(await client.client('ID')).not.toBe(id);
  });

  it('points at the caller with showFriendlyErrorStack', async () => {
    expect((await failureOf(connect({ showFriendlyErrorStack: true }).call('nope'))).stack).toContain(
      'drop-in.test.ts',
    );
  });

  it('refuses commands that would change a shared connection', async () => {
    const client = connect();
    const errors = await Promise.all(
      [
        client.reset(),
        client.hello(2),
        client.client('REPLY', 'OFF'),
        client.call('MONITOR'),
        client.replconf('ack', 0),
        client.script('DEBUG', 'YES'),
        client.multi().debug('PROTOCOL', 'push').exec(),
      ].map(failureOf),
    );
    expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(['INVALID_VALUE']));
    expect(await client.ping()).toBe('PONG');
  });
});

describe('Cluster', () => {
  it('takes startup nodes in every form, and skips one that is down', async () => {
    const { host, port } = context.cluster.nodes[0];
    const down = await proxyTo(context.cluster.nodes[0]);
    down.refuse();
    for (const node of [
      port,
      `${port}`,
      `${host}:${port}`,
      `redis://${host}:${port}/0`,
      { port },
      { host: 'localhost', port },
    ]) {
      expect(await closing(new Cluster([{ port: down.port }, node], PLAIN)).get(B)).toBeNull();
    }
  });

  it('gives its nodes as ioredis connections, and announces them', async () => {
    const client = newCluster(context.cluster, patient({ redisOptions: { connectionName: 'app' } }));
    const added = record(client, '+node');
    await client.ready();
    expect([added.length, client.nodes('slave')]).toEqual([3, []]);
    expect(await Promise.all([client, ...client.nodes('master')].map((node) => node.client('GETNAME')))).toEqual(
      Array(4).fill('app'),
    );
  });

  it('drops a dead master from nodes(), though not from eachNode(), until it is back', async () => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap });
    const proxy = network.proxyOf(context.cluster.nodes[0]);
    const [added, removed] = [record(client, '+node'), record(client, '-node')];
    const dying = client.nodes().find(({ options }) => options.port === proxy.port);
    proxy.refuse();
    await untilState(client, A, 'degraded');
    expect(removed.map((node) => node === dying)).toEqual([true]);
    expect(await Promise.all(client.nodes('master').map((node) => node.ping()))).toEqual(['PONG', 'PONG']);
    const visited = [];
    await client.eachNode('master', (address) => visited.push(address));
    expect(visited).toHaveLength(3);
    await proxy.restore();
    await client.whenSynced();
    expect([await added[0].ping(), added.length, removed.length, client.nodes().length]).toEqual(['PONG', 1, 1, 3]);
  });

  it('with lazyConnect, needs startup nodes only when it is used', async () => {
    const client = closing(new Cluster([], { ...PLAIN, lazyConnect: true }));
    for (const call of [client.get(A), client.connect()].map(failureOf))
      expect((await call).code).toBe('INVALID_OPTION');
    expect(await closing(client.duplicate(context.cluster.startupNodes)).ping()).toBe('PONG');
  });

  it('says so when it is pointed at a standalone server', async () => {
    const client = newCluster({ startupNodes: [{ port: standalone.server.port, password: 'p@ss' }] }, patient());
    for (const call of [client.ready(), client.set(A, 1)].map(failureOf)) {
      expect(await call).toMatchObject({
        code: 'INVALID_OPTION',
        message: expect.stringContaining('Use the Redis class'),
      });
    }
  });

  it('warns once of an ioredis option that has no effect', () => {
    const logger = memoryLogger();
    for (const _ of [1, 2])
      newCluster(context.cluster, {
        lazyConnect: true,
        logger,
        clusterRetryStrategy: () => 1,
        redisOptions: { db: 2 },
      });
    expect(logger.lines.map(({ message }) => message.split(' ')[3])).toEqual(['clusterRetryStrategy', 'db']);
  });
});

describe('fallback: false', () => {
  it('keeps nothing, and rejects on the slots of a master that stays away', async () => {
    const network = await proxied(context.cluster);
    const client = await patientCluster(network, { natMap: network.natMap, fallback: false, retryDelayOnFailover: 5 });
    await client.set(A, 1);
    network.proxyOf(context.cluster.nodes[0]).refuse();
    await untilState(client, A, 'degraded');
    for (const call of [client.get(A), client.set(A, 2)].map(failureOf))
      expect(await call).toMatchObject({ code: 'SLOT_UNAVAILABLE', slot: 100 });
    expect(await client.incr(B)).toBe(1);
    expect(client.stats()).toMatchObject({ memory: { keys: 0 }, pending: { writes: 0 } });
    await network.proxyOf(context.cluster.nodes[0]).restore();
    await client.whenSynced();
    expect(await client.get(A)).toBe('1');
  });

  it('touches no file', async () => {
    const [home, folder] = [process.cwd(), newFolder()];
    process.chdir(folder);
    onTestFinished(() => process.chdir(home));
    const client = closing(new Cluster(context.cluster.startupNodes, PLAIN));
    await client.set(A, 1);
    expect(readdirSync(folder)).toEqual([]);
  });

  it('waits out a short outage, as ioredis does', async () => {
    const proxy = await proxyTo(standalone.server);
    const client = connectServer({ fallback: false, maxRedirections: 200 }, proxy);
    await client.ready();
    proxy.refuse();
    await waitFor(() => client.status === 'reconnecting');
    const calls = Promise.all([client.incr(A), client.incr(A)]);
    await proxy.restore();
    expect([await calls, client.status]).toEqual([[1, 2], 'ready']);
  });
});

describe('Redis', () => {
  it("takes ioredis's arguments, with a password and a database", async () => {
    const { host, port } = standalone.server;
    const options = { ...PLAIN, password: 'p@ss', db: 2, scripts: { one: { lua: 'return 1', numberOfKeys: 0 } } };
    const forms = [
      [port, host, options],
      [port, undefined, options],
      [{ ...options, host, port: `${port}` }],
      [`${host}:${port}`, options],
      [`redis://:p%40ss@${host}:${port}/2`, PLAIN],
    ];
    for (const args of forms) await closing(closing(new Redis(...args)).duplicate()).incr('n');
    expect(await plainRedis(standalone.server, { password: 'p@ss', db: 2 }).get('n')).toBe('5');
  });

  it('connects through a Unix socket', async () => {
    const path = join(temporaryFolder('socket'), 'redis.sock');
    const server = await startServer({ persistence: false, config: { unixsocket: path } });
    onTestFinished(() => server.stop());
    await closing(new Redis(path, PLAIN)).set('k', 'v');
    expect(await server.call('GET', 'k')).toBe('v');
  });

  it('falls back, and replays each write to the database it was made in', async () => {
    const proxy = await proxyTo(standalone.server);
    const client = connectServer({ db: 1 }, proxy);
    await client.ready();
    proxy.refuse();
    await untilState(client, 'k', 'degraded');
    await Promise.all([client.set('k', 'one'), client.select(2), client.set('k', 'two')]);
    expect(await client.get('k')).toBe('two');
    await proxy.restore();
    await client.whenSynced({ timeout: 30_000 });
    const values = [0, 1, 2].map((db) => plainRedis(standalone.server, { password: 'p@ss', db }).get('k'));
    expect(await Promise.all(values)).toEqual([null, 'one', 'two']);
  });

  it('forgets what it remembers of every database at FLUSHALL', async () => {
    const proxy = await proxyTo(standalone.server);
    const client = connectServer({}, proxy);
    await client.set('k', 'flushed');
    await client.select(1);
    await client.flushall();
    await client.select(0);
    proxy.refuse();
    await untilState(client, 'k', 'degraded');
    expect(await client.get('k')).toBeNull();
  });

  it('says so when it is pointed at a cluster node', async () => {
    const client = newRedis(context.cluster.nodes[0], patient());
    for (const call of [client.ready(), client.set(A, 1)].map(failureOf)) {
      expect(await call).toMatchObject({
        code: 'INVALID_OPTION',
        message: expect.stringContaining('Use the Cluster class'),
      });
    }
  });

  it('monitors on a connection of its own', async () => {
    // Before 6.2, ioredis throws if the server is sent anything while MONITOR begins.
    const client = connectServer({ fallback: false });
    await client.ping();
    const monitor = await client.monitor();
    onTestFinished(() => monitor.disconnect());
    const seen = [];
    monitor.on('monitor', (_, args) => seen.push(args.join(' ')));
    await client.echo('hello');
    expect(await waitFor(() => seen.find((line) => line.startsWith('echo')))).toBe('echo hello');
  });

  it('waits out a short break with a command for every master, and keeps later writes behind a flush', async () => {
    const proxy = await proxyTo(standalone.server);
    const client = connectServer({}, proxy);
    await client.set('flushed', 1);
    proxy.refuse();
    await untilState(client, 'k', 'degraded');
    const calls = Promise.all([client.flushdb(), client.set('kept', 1)]);
    await proxy.restore();
    expect([await calls, await client.mget('flushed', 'kept')]).toEqual([
      ['OK', 'OK'],
      [null, '1'],
    ]);
  });

  it('is in subscriber mode while it has subscriptions under RESP2', async () => {
    const client = connectServer({ protocol: 2 });
    await client.subscribe('news');
    expect(client.mode).toBe('subscriber');
    await client.unsubscribe();
    expect(client.mode).toBe('normal');
  });

  it('honours blockingTimeout, where ioredis has it, and takes no element afterwards', async () => {
    const client = connectServer({ blockingTimeout: 20 });
    const known = 'extractBlockingTimeout' in Command.prototype;
    expect(await client.blpop('list', known ? 0 : 0.02)).toBeNull();
    await waitFor(async () => (await blockedClients(standalone.server)) === 0);
    expect([await client.rpush('list', 1), await client.llen('list')]).toEqual([1, 1]);
  });

  it('honours reconnectOnError', async () => {
    let asked = 0;
    const client = connectServer({ reconnectOnError: () => (++asked === 1 ? 2 : false) });
    const id = await client.client('ID');
    const readyAgain = once(client, 'ready');
    await expect(client.call('nope')).rejects.toThrow('unknown command');
    await readyAgain;
    expect([asked, (await client.client('ID')) === id]).toEqual([2, false]);
  });

  it('sends a command again after what reconnectOnError did about its error', async () => {
    const client = connectServer({ reconnectOnError: () => client.del('mistyped') && 2 });
    await client.set('mistyped', 'text');
    expect(await client.sadd('mistyped', 'member')).toBe(1);
  });

  it.each([[true], [false]])('disconnect(true) reconnects before it is ready, lazyConnect %s', async (lazyConnect) => {
    const client = connectServer({ lazyConnect });
    client.disconnect(true);
    await Promise.all([once(client, 'close'), once(client, 'ready')]);
    expect([client.status, await client.ping()]).toEqual(['ready', 'PONG']);
  });
});

describe("ioredis's tracing channels", () => {
  async function traced(client) {
    await client.ping();
    const messages = [];
    const handlers = { asyncEnd: ({ result, error, ...rest }) => messages.push({ ...rest, failed: Boolean(error) }) };
    const channels = ['ioredis:command', 'ioredis:batch'].map((name) => tracingChannel(name));
    for (const channel of channels) channel.subscribe(handlers);
    await client.set(B, 'secret');
    await client.incr(B).catch(() => {});
    await client.pipeline().get(B).exec();
    await client.multi().del(B).exec();
    await new Promise(setImmediate);
    for (const channel of channels) channel.unsubscribe(handlers);
    // The client may be opening a connection for its own use.
    return messages.filter(({ command }) => !/^(hello|auth|select|client)$/.test(command));
  }

  it('carry what ioredis would publish', async () => {
    const expected = await traced(plainRedis(standalone.server, { password: 'p@ss', db: 1 }));
    expect(expected).toHaveLength(HAS_TRACING ? 7 : 0);
    expect(await traced(connectServer({ db: 1 }))).toEqual(expected);
  });

  it("name the slot's master", async () => {
    const [first] = await traced(await patientCluster(context.cluster));
    if (!HAS_TRACING) return expect(first).toBeUndefined();
    expect(first).toMatchObject({ command: 'set', args: [B, '?'], serverPort: context.cluster.nodes[1].port });
  });
});
