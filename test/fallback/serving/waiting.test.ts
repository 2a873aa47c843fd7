import { describe, expect, it } from 'vitest';
import { waitFor } from '../../../scripts/cluster/index.js';
import { newRedis, untilState, useServer } from '../../support/clients.js';
import { newProxy, redisBehindProxy } from '../../support/networks.js';

const context = useServer({ config: { 'lua-time-limit': '20' } });
const impatient = { enableOfflineQueue: false };
const UNAVAILABLE = { code: 'SLOT_UNAVAILABLE' };
const INCREMENT = "return redis.call('INCR', KEYS[1])";

describe('a command that needs Redis', () => {
  it('waits out a short break, and holds up only its own keys', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server);
    await cut();
    const calls = [
      client.eval(INCREMENT, 1, 'n'),
      client.incrby('n', 10),
      client.mset('n', 20, 'chained', 'first'),
      client.append('chained', '+'),
      client.set('lock', 'mine', 'NX'),
      client.get('lock'),
      client.ping(),
    ];
    expect(await client.incr('other')).toBe(1);
    expect(client.stats().pending.writes).toBe(1);
    await mend();
    expect(await Promise.all(calls)).toEqual([1, 11, 'OK', 6, 'OK', 'mine', 'PONG']);
  });

  it('is refused when the break grows long, and the calls behind it then run locally', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server);
    await cut();
    const [script, increment] = await Promise.allSettled([client.eval(INCREMENT, 1, 'n'), client.incr('n')]);
    expect([script.reason, increment.value]).toMatchObject([UNAVAILABLE, 1]);
    const late = client.eval(INCREMENT, 1, 'n').catch((error) => error);
    await mend();
    expect([await late, await context.server.call('GET', 'n')]).toMatchObject([UNAVAILABLE, '1']);
  });

  it('does not wait without the offline queue', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server, impatient);
    await cut();
    const calls = Promise.allSettled([client.set('lock', 1, 'NX'), client.blpop('list', 0)]);
    await mend();
    expect(await calls).toMatchObject([{ reason: UNAVAILABLE }, { reason: UNAVAILABLE }]);
  });

  it('is never sent once it has timed out, and then holds up nothing', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server);
    await cut();
    const script = client.withOptions({ commandTimeout: 20 }).eval(INCREMENT, 1, 'n');
    await expect(script).rejects.toMatchObject({ code: 'TIMEOUT' });
    expect(await client.incr('n')).toBe(1);
    await mend();
    expect(await context.server.call('GET', 'n')).toBe('1');
  });

  it('lets the writes behind it reach the journal when the client closes', async () => {
    const { client, cut } = await redisBehindProxy(context.server);
    await cut();
    const calls = Promise.allSettled([client.eval(INCREMENT, 1, 'n'), client.incr('n'), client.blpop('list', 0)]);
    await client.get('other');
    await client.close();
    expect(await calls).toMatchObject([{ reason: UNAVAILABLE }, { value: 1 }, { reason: { code: 'CLOSED' } }]);
  });
});

describe('a blocking command', () => {
  it('waits for its slot up to its own timeout, and holds up nothing', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server);
    await cut();
    const patient = [client.blpop('jobs', 0), client.xread('BLOCK', 60_000, 'STREAMS', 'log', 0)];
    await expect(client.brpop('none', 0.05)).rejects.toMatchObject(UNAVAILABLE);
    await expect(client.xread('COUNT', 1, 'BLOCK', 50, 'STREAMS', 'none', '$')).rejects.toMatchObject(UNAVAILABLE);
    expect(await client.rpush('jobs', 'one')).toBe(1);
    await context.server.call('XADD', 'log', '1-1', 'a', 'b');
    await mend();
    expect(await Promise.all(patient)).toEqual([['jobs', 'one'], [['log', [['1-1', ['a', 'b']]]]]]);
  });

  it('ends with its handle', async () => {
    const { client, cut } = await redisBehindProxy(context.server);
    await cut();
    const handle = client.bindKeys(['jobs'], { dedicated: true });
    const blocked = handle.blpop('jobs', 0).catch((error) => error);
    await client.get('other');
    await handle.close();
    expect(await blocked).toMatchObject({ code: 'CLOSED' });
  });
});

it.each([
  ['a blocking read', (client) => client.xread('BLOCK', 100, 'STREAMS', 'log', '$')],
  ['a keyless command', (client) => client.ping()],
  ['a command for every master', (client) => client.dbsize()],
  ['an unknown key', (client) => client.withOptions({ unknownKeys: 'reject' }).get('k')],
  ['a closed client', (client) => Promise.all([void client.close(), client.get('k')])],
])('the event loop turns under a caller that keeps retrying %s', async (_name, call) => {
  const { client, cut } = await redisBehindProxy(context.server, impatient);
  await cut();
  let turned = false;
  setTimeout(() => {
    turned = true;
  }, 5);
  for (let tries = 0; !turned && tries < 200_000; tries++) await call(client).catch(() => {});
  expect(turned).toBe(true);
});

describe('a transaction whose WATCH was refused', () => {
  const bump = (client) => client.multi().set('version', 5).exec();
  const ignore = () => {};

  it.each([
    ['at once', async () => {}],
    ['after a read', (client) => client.get('version')],
    ['a while later', () => new Promise((resolve) => setTimeout(resolve, 10))],
  ])('fails when it follows %s', async (name, between) => {
    const { client, cut, mend } = await redisBehindProxy(context.server, impatient);
    await context.server.call('SET', 'version', 9);
    await cut();
    client.watch('version').catch(ignore);
    if (name !== 'at once') await between(client);
    await expect(bump(client)).rejects.toMatchObject(UNAVAILABLE);
    expect(await client.multi().incr('next').exec()).toEqual([[null, 1]]);
    await mend();
    expect(await context.server.call('GET', 'version')).toBe('9');
  });

  it('is aborted if Redis is back by then, whichever keys it writes', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server, impatient);
    await cut();
    client.watch('lock').catch(ignore);
    await client.get('lock');
    await mend();
    expect(await bump(client)).toBeNull();
    expect(await bump(client)).toEqual([[null, 'OK']]);
  });

  it('is not taken to be that of another caller, who merely read while the WATCH waited', async () => {
    const { client, cut } = await redisBehindProxy(context.server);
    await cut();
    const watch = client.withOptions({ commandTimeout: 100 }).watch('version').catch(ignore);
    await Promise.resolve();
    await Promise.all([client.get('other'), watch]);
    expect(await client.multi().incr('other').exec()).toEqual([[null, 1]]);
  });

  it('is not confused with the later transactions of a caller that heard of the refusal', async () => {
    const { client, cut, mend } = await redisBehindProxy(context.server, impatient);
    await cut();
    await expect(client.watch('version')).rejects.toMatchObject(UNAVAILABLE);
    expect(await client.multi().incr('other').exec()).toEqual([[null, 1]]);
    await mend();
    expect(await bump(client)).toEqual([[null, 'OK']]);
  });
});

it('SCRIPT KILL reaches a server that is BUSY, and so ends the outage', async () => {
  const { server } = context;
  const { client } = await redisBehindProxy(server);
  await expect(client.script('KILL')).rejects.toThrow('NOTBUSY');
  const endless = server.call('EVAL', 'for i = 1, 3e9 do end', 0).catch((error) => error);
  await waitFor(async () => (await client.get('k')) === null && client.slotState(0) === 'degraded');
  expect(await client.script('KILL')).toBe('OK');
  expect((await endless).message).toMatch(/killed/);
  await untilState(client, 'k', 'healthy');
});

it('SCRIPT KILL reaches a server whose links were given up as silent before it began to answer BUSY', async () => {
  const { server } = context;
  const { client } = await redisBehindProxy(server, { fallback: { timeout: 100 } });
  await server.call('CONFIG', 'SET', 'lua-time-limit', 600);
  const endless = server.call('EVAL', 'for i = 1, 3e9 do end', 0).catch((error) => error);
  await waitFor(async () => (await client.get('k')) === null && client.slotState(0) === 'degraded');
  await waitFor(async () => (await client.script('KILL').catch(() => {})) === 'OK');
  expect((await endless).message).toMatch(/killed/);
});

it('close() does not wait for a connection to a silent server', async () => {
  const proxy = await newProxy(context.server);
  await proxy.blackhole();
  const client = newRedis(proxy, { fallback: false, socketTimeout: 600_000 });
  const call = client.get('k').catch((error) => error);
  await client.close();
  expect(await call).toMatchObject({ code: 'CLOSED' });
});
