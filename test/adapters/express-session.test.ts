import { once } from 'node:events';
import { promisify } from 'node:util';
import express from 'express';
import session from 'express-session';
import { expect, onTestFinished, test } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { SessionStore } from '../../src/adapters/express-session.js';
import { slot } from '../../src/index.js';
import { killMaster, newCluster, readyCluster, restartAndSync, useCluster } from '../support/clients.js';

const context = useCluster({ replicas: 0, nodeTimeout: 15_000 });

async function startApp(options, meanwhile) {
  const app = express();
  const store = new SessionStore(options);
  app.use(session({ store, secret: 'test', resave: false, saveUninitialized: false, cookie: { maxAge: 600_000 } }));
  app.get('/login', (request, response) => {
    request.session.user = 'first';
    response.send(request.sessionID);
  });
  app.get('/me', (request, response) => response.send(request.session.user ?? 'nobody'));
  app.get('/logout', (request, response, next) =>
    request.session.destroy((error) => (error ? next(error) : response.end())),
  );
  app.get('/change', async (request, response) => {
    request.session.user = request.query.user;
    await meanwhile?.(request.sessionID);
    response.end();
  });
  app.use((error, _request, response, _next) => response.status(503).send(error.code));
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());

  const send = (path, cookie = '') =>
    fetch(`http://127.0.0.1:${server.address().port}${path}`, { headers: { cookie } });
  const login = async () => {
    const response = await send('/login');
    return { cookie: response.headers.get('set-cookie').split(';')[0], key: `sess:${await response.text()}` };
  };
  return { login, visit: async (path, cookie) => (await send(path, cookie)).text() };
}

test('a login outlives its master, and a logout during the outage outlives the recovery', async () => {
  const { cluster } = context;
  const client = await readyCluster(cluster);
  const app = await startApp({ client });
  const { cookie, key } = await app.login();
  expect(await app.visit('/me', cookie)).toBe('first');

  const master = await killMaster(cluster, client, key);
  expect(await app.visit('/me', cookie)).toBe('first');
  let during = await app.login();
  for (let tries = 0; tries < 100 && client.slotState(slot(during.key)) === 'healthy'; tries++)
    during = await app.login();
  expect(await app.visit('/me', during.cookie)).toBe('first');
  await app.visit('/logout', cookie);
  expect(await app.visit('/me', cookie)).toBe('nobody');

  await restartAndSync(master, client);
  expect(await app.visit('/me', cookie)).toBe('nobody');
  expect(await master.call('KEYS', 'sess:*')).toEqual([during.key]);
  expect(await master.call('PTTL', during.key)).toBeGreaterThan(500_000);
});

test('a login that this process never saw is an error in an outage, unless a miss is asked for', async () => {
  const { cluster } = context;
  const { cookie, key } = await (await startApp({ client: newCluster(cluster) })).login();
  const client = await readyCluster(cluster);
  const [strict, lenient] = await Promise.all([startApp({ client }), startApp({ client, unknownKeys: 'miss' })]);

  const master = await killMaster(cluster, client, key);
  expect(await strict.visit('/me', cookie)).toBe('KEY_UNKNOWN');
  expect(await lenient.visit('/me', cookie)).toBe('nobody');
  expect(await strict.visit('/me', cookie)).toBe('KEY_UNKNOWN');
  await restartAndSync(master, client);
  expect(await strict.visit('/me', cookie)).toBe('first');
});

test('a logout in another process, while all was healthy, holds when the master then dies', async () => {
  const { cluster } = context;
  const client = await readyCluster(cluster);
  const [here, there] = await Promise.all([startApp({ client }), startApp({ client: newCluster(cluster) })]);
  const { cookie, key } = await there.login();
  expect(await here.visit('/me', cookie)).toBe('first');
  const { redisCalls } = client.stats().counters;
  await there.visit('/logout', cookie);
  await waitFor(() => client.stats().counters.redisCalls > redisCalls);

  const master = await killMaster(cluster, client, key);
  expect(await here.visit('/me', cookie)).toBe('nobody');
  await restartAndSync(master, client);
  expect(await master.call('EXISTS', key)).toBe(0);
});

test('a request that is under way does not bring back a session that was destroyed meanwhile', async () => {
  const witness = context.cluster.connect();
  let loggedOut = false;
  const app = await startApp({ client: newCluster(context.cluster) }, (id) => loggedOut && witness.del(`sess:${id}`));
  const { cookie, key } = await app.login();
  await app.visit('/change?user=second', cookie);
  expect(await app.visit('/me', cookie)).toBe('second');
  loggedOut = true;
  await app.visit('/change?user=third', cookie);
  expect([await witness.exists(key), await app.visit('/me', cookie)]).toEqual([0, 'nobody']);
});

test('sessions are renewed, listed, counted and cleared, and other keys are left', async () => {
  const client = newCluster(context.cluster, { keyPrefix: 'app:' });
  const witness = context.cluster.connect();
  const store = new SessionStore({ client, maxAge: 50_000 });
  const call = (method, ...args) => promisify(store[method]).call(store, ...args);
  const expiring = (inMs) => ({ cookie: { expires: new Date(Date.now() + inMs) } });
  await client.set('other', '1');
  await Promise.all([
    call('set', 'a', { cookie: {} }),
    call('set', 'b', { cookie: {} }),
    call('set', 'c', expiring(-1)),
  ]);
  expect(await witness.pttl('app:sess:a')).toSatisfy((left) => left > 40_000 && left <= 50_000);
  await Promise.all([call('touch', 'a', expiring(900_000)), call('touch', 'c', expiring(900_000))]);
  expect(await witness.pttl('app:sess:a')).toBeGreaterThan(800_000);
  expect([await call('length'), await call('all')]).toEqual([2, { a: { cookie: {} }, b: { cookie: {} } }]);

  await client.set('sess:bad', 'secret');
  const error = await call('get', 'bad').catch((thrown) => thrown);
  expect(error).toMatchObject({ code: 'INVALID_VALUE', message: expect.not.stringContaining('secret') });
  await call('clear');
  expect(await client.keys('*')).toEqual(['app:other']);
});

test('bad options are refused by name', () => {
  const client = newCluster(context.cluster);
  expect(() => new SessionStore(client)).toThrow('new SessionStore({ client }) needs');
  expect(() => new SessionStore({ client, ttl: 60 })).toThrow('SessionStore.ttl (set to 60) is not an option');
  expect(() => new SessionStore({ client, prefix: '' })).toThrow('SessionStore.prefix must be');
});
