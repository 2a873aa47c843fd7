import { afterAll, afterEach, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { startServer, waitFor } from '../../../scripts/cluster/index.js';
import { type SentinelGroup, startSentinels } from '../../../scripts/cluster/sentinels.js';
import { askSentinel } from '../../../src/connection/dialing/sentinel/questions.js';
import { memoryLogger, newRedis, record, untilState } from '../../support/clients.js';
import { failureOf, proxyTo } from '../../support/healthy.js';

const PASSWORDS = { password: 'data-secret', sentinelPassword: 'sentinel-secret' };
let group: SentinelGroup;

beforeAll(async () => {
  group = await startSentinels(PASSWORDS);
}, 60_000);
afterEach(() => Promise.all(group.sentinels.map((sentinel) => sentinel.thaw())));
afterAll(() => group?.stop());

const at = ({ host, port }) => ({ host, port });
const connect = (options = {}) =>
  newRedis({}, { ...group.options, ...PASSWORDS, ...options, fallback: options.fallback ?? { timeout: 5000 } });
const portOf = async (client) => Number(/tcp_port:(\d+)/.exec(await client.info('server'))[1]);
const replica = async () => {
  const master = await group.master();
  return group.servers.find((server) => server !== master);
};
const killConnections = async () => (await group.master()).call('CLIENT', 'KILL', 'USER', 'app');

/** A user of its own, so that its connections can be killed without those of the sentinels. */
async function appUser() {
  for (const server of group.servers) await server.call('ACL', 'SETUSER', 'app', 'on', '>app', '~*', '&*', '+@all');
  return { username: 'app', password: 'app' };
}

/** A sentinel that is alone in its view, and names this server as the master. */
async function sentinelNaming({ host, port }) {
  const config = { 'sentinel monitor': `${group.name} ${host} ${port} 9` };
  const sentinel = await startServer({ flags: ['--sentinel'], password: PASSWORDS.sentinelPassword, config });
  onTestFinished(() => sentinel.stop());
  return at(sentinel);
}

describe('finding the master', () => {
  it.each([{ sentinelCommandTimeout: 2000 }, {}])('passes over a silent first sentinel, with %j', async (options) => {
    await group.sentinels[0].freeze();
    const client = connect({ ...options, fallback: { timeout: 1800 } });
    expect(await client.set('k', 'v')).toBe('OK');
    expect([await (await group.master()).call('GET', 'k'), client.stats().counters.localCalls]).toEqual(['v', 0]);
  });

  it('uses the sentinels that it has learned, unless told not to', async () => {
    const only = await proxyTo(group.sentinels[0]);
    const options = { ...(await appUser()), sentinels: [at(only)] };
    const [client, fixed] = [connect(options), connect({ ...options, updateSentinels: false })];
    await Promise.all([client.ready(), fixed.ready()]);
    only.refuse();
    await killConnections();
    await untilState(fixed, 'k', 'degraded');
    expect(await waitFor(() => portOf(client))).toBe((await group.master()).port);
    expect(await client.blpop('empty', 0.01)).toBeNull();
  });

  it('passes over a node of the wrong role, and a dead one', async () => {
    const dead = await proxyTo(group.servers[0]);
    dead.refuse();
    const sentinels = [await sentinelNaming(await replica()), await sentinelNaming(dead), ...group.options.sentinels];
    const client = connect({ sentinels });
    expect([await client.set('k', 'v'), await portOf(client)]).toEqual(['OK', (await group.master()).port]);
    expect(client.stats().counters.localCalls).toBe(0);

    const misled = connect({ sentinels: sentinels.slice(0, 1) });
    const degraded = record(misled, 'degraded');
    await waitFor(() => degraded.length > 0);
    expect(degraded[0].cause.message).toMatch(/as a master, but it is a slave/);
  });

  it('gives a replica for that role, which refuses writes', async () => {
    const { port } = await replica();
    const client = connect({ role: 'slave', preferredSlaves: [{ ip: '127.0.0.1', port: `${port}`, prio: 1 }] });
    expect(await portOf(client)).toBe(port);
    await expect(client.set('k', 'v')).rejects.toThrow('READONLY');
  });

  it.each([
    [
      [
        { ip: 'a', port: '1' },
        { ip: 'c', port: '1', prio: 0 },
        { ip: 'down', port: '1', prio: -1 },
      ],
      ['c', 'a', 'b'],
    ],
    [(replicas) => replicas[1], ['b', expect.any(String), expect.any(String)]],
  ])('ranks the live replicas by preferredSlaves', async (preferredSlaves, hosts) => {
    const replicas = ['a', 'b', 'c', 'down'].map((ip) => [
      'ip',
      ip,
      'port',
      '1',
      'flags',
      ip === 'down' ? 's_down,slave' : 'slave',
    ]);
    const { candidates } = await askSentinel({ call: async () => replicas }, { role: 'slave', preferredSlaves });
    expect(candidates.map(({ host }) => host)).toEqual(hosts);
  });

  it('goes through natMap', async () => {
    const master = await group.master();
    const proxy = await proxyTo(master);
    const client = connect({ natMap: { [master.address]: at(proxy) } });
    await client.ready();
    proxy.refuse();
    await untilState(client, 'k', 'degraded');
    await client.set('k', 'mapped');
    await proxy.restore();
    await client.whenSynced({ timeout: 20_000 });
    expect(await master.call('GET', 'k')).toBe('mapped');
  });

  it('uses TLS for the sentinels and for the master, each with its own options', async () => {
    const master = await startServer({ tls: true });
    const config = { 'sentinel monitor': `main ${master.host} ${master.port} 9` };
    const sentinel = await startServer({ tls: true, flags: ['--sentinel'], config });
    onTestFinished(() => Promise.all([master.stop(), sentinel.stop()]));
    const [tls, sentinelTLS] = [master, sentinel].map(({ ca }) => ({ ca, servername: 'localhost' }));
    const options = {
      name: 'main',
      sentinels: [at(sentinel)],
      tls,
      sentinelTLS,
      enableTLSForSentinelMode: true,
      fallback: { timeout: 5000 },
    };
    expect(await portOf(newRedis({}, options))).toBe(master.port);
    for (const mistake of [{ sentinelTLS: undefined }, { enableTLSForSentinelMode: false }]) {
      await expect(newRedis({}, { ...options, ...mistake }).ready()).rejects.toThrow('expects TLS');
    }
  });

  it('asks `credentials` for the master, and for monitor()', async () => {
    const app = await appUser();
    const client = connect({ password: undefined, credentials: async () => app });
    expect(await client.acl('WHOAMI')).toBe('app');
    const monitor = await client.monitor();
    onTestFinished(() => monitor.disconnect());
    expect(await (await group.master()).call('CLIENT', 'LIST')).toMatch(/flags=O.*user=app/);
  });
});

describe('a mistake in the set-up', () => {
  it.each([
    [{ sentinelPassword: 'hunter2' }, /WRONGPASS.*sentinelPassword/],
    [{ sentinelPassword: undefined }, /NOAUTH.*sentinelPassword/],
    [{ sentinelPassword: undefined, protocol: 2 }, /NOAUTH.*sentinelPassword/],
    [{ password: 'hunter2' }, /WRONGPASS/],
    [{ name: 'mian' }, /no master named "mian"/],
    [{ name: 'mian', role: 'slave' }, /no master named "mian"/],
  ])('%j is no outage', async (options, pattern) => {
    const logger = memoryLogger();
    const client = connect({ ...options, logger });
    const degraded = record(client, 'degraded');
    for (const call of [client.ready(), client.set('k', 1)].map(failureOf))
      expect((await call).message).toMatch(pattern);
    expect([degraded, client.stats().pending.writes]).toEqual([[], 0]);
    expect(logger.lines.filter(({ level }) => level === 'error')[0].message).toMatch(pattern);
    expect(JSON.stringify(logger.lines)).not.toMatch(/hunter2|secret/);
  });

  it('is a server that is listed as a sentinel', async () => {
    const client = connect({ sentinels: [at(group.servers[0])], sentinelPassword: PASSWORDS.password });
    await expect(client.ready()).rejects.toThrow('not a sentinel');
  });
});

describe('when no sentinel answers', () => {
  it('sentinelRetryStrategy times each round, and the writes arrive afterwards', async () => {
    const only = await proxyTo(group.sentinels[0]);
    only.refuse();
    const rounds = [];
    const sentinelRetryStrategy = (attempt) => rounds.push({ attempt, at: performance.now() }) && 150;
    const client = connect({ sentinels: [at(only)], sentinelRetryStrategy });
    const [errors, sentinelErrors] = [record(client, 'error'), record(client, 'sentinelError')];
    await client.set('k', 'kept');
    await waitFor(() => rounds.length >= 3);
    expect(rounds.slice(0, 3).map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
    expect(rounds[2].at - rounds[0].at).toBeGreaterThan(290);
    expect(errors[0].message).toMatch(
      /^All sentinels are unreachable. Retrying from scratch after 150ms.*ECONNREFUSED/,
    );
    expect(sentinelErrors[0].message).toContain(`failed to connect to sentinel 127.0.0.1:${only.port}`);
    await only.restore();
    await client.whenSynced({ timeout: 20_000 });
    expect(await (await group.master()).call('GET', 'k')).toBe('kept');
  });

  it('a strategy that gives up stops writes from being acknowledged', async () => {
    const only = await proxyTo(group.sentinels[0]);
    only.refuse();
    const client = connect({ sentinels: [at(only)], sentinelRetryStrategy: () => null });
    await expect(client.set('k', 1)).rejects.toThrow('All sentinels are unreachable and retry is disabled.');
  });
});

describe('failoverDetector', () => {
  it('makes do with the one channel that ioredis needs', async () => {
    const rules = ['on', '>narrow', 'resetchannels', '&+switch-master', '+@all'];
    for (const sentinel of group.sentinels) await sentinel.call('ACL', 'SETUSER', 'narrow', ...rules);
    const subscribed = record(
      connect({ sentinelUsername: 'narrow', sentinelPassword: 'narrow' }),
      'failoverSubscribed',
    );
    await waitFor(() => subscribed.length > 0);
  });

  it('subscribes again as sentinelReconnectStrategy says, and not at all when off', async () => {
    const [sentinel] = group.sentinels;
    const listeners = async () => (await sentinel.call('CLIENT', 'LIST', 'TYPE', 'pubsub')).split('\n').length - 1;
    await connect({ failoverDetector: false }).ping();
    const client = connect({ failoverDetector: true, sentinelReconnectStrategy: () => 10 });
    const [subscribed, reconnecting] = [record(client, 'failoverSubscribed'), record(client, 'sentinelReconnecting')];
    await waitFor(async () => subscribed.length === 1 && (await listeners()) === 1);
    await sentinel.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
    await waitFor(async () => reconnecting.length === 1 && (await listeners()) === 1);
    await client.close();
    await waitFor(async () => (await listeners()) === 0);
  });
});

describe('a failover under load', () => {
  /** Callers that each append their own numbers to a list, until `stop` gives what every call was told. */
  function load(client, prefix) {
    let running = true;
    const callers = Array.from({ length: 4 }, async (_, caller) => {
      const told = { key: `${prefix}:${caller}`, acknowledged: [], unknown: [] };
      for (let number = 0; running; number++) {
        const error = await client.rpush(told.key, number).then(
          () => undefined,
          (thrown) => thrown,
        );
        if (error && error.code !== 'OUTCOME_UNKNOWN') throw error;
        (error ? told.unknown : told.acknowledged).push(`${number}`);
        await new Promise((resolve) => setTimeout(resolve, 2));
      }
      return told;
    });
    return async (master) => {
      const length = await master.call('LLEN', `${prefix}:0`);
      await waitFor(async () => (await master.call('LLEN', `${prefix}:0`)) > length + 5);
      running = false;
      const results = await Promise.all(callers);
      await client.whenSynced({ timeout: 20_000 });
      for (const { key, acknowledged, unknown } of results) {
        const held = await master.call('LRANGE', key, 0, -1);
        expect(held.filter((number) => !unknown.includes(number))).toEqual(acknowledged);
        expect(new Set(held).size).toBe(held.length);
      }
      return results.flatMap(({ unknown }) => unknown);
    };
  }

  it('of a live master loses, doubles and fails nothing, and subscriptions follow', async () => {
    const [client, plain] = [connect({ fallback: { timeout: 1000 } }), connect({ fallback: false })];
    const watching = [client, plain].map((each) => record(each, 'failoverSubscribed'));
    const [lost, restored, heard] = ['subscriptionLost', 'subscriptionRestored', 'message'].map((event) =>
      record(client, event),
    );
    await client.subscribe('news');
    await waitFor(() => watching.every(({ length }) => length > 0));
    const judges = [load(client, 'live'), load(plain, 'plain')];
    const master = await group.failover();
    expect(await Promise.all(judges.map((judge) => judge(master)))).toEqual([[], []]);

    await waitFor(() => restored.length > 0);
    expect([lost[0].channels, await master.call('PUBLISH', 'news', 'hello')]).toEqual([['news'], 1]);
    await waitFor(() => heard.length > 0);
  }, 60_000);

  it('of a killed master loses and doubles nothing', async () => {
    await group.whenStable();
    const client = connect({ failoverDetector: false, fallback: { inDoubt: 'dedupe', timeout: 1000 } });
    await client.ready();
    const old = await group.master();
    const judge = load(client, 'killed');
    await waitFor(async () => (await old.call('LLEN', 'killed:0')) > 20);
    // Redis itself loses what it has acknowledged and not yet sent to the replica. The pause lets that go out.
    await old.call('CLIENT', 'PAUSE', 10_000, 'WRITE');
    const [[, offset], heir] = [await old.call('ROLE'), await replica()];
    await waitFor(async () => (await heir.call('ROLE'))[4] >= offset);
    await old.kill();
    for (const each of group.sentinels) await each.call('SENTINEL', 'SET', group.name, 'down-after-milliseconds', 400);
    expect(await judge(await group.master())).toEqual([]);
    expect(client.stats().counters.replayed).toBeGreaterThan(0);
  }, 60_000);
});
