import { randomBytes } from 'node:crypto';
import { expect, it } from 'vitest';
import { slot } from '../../src/index.js';
import { A, killMaster, readyCluster, restartAndSync, useCluster } from '../support/clients.js';

const context = useCluster({ masters: 2, replicas: 0 });
const strict = { fallback: { unknownKeys: 'reject', durability: 'write' } };
/** On either side of each length at which a value takes another way. */
const LENGTHS = [767, 768, 1023, 1024, 32_767, 32_768, 65_537, 131_072, 131_073, 600_000];

const same = (one, other) => Buffer.isBuffer(one) && one.equals(other);
const fill = (length, text) => Buffer.alloc(length, text);

it('reads and writes text and bytes of every length as ioredis does', async () => {
  const [client, witness] = [await readyCluster(context.cluster), context.cluster.connect()];
  const values = LENGTHS.flatMap((length) => [
    'a'.repeat(length),
    `\ufeff${'é'.repeat(length / 2)}`,
    '山😀'.repeat(length / 3),
    `${'a'.repeat(length)}\ud800 \udc00`,
    // Text that is cut short, a surrogate's bytes and an overlong form are not UTF-8.
    fill(length, '山田').subarray(1),
    Buffer.concat([fill(length, 'a'), Buffer.from([0xed, 0xa0, 0x80, 0xc0, 0x80])]),
    randomBytes(length),
  ]);
  await Promise.all(values.map((value, index) => client.set(`key:${index}`, value)));
  const reader = await readyCluster(context.cluster);
  const differing = async (value, index) => {
    const [key, bytes] = [`key:${index}`, Buffer.from(value)];
    // The reader has to ask for the TTL, so its value waits for a second reply.
    const buffers = await Promise.all([reader.getBuffer(key), client.getBuffer(key), witness.getBuffer(key)]);
    const texts = await Promise.all([client.get(key), client.mget(key).then(([text]) => text)]);
    return buffers.every((each) => same(each, bytes)) && texts.every((each) => each === bytes.toString())
      ? []
      : [index];
  };
  expect((await Promise.all(values.map(differing))).flat()).toEqual([]);
});

it('sends a Buffer as it was at the call, through a redirect, a transaction and a script', async () => {
  const client = await readyCluster(context.cluster, { keyPrefix: '{m}' });
  const masters = await context.cluster.masters();
  const owner = await context.cluster.masterOf(slot('{m}'));
  const { finish } = await context.cluster.beginMigration(
    slot('{m}'),
    masters.find((master) => master !== owner),
  );
  const original = randomBytes(200_000);
  const send = (call) => {
    const buffer = Buffer.from(original);
    const reply = call(buffer);
    buffer.fill(0);
    return reply;
  };
  await send((buffer) => client.set('plain', buffer));
  const [, [, inTransaction]] = await send((buffer) => client.multi().set('multi', buffer).getBuffer('multi').exec());
  await send((buffer) => client.eval("redis.call('SET', KEYS[1], ARGV[1])", 1, 'script', buffer));
  await send((buffer) => client.set(buffer, 'a long key'));
  const asked = await Promise.all(['plain', 'multi', 'script'].map((key) => client.getBuffer(key)));
  expect(client.stats().counters.ask).toBe(7);
  await finish();
  await send((buffer) => client.hset('hash', 'a', buffer, 'b', buffer));
  const found = [inTransaction, ...asked, ...(await context.cluster.connect().hvalsBuffer('{m}hash'))];
  expect(found.map((each) => same(each, original))).toEqual(Array(6).fill(true));
  expect(await client.get(original)).toBe('a long key');
});

it('serves long values in an outage, whatever callers did to their Buffers, and replays them', async () => {
  const [client, witness] = [await readyCluster(context.cluster, strict), context.cluster.connect()];
  const expected = new Map();
  for (const length of [2000, 40_000, 1_500_000]) {
    const [written, read, changed] = ['written', 'read', 'changed'].map((name) => `${A}${name}:${length}`);
    const buffer = randomBytes(length);
    for (const key of [written, read, changed]) expected.set(key, Buffer.from(buffer));
    await client.setex(written, 600, buffer);
    await client.set(changed, buffer);
    await witness.set(read, buffer);
    expected.get(changed)[length - 1] ^= 1;
    await witness.set(changed, expected.get(changed), 'EX', 600);
    for (const key of [read, read, changed]) (await client.getBuffer(key)).fill(0);
    buffer.fill(0);
  }
  await client.exists(A);
  const master = await killMaster(context.cluster, client, A);
  for (const [key, value] of expected) expect(same(await client.getBuffer(key), value), key).toBe(true);
  expect(await client.ttl(`${A}changed:40000`)).toBeGreaterThan(500);

  const pending = randomBytes(300_000);
  const copy = Buffer.from(pending);
  const write = client.set(`${A}pending`, pending);
  pending.fill(0);
  await write;
  expect(await client.append(`${A}read:40000`, 'x')).toBe(40_001);
  await restartAndSync(master, client);
  expect(same(await context.cluster.connect().getBuffer(`${A}pending`), copy)).toBe(true);
});

it('never mixes up the values of overlapping writes, whose copies use the same memory in turn', async () => {
  const client = await readyCluster(context.cluster, { ...strict, memory: { maxBytes: 2 ** 20 } });
  const value = (index) => fill(40_000 + (index % 7), `${index},`);
  const writeAndRead = async (caller) => {
    for (let index = caller; index < 400; index += 16) {
      await client.set(`${A}${index}`, value(index));
      if (!same(await client.getBuffer(`${A}${index}`), value(index))) throw new Error(`Value ${index} differs.`);
    }
  };
  await Promise.all(Array.from({ length: 16 }, (_, caller) => writeAndRead(caller)));
  await killMaster(context.cluster, client, A);
  const check = (index) =>
    client.getBuffer(`${A}${index}`).then(
      (found) => same(found, value(index)),
      ({ code }) => code,
    );
  const outcomes = await Promise.all(Array.from({ length: 400 }, (_, index) => check(index)));
  expect(new Set(outcomes)).toEqual(new Set([true, 'KEY_UNKNOWN']));
});

it('keeps small values and the latest large ones through a stream of large ones', async () => {
  const client = await readyCluster(context.cluster, { ...strict, memory: { maxBytes: 2 ** 21 } });
  await client.set(`${A}small`, 'kept');
  for (let index = 0; index < 30; index++) await client.set(`${A}${index}`, fill(200_000, `${index},`));
  await killMaster(context.cluster, client, A);
  expect(await client.get(`${A}small`)).toBe('kept');
  for (let index = 21; index < 30; index++) {
    expect(same(await client.getBuffer(`${A}${index}`), fill(200_000, `${index},`))).toBe(true);
  }
  await expect(client.get(`${A}0`)).rejects.toMatchObject({ code: 'KEY_UNKNOWN' });
});

it('keeps each value whole when the socket, an argument and memory have used the same bytes', async () => {
  const options = { ...strict, memory: { maxBytes: 2 ** 23 } };
  const [client, witness] = [await readyCluster(context.cluster, options), context.cluster.connect()];
  const value = (index) => fill(100_000 + index, `é${index},`);
  const learn = async (caller) => {
    for (let index = caller; index < 64; index += 8) {
      await (index % 3 === 0 ? client : witness).set(`${A}${index}`, value(index));
      if (index % 3 === 1) expect((await client.get(`${A}${index}`)) === value(index).toString()).toBe(true);
      if (index % 3 === 2) (await client.getBuffer(`${A}${index}`)).fill(0);
      await client.set(`${A}scratch${caller}`, fill(100_000 + index, 'x'));
    }
  };
  await Promise.all(Array.from({ length: 8 }, (_, caller) => learn(caller)));
  await killMaster(context.cluster, client, A);
  for (let index = 0; index < 64; index++)
    expect(same(await client.getBuffer(`${A}${index}`), value(index))).toBe(true);
});

it('never serves an old value of a key whose new one was too large to be worth keeping', async () => {
  const client = await readyCluster(context.cluster, { ...strict, memory: { maxBytes: 2 ** 20 } });
  await client.set(`${A}changed`, 'old');
  await context.cluster.connect().set(`${A}changed`, fill(400_000, 'new'));
  const written = [0, 1].map((index) => client.set(`${A}${index}`, fill(400_000, `${index}`)));
  await Promise.all([...written, client.get(`${A}changed`)]);
  await killMaster(context.cluster, client, A);
  await expect(client.get(`${A}changed`)).rejects.toMatchObject({ code: 'KEY_UNKNOWN' });
  expect([await client.strlen(`${A}0`), await client.strlen(`${A}1`)]).toEqual([400_000, 400_000]);
});
