// An app's own tests, run by Jest. Its config turns fake timers on before anything is loaded.
const { once } = require('node:events');
const { connect, createServer } = require('node:net');
const Redis = require('redis-cluster-fallback');
const { startCluster } = require('redis-cluster-fallback/testing');

const { PORT, DIR, SERVER } = process.env;

/** A way to the server that the test can cut. */
async function startRelay() {
  const sockets = new Set();
  const relay = { open: true };
  const server = createServer((client) => {
    if (!relay.open) return client.destroy();
    const upstream = connect(Number(PORT), '127.0.0.1');
    for (const socket of [client, upstream]) sockets.add(socket.on('error', () => {}));
    client.pipe(upstream).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  const cut = () => {
    relay.open = false;
    for (const socket of sockets) socket.destroy();
  };
  return Object.assign(relay, { port: server.address().port, cut });
}

test.each(['installed before the import', 'installed later', 'absent'])(
  'an outage, with fake timers %s',
  async (when) => {
    if (when !== 'installed before the import') jest.useRealTimers();
    const relay = await startRelay();
    const redis = new Redis(relay.port, '127.0.0.1', { fallback: { dir: DIR, checkInterval: 20 }, logger: false });
    await redis.ready();
    if (when === 'installed later') jest.useFakeTimers({ now: 0 });
    expect(await redis.set(when, 1, 'EX', 100)).toBe('OK');
    expect(redis.health()).toEqual({ status: 'healthy', reasons: [] });

    relay.cut();
    await once(redis, 'degraded');
    if (when !== 'absent') jest.advanceTimersByTime(1_000_000);
    expect(await new Promise((resolve) => redis.incr(when, (_, count) => resolve(count)))).toBe(2);
    relay.open = true;
    await redis.whenSynced();
    expect([await redis.get(when), (await redis.ttl(when)) > 0]).toEqual(['2', true]);
    await redis.close();
    relay.cut();
  },
);

test('the testing kit and the connections of nodes(), with fake timers', async () => {
  jest.useFakeTimers();
  const cluster = await startCluster({ masters: 1, server: SERVER });
  const redis = new Redis.Cluster(cluster.nodes, { fallback: false });
  await redis.ready();
  expect(await redis.nodes('master')[0].flushdb()).toBe('OK');
  await redis.close();
  await cluster.stop();
});
