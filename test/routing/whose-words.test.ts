import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startCluster, startServer, temporaryFolder, waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { A, B, C, killMaster, newRedis, readyCluster, record, useCluster, useServer } from '../support/clients.js';
import { newScriptedProxy } from '../support/networks.js';

const BUSY = 'BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.';
const WORDS = [
  'BUSY worker is busy',
  BUSY,
  'LOADING Redis is loading the dataset in memory',
  'CLUSTERDOWN The cluster is down',
  'CLUSTERDOWN Hash slot not served',
  'TRYAGAIN Multiple keys request during rehashing of slot',
  'MOVED 100 127.0.0.1:1',
  'ASK 100 127.0.0.1:1',
  'NOSCRIPT No matching script. Please use EVAL.',
  "READONLY You can't write against a read only replica.",
  'ERR Connection refused',
  'upstream failure',
];

async function expectOwnErrors(client, server) {
  const degraded = record(client, 'degraded');
  for (const [index, words] of WORDS.entries()) {
    const key = `${A}${index}`;
    const lua = `if redis.call('incr', KEYS[1]) > 1 then return { err = ${JSON.stringify(words)} } end`;
    client.defineCommand('work', { numberOfKeys: 1, lua });
    await client.work(key);
    await expect(client.work(key)).rejects.toMatchObject({ name: 'ReplyError', message: words });
    await expect(client.eval(lua, 1, key)).rejects.toMatchObject({ name: 'ReplyError', message: words });
    expect(await server.call('GET', key), words).toBe('3');
  }
  expect(degraded).toEqual([]);
}

async function expectOrderAfterFlush(client, server) {
  const key = `${A}hits`;
  client.defineCommand('bump', { numberOfKeys: 1, lua: "return redis.call('incr', KEYS[1])" });
  client.defineCommand('double', { numberOfKeys: 1, lua: "return redis.call('append', KEYS[1], '0')" });
  await client.bump(`${A}warm`);
  await server.call('SCRIPT', 'FLUSH');
  const calls = [client.bump(key), client.bump(key), client.get(key), client.double(key), client.expire(key, 60)];
  expect(await Promise.all(calls)).toEqual([1, 2, '2', 2, 1]);
  expect(await server.call('GET', key)).toBe('20');
}

/** Stands for a server with modules: JSON.GET is GET, MOVABLE.GET finds its key by itself, and FT.SEARCH has none. */
function withModules([name, ...args], forward) {
  const flags = `*2\r\n+readonly\r\n+${args[1] === 'movable.get' ? 'movablekeys' : 'module'}\r\n`;
  const entry = (key) => `*1\r\n*6\r\n+${args[1]}\r\n:-2\r\n${flags}:${key}\r\n:${key}\r\n:${key}\r\n`;
  if (name === 'command') return entry(args[1] === 'json.get' ? 1 : 0);
  if (name.endsWith('.get')) return forward(['get', args.at(-1)]);
  return name === 'ft.search' ? '*1\r\n:0\r\n' : undefined;
}

describe('on a standalone server', () => {
  const context = useServer({ config: { 'lua-time-limit': '20' } });

  it("gives a script's error to the caller after one run, whatever it says", () =>
    expectOwnErrors(newRedis(context.server), context.server));

  it("takes Redis's own BUSY to a script for an outage", async () => {
    const [client, other] = [newRedis(context.server), newRedis(context.server, { fallback: false })];
    await client.ready();
    other.eval('while true do end', 0).catch(() => {});
    await waitFor(() =>
      context.server.call('PING').then(
        () => false,
        () => true,
      ),
    );
    client.eval('return 1', 1, 'key').catch(() => {});
    await waitFor(() => client.slotState(0) === 'degraded').finally(() => context.server.call('SCRIPT', 'KILL'));
    await client.whenSynced();
  });

  it('keeps a script and later calls in order after an outside SCRIPT FLUSH', () =>
    expectOrderAfterFlush(newRedis(context.server), context.server));

  it("repeats a module's read whose reply was lost", async () => {
    let lost = 0;
    const proxy = await newScriptedProxy(context.server, (words, forward) =>
      words[0] === 'json.get' && lost++ === 0 ? null : withModules(words, forward),
    );
    await context.server.call('SET', 'doc', '{}');
    expect(await newRedis(proxy).call('JSON.GET', 'doc')).toBe('{}');
    expect(lost).toBe(2);
  });

  it('keeps call order while it asks about a command', async () => {
    const client = newRedis(await newScriptedProxy(context.server, withModules));
    const calls = [client.set('doc', 'old'), client.call('JSON.GET', 'doc'), client.set('doc', 'new')];
    expect(await Promise.all(calls)).toEqual(['OK', 'old', 'OK']);
  });

  it.each([
    ['replconf', 'ack', 0],
    ['REPLCONF', 'getack', '*'],
    ['client', 'reply', 'skip'],
    ['script', 'debug', 'yes'],
  ])('refuses %s %s, which would break one reply per command', async (...words) => {
    const client = newRedis(context.server);
    const [refused, next] = await Promise.allSettled([client.call(...words), client.echo('mine')]);
    expect([refused.reason.code, next.value]).toEqual(['INVALID_VALUE', 'mine']);
  });

  it('fails only the call whose reply is too long for a string', async () => {
    const server = await startServer({ persistence: false });
    onTestFinished(() => server.stop());
    await server.call('SETRANGE', 'huge', 512 * 2 ** 20 - 1, 'x');
    const client = newRedis(server, { fallback: { timeout: 20_000 } });
    const [huge, next] = await Promise.allSettled([client.getBuffer('huge'), client.incr('count')]);
    expect(huge.reason).toMatchObject({ code: 'INVALID_VALUE', message: expect.stringContaining('GETRANGE') });
    expect(next.value).toBe(1);
  });
});

describe('on a cluster', () => {
  const context = useCluster({ masters: 2, replicas: 0 });

  it("gives a script's error to the caller after one run, whatever it says", async () =>
    expectOwnErrors(await readyCluster(context.cluster), await context.cluster.masterOf(slot(A))));

  it('runs a script once that takes the words of a redirect from stored data', async () => {
    const client = await readyCluster(context.cluster);
    const [master, other] = await Promise.all([A, C].map((key) => context.cluster.masterOf(slot(key))));
    const lua = "redis.call('incr', KEYS[1]) return { err = redis.call('get', KEYS[2]) }";
    const sha = await master.call('SCRIPT', 'LOAD', lua);
    for (const words of [`MOVED 100 ${other.address}`, `ASK 100 ${other.address}`, WORDS[5]]) {
      await master.call('MSET', `${A}runs`, 0, `${A}words`, words);
      await expect(client.evalsha(sha, 2, `${A}runs`, `${A}words`)).rejects.toMatchObject({ message: words });
      expect(await master.call('GET', `${A}runs`)).toBe('1');
    }
  });

  it('keeps a script and later calls in order after an outside SCRIPT FLUSH', async () =>
    expectOrderAfterFlush(await readyCluster(context.cluster), await context.cluster.masterOf(slot(A))));

  it("sends a module's keyless command to a live master, whatever its first argument hashes to", async () => {
    const natMap = {};
    for (const node of context.cluster.nodes) natMap[node.address] = await newScriptedProxy(node, withModules);
    const client = await readyCluster({ startupNodes: Object.values(natMap) }, { natMap });
    await killMaster(context.cluster, client, C);
    expect(await client.call('FT.SEARCH', `${C}index`, '*')).toEqual([0]);
    expect(await client.call('FT.SEARCH', `${B}index`, '*')).toEqual([0]);
  });
});

it("reads a module's value from a replica in an outage, unless the command's keys are not known", async () => {
  const cluster = await startCluster({ masters: 1, replicas: 1 });
  onTestFinished(() => cluster.stop());
  const natMap = {};
  for (const node of cluster.nodes) natMap[node.address] = await newScriptedProxy(node, withModules);
  const client = await readyCluster({ startupNodes: Object.values(natMap) }, { natMap, enableOfflineQueue: false });
  await client.mset(`${A}doc`, 'kept', `${A}changed`, 'old');
  await (await cluster.masterOf(0)).call('WAIT', 1, 10_000);
  await killMaster(cluster, client, A);
  await client.set(`${A}changed`, 'new');
  expect(await client.call('JSON.GET', `${A}doc`)).toBe('kept');
  await expect(client.call('JSON.GET', `${A}changed`)).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
  await expect(client.call('MOVABLE.GET', 'KEY', `${A}changed`)).rejects.toMatchObject({ code: 'SLOT_UNAVAILABLE' });
});

it('fences nobody after a restart, although another client on the Unix socket has our old id', async () => {
  const path = join(temporaryFolder('socket'), 's');
  const server = await startServer({ config: { unixsocket: path } });
  onTestFinished(() => server.stop());
  // Our id must be higher than any that the launcher takes after the restart.
  for (let count = 0; count < 10; count++) await once(connect(path).end().resume(), 'close');
  const client = newRedis(server, { path, fallback: { checkInterval: 1000 } });
  const id = await client.client('ID');
  await server.freeze();
  const read = client.get('key');
  await new Promise((resolve) => setImmediate(resolve));
  await server.kill();
  await read;
  await server.restart();
  const others = Array.from({ length: id }, () => connect(path).resume());
  const ids = async () => (await server.call('CLIENT', 'LIST')).match(/^id=\d+(?= addr=\/)/gm) ?? [];
  await waitFor(async () => (await ids()).length >= others.length);
  const before = await ids();
  await client.whenSynced();
  expect(before).toContain(`id=${id}`);
  expect(await ids()).toEqual(expect.arrayContaining(before));
  for (const socket of others) socket.destroy();
});
