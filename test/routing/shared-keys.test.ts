import { execFileSync } from 'node:child_process';
import { describe, expect, it, onTestFinished } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { A, readyCluster, useCluster, useServer } from '../support/clients.js';
import { askOwner, MASTERS_ONLY, otherMaster, patient, spareTag } from '../support/healthy.js';
import { callsOf, clusterBehindProxies, redisBehindProxy } from '../support/networks.js';

const PUSH = "for _, key in ipairs(KEYS) do redis.call('rpush', key, ARGV[1]) end return ARGV[1]";
const large = (name) => `-- ${name} ${'.'.repeat(5000)}\n${PUSH}`;
const SCRIPTS = { small: PUSH, one: large('one'), two: large('two') };

function withScripts(client) {
  for (const [name, lua] of Object.entries(SCRIPTS)) client.defineCommand(name, { lua });
  return client;
}

/** Each pushes its number on the log, and all but the last on a key that no other names. */
const KINDS = {
  one: (client, tag, number) => client.one(2, `${tag}log`, `${tag}one`, number),
  two: (client, tag, number) => client.two(2, `${tag}log`, `${tag}two`, number),
  small: (client, tag, number) => client.small(2, `${tag}log`, `${tag}small`, number),
  multi: (client, tag, number) => client.multi().rpush(`${tag}log`, number).rpush(`${tag}multi`, number).exec(),
  plain: (client, tag, number) => client.rpush(`${tag}log`, number),
};

function callInTurn(client, tag, kinds, count, first = 0) {
  const calls = Array.from({ length: count }, (_, index) =>
    KINDS[kinds[index % kinds.length]](client, tag, first + index),
  );
  return Promise.all(calls);
}

const numbers = (count) => Array.from({ length: count }, (_, index) => `${index}`);

/** With every reply lost, a call that waited for one would never reach Redis. */
async function expectNoWaits(client, proxy, server, kinds) {
  const tag = `${A}${kinds}`;
  // The first calls load the scripts, and the next show that they meet.
  for (const first of [0, 6]) await callInTurn(client, tag, kinds, 6, first);
  void proxy.dropReplies();
  callInTurn(client, tag, kinds, 12, 12).catch(() => {});
  await waitFor(async () => (await server.call('LLEN', `${tag}log`)) === 24);
  expect(await server.call('LRANGE', `${tag}log`, 0, -1)).toEqual(numbers(24));
  proxy.refuse();
}

/** A program that drops a server's scripts, to be run between two calls of one turn. */
const flush = ({ host, port }) =>
  `const socket = net.connect(${port}, '${host}').on('data', () => socket.end()); socket.write('SCRIPT FLUSH\\r\\n')`;

const MIXES = [[['one', 'two']], [['small', 'plain']], [['one', 'plain']], [['multi', 'plain']], [['small', 'multi']]];

describe('on a standalone server', () => {
  const context = useServer();

  it.each(MIXES)('calls of %j on one key do not wait for each other', async (kinds) => {
    const { client, proxy } = await redisBehindProxy(context.server, patient());
    await expectNoWaits(withScripts(client), proxy, context.server, kinds);
  });

  it.each([
    ['a small script that travels as source', ['one', 'small'], (client) => client.small(1, 'other', 0)],
    ['a transaction', ['one', 'one'], (client) => client.multi().one(1, 'other', 0).exec()],
  ])('keeps order after a flush, although %s loads one again', async (_what, kinds, reload) => {
    const client = withScripts((await redisBehindProxy(context.server)).client);
    for (const first of [0, 4]) await callInTurn(client, 'k', kinds, 4, first);
    await callInTurn(client, 'k', kinds, 4, 8);
    execFileSync(process.execPath, ['-e', flush(context.server)]);
    await Promise.all([KINDS[kinds[0]](client, 'k', 12), reload(client), KINDS[kinds[1]](client, 'k', 13)]);
    expect(await context.server.call('LRANGE', 'klog', 0, -1)).toEqual(numbers(14));
  });

  it('sends the source only a few times in a burst of first calls, and still tells each of a broken script', async () => {
    const client = withScripts((await redisBehindProxy(context.server)).client);
    const sources = await callsOf(context.server, 'eval');
    await Promise.all(numbers(500).map((number) => client.one(1, `k${number}`, number)));
    expect((await callsOf(context.server, 'eval')) - sources).toBeLessThan(16);
    client.defineCommand('broken', { lua: 'not lua' });
    const errors = await Promise.all(numbers(500).map((number) => client.broken(1, `k${number}`).catch(String)));
    expect(errors.filter((error) => !error.includes('compiling'))).toEqual([]);
  });

  it('keeps order when another client has loaded only one of two scripts again', async () => {
    const { client } = await redisBehindProxy(context.server);
    await callInTurn(withScripts(client), 'k', ['one', 'two'], 8);
    await context.server.call('SCRIPT', 'FLUSH');
    await context.server.call('SCRIPT', 'LOAD', SCRIPTS.two);
    await callInTurn(client, 'k', ['one', 'two'], 8, 8);
    expect(await context.server.call('LRANGE', 'klog', 0, -1)).toEqual(numbers(16));
  });
});

describe('on a cluster', () => {
  const context = useCluster(MASTERS_ONLY);
  const logOf = (tag) => askOwner(context.cluster, 'LRANGE', `${tag}log`, 0, -1);

  it.each(MIXES)('calls of %j on one key do not wait for each other', async (kinds) => {
    const { client, network } = await clusterBehindProxies(context.cluster, patient());
    const owner = await context.cluster.masterOf(slot(A));
    await expectNoWaits(withScripts(client), network.proxyOf(owner), owner, kinds);
  });

  it('gives each caller its own reply or error, whatever travels with the call', async () => {
    const client = await readyCluster(context.cluster);
    const [a, b, c] = ['a', 'b', 'c'].map((name) => `{own}${name}`);
    const owner = await context.cluster.masterOf(slot(a));
    const probes = await callsOf(owner, 'del');
    const outcomes = await Promise.allSettled([
      client.mset(a, '1', b, 'é'),
      client.incr(a),
      client.get(b),
      client.lpush(a, 'x'),
      client.call('incr', a, 'extra'),
      client.multi().incr(a).lpush(b, 'x').set(c, 1).exec(),
      client.multi().incr(a).call('set', c).exec(),
      client.eval("return redis.error_reply('MINE alone')", 1, a),
      client.getBuffer(a),
    ]);
    expect(outcomes.map(({ value, reason }) => reason?.message.split(' ')[0] ?? value)).toEqual([
      'OK',
      2,
      'é',
      'WRONGTYPE',
      'ERR',
      [[null, 3], [expect.objectContaining({ name: 'ReplyError' })], [null, 'OK']],
      'EXECABORT',
      'MINE',
      Buffer.from('3'),
    ]);
    expect(await callsOf(owner, 'del')).toBeGreaterThan(probes);
  });

  it.each(['-multi', '-del', '-exec', 'resetkeys ~{acl}*'])('keeps order for a user with %s', async (rule) => {
    const rights = ['reset', 'on', '>secret', '~*', '+@all', ...rule.split(' ')];
    for (const node of context.cluster.nodes) await node.call('ACL', 'SETUSER', 'narrow', ...rights);
    const redisOptions = { username: 'narrow', password: 'secret' };
    const client = withScripts(await readyCluster(context.cluster, { redisOptions, fallback: false }));
    const tag = `{acl}${rule}`;
    await callInTurn(client, tag, ['one', 'two', 'plain', 'small'], 40);
    expect(await logOf(tag)).toEqual(numbers(40));
  });

  it('lets a read and a delete through while Redis is out of memory', async () => {
    const client = await readyCluster(context.cluster);
    const owner = await context.cluster.masterOf(slot('{oom}'));
    await client.mset('{oom}a', 1, '{oom}b', 2, '{oom}c', 3);
    await owner.call('CONFIG', 'SET', 'maxmemory', '1');
    onTestFinished(() => owner.call('CONFIG', 'SET', 'maxmemory', '0'));
    const calls = [client.del('{oom}a', '{oom}b'), client.get('{oom}a'), client.del('{oom}b', '{oom}c')];
    expect(await Promise.all(calls)).toEqual([2, null, 1]);
  });

  it('keeps a stream of mixed calls in order while their slot moves and Redis drops its scripts', async () => {
    const client = withScripts(await readyCluster(context.cluster, patient({ maxRedirections: 200 })));
    const tag = spareTag();
    const mixes = [['one', 'two'], Object.keys(KINDS), ['multi', 'small', 'plain']];
    let [made, rounds, running] = [0, 0, true];
    const callers = Array.from({ length: 4 }, async () => {
      while (running) {
        made += 5;
        await callInTurn(client, tag, mixes[rounds % 3], 5, made - 5);
      }
    });
    const progress = (since = made) => waitFor(() => made > since + 100);
    for (; rounds < 6; rounds++) {
      await progress();
      await (await context.cluster.masterOf(slot(tag))).call('SCRIPT', 'FLUSH');
      await progress();
      const migration = await context.cluster.beginMigration(slot(tag), await otherMaster(context.cluster, tag));
      const { tryAgain, ask } = client.stats().counters;
      await migration.moveKeys([`${tag}${mixes[rounds % 3][0]}`]);
      await waitFor(() => client.stats().counters.tryAgain > tryAgain || client.stats().counters.ask > ask);
      await migration.finish();
    }
    running = false;
    await Promise.all(callers);
    expect(await logOf(tag)).toEqual(numbers(made));
  });
});
