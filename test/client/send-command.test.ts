import { Command, Redis as Ioredis, Cluster as IoredisCluster, Pipeline } from 'ioredis';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { Cluster, Redis } from '../../src/index.js';
import { A, B, newRedis, untilState, useCluster, useServer } from '../support/clients.js';
import { failureOf, MASTERS_ONLY, patient, patientCluster, proxied, proxyTo } from '../support/healthy.js';

const clustered = useCluster({ ...MASTERS_ONLY, masters: 2 });
const standalone = useServer({ persistence: false });
afterEach(() => vi.restoreAllMocks());

async function connectCluster(options = {}) {
  const network = await proxied(clustered.cluster);
  const client = await patientCluster(network, { natMap: network.natMap, ...options });
  return { client, proxy: network.proxyOf(clustered.cluster.nodes[0]) };
}

async function connectServer(options = {}) {
  const proxy = await proxyTo(standalone.server);
  const client = newRedis(proxy, patient(options));
  await client.ready();
  return { client, proxy };
}

/** The calls that a spy saw, less the handshakes that ioredis's own connections make. */
function seenBy(spy) {
  const lines = spy.mock.calls.map(([{ name, args }]) => [name, ...args].join(' '));
  return lines.filter((line) => !/^(hello|client|info|cluster|ping) ?/i.test(line));
}

describe.each([
  ['a Cluster', connectCluster, (client) => client],
  ['our Cluster.prototype', connectCluster, () => Cluster.prototype],
  ["ioredis's Cluster.prototype", connectCluster, () => IoredisCluster.prototype],
  ["ioredis's Redis.prototype, under a Cluster", connectCluster, () => Ioredis.prototype],
  ['a Redis', connectServer, (client) => client],
  ['our Redis.prototype', connectServer, () => Redis.prototype],
  ["ioredis's Redis.prototype", connectServer, () => Ioredis.prototype],
])('a spy on sendCommand of %s', (_, connect, targetOf) => {
  it('sees each command once, healthy and degraded, and changes no reply', async () => {
    const { client, proxy } = await connect({ keyPrefix: 'p:' });
    const spy = vi.spyOn(targetOf(client), 'sendCommand');
    const work = async (key) => [
      await client.hset(key, { é: 'ü' }),
      await client.withOptions({ unknownKeys: 'miss' }).hgetBuffer(key, 'é'),
      await client.pipeline().hget(key, 'é').incr(key).exec(),
      await client.multi().del(key).hset(key, 'f', 1).hgetall(key).hgetBuffer(key, 'f').exec(),
    ];
    const replies = [
      1,
      Buffer.from('ü'),
      [[null, 'ü'], [expect.objectContaining({ name: 'ReplyError' })]],
      [1, 1, { f: '1' }, Buffer.from('1')].map((value) => [null, value]),
    ];
    const commands = 'hset K é ü,hget K é,hget K é,incr K,multi,del K,hset K f 1,hgetall K,hget K f,exec';
    expect(await work(`${A}1`)).toEqual(replies);
    expect(seenBy(spy).join()).toBe(commands.replaceAll('K', `p:${A}1`));
    proxy.refuse();
    await untilState(client, A, 'degraded');
    spy.mockClear();
    expect(await work(`${A}2`)).toEqual(replies);
    expect(seenBy(spy).join()).toBe(commands.replaceAll('K', `p:${A}2`));
    spy.mockRestore();
    await proxy.restore();
    await client.whenSynced();
  });
});

it('wrappers at every level each see a call once, scripts and calls across slots too', async () => {
  const { client } = await connectCluster({ scripts: { echoKey: { lua: 'return KEYS[1]', numberOfKeys: 1 } } });
  const spies = [client, IoredisCluster.prototype, Ioredis.prototype].map((target) => vi.spyOn(target, 'sendCommand'));
  const replies = [await client.echoKey(A), await client.mget(A, '{z}'), await client.cluster('KEYSLOT', B)];
  expect(replies).toEqual([A, [null, null], 6000]);
  for (const spy of spies) expect(spy.mock.calls.map(([{ name }]) => name)).toEqual(['evalsha', 'mget', 'cluster']);
});

it('a wrapper may change a command, delay it or answer it', async () => {
  const { client } = await connectServer();
  const send = client.sendCommand.bind(client);
  client.sendCommand = async (command) => {
    await null;
    if (command.name === 'ping') return command.resolve(Buffer.from('stub'));
    command.args[0] = `tenant:${command.args[0]}`;
    return send(command);
  };
  const binary = Buffer.from([0xff, 0]);
  const fromCallback = new Promise((resolve) => client.ping((_, reply) => resolve(reply)));
  expect([await client.set('k', binary), await fromCallback]).toEqual(['OK', 'stub']);
  expect(await client.pipeline().getBuffer('k').ping().exec()).toEqual([binary, 'stub'].map((value) => [null, value]));
  expect(await standalone.server.call('STRLEN', 'tenant:k')).toBe(2);
  expect(await failureOf(client.bindKeys('other').get('k'))).toMatchObject({ code: 'CROSSSLOT' });
});

it('no Command is made while nothing is wrapped', async () => {
  const { client } = await connectServer();
  vi.spyOn(Ioredis.prototype, 'sendCommand').mockRestore();
  const made = vi.spyOn(Command.prototype, 'stringifyArguments');
  await Promise.all([client.get('k'), client.multi().incr('n').exec()]);
  // Those of a handshake, which may be under way, do not count.
  expect(made.mock.contexts.filter(({ name }) => /^(get|multi|incr|exec)$/.test(name))).toEqual([]);
});

it.each([connectCluster, connectServer])("takes the caller's own Command and Pipeline", async (connect) => {
  const { client } = await connect();
  const command = () => new Command('incr', [A], { replyEncoding: 'utf8' });
  const inPipeline = command();
  expect(await client.sendCommand(command())).toBe(1);
  expect([await client.pipeline().sendCommand(inPipeline).exec(), await inPipeline.promise]).toEqual([[[null, 2]], 2]);
  expect(await new Pipeline(client).incr(A).exec()).toEqual([[null, 3]]);
});
