import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../scripts/chaos/random.js';
import { newFolder, newRedis, untilState } from '../support/clients.js';
import { newProxy } from '../support/networks.js';

export const BRIEF = 400;
export const HOUR = 3_600_000;
const ROUNDS = 9;
const KEYS_PER_TYPE = 20;
/** No call is made this close to a deadline of its key, or to the last call on it. */
const CLEARANCE = 40;

const member = (random) => random.pick(['a', 'b']);
const WRITES = {
  string: [
    (_, token) => ['set', token],
    (random, token) => ['set', token, 'PX', random.pick([BRIEF, HOUR])],
    (_, token) => ['set', token, 'KEEPTTL'],
  ],
  counter: [
    (random) => ['incrby', random.between(1, 999)],
    () => ['incr'],
    (random) => ['set', random.between(1, 9) * 1e6],
  ],
  hash: [
    (random) => ['hset', member(random), random.between(1, 9) * 1e6],
    (random) => ['hincrby', member(random), random.between(1, 999)],
    (random) => ['hdel', member(random)],
  ],
  set: [(random) => ['sadd', member(random)], (random) => ['srem', member(random)]],
  zset: [
    (random) => ['zadd', random.between(1, 9) * 1e6, member(random)],
    (random) => ['zincrby', random.between(1, 999), member(random)],
    (random) => ['zrem', member(random)],
  ],
  list: [(_, token) => ['rpush', token], (_, token) => ['lpush', token]],
};
const SIZES = { string: 'strlen', counter: 'strlen', hash: 'hlen', set: 'scard', zset: 'zcard', list: 'llen' };
const TTL_CHANGES = [['pexpire', BRIEF], ['pexpire', BRIEF], ['pexpire', HOUR], ['persist']];

function chooseCall(random, { type, withTtls }, token) {
  for (;;) {
    const roll = random.between(0, 9);
    const call = roll === 0 ? ['del'] : roll < 4 ? random.pick(TTL_CHANGES) : random.pick(WRITES[type])(random, token);
    if (withTtls || !(TTL_CHANGES.includes(call) || call.includes('PX'))) return call;
  }
}

/** One app on a host of its own: its folder, its network and its present client. */
async function startApp(name, server) {
  const proxy = await newProxy(server);
  const dir = newFolder();
  const open = async () => {
    app.client = newRedis(proxy, { fallback: { dir, durability: 'write', checkInterval: 10, timeout: 10_000 } });
    await app.client.ready();
  };
  const app = {
    name,
    cut: false,
    /** Counts its restarts. */
    run: 0,
    /** Whether the present client has been through an outage. */
    sawOutage: false,
    async toggle() {
      app.cut = !app.cut;
      app.sawOutage = true;
      if (app.cut) proxy.refuse();
      else await proxy.restore();
      await (app.cut ? untilState(app.client, 'any', 'degraded') : app.client.whenSynced({ timeout: 20_000 }));
    },
    async restart() {
      await app.client.close();
      app.run++;
      app.sawOutage = app.cut;
      await open();
    },
  };
  await open();
  return app;
}

/** The key's PTTL in truth, and as far as an app that is cut off is sure of it and of the whole value. */
async function lookAt(name, { client, cut }, reference) {
  const strict = cut && client.withOptions({ unknownKeys: 'reject' });
  const unknown = () => undefined;
  const [ttl, knownTtl, knownSize] = await Promise.all([
    reference.call('PTTL', name),
    strict?.pttl?.(name).catch(unknown),
    strict?.call?.(SIZES[name.split(':')[1]], name).catch(unknown),
  ]);
  return { ttl, knownTtl, knewValue: knownSize !== undefined };
}

async function waitOutDeadlines(history) {
  for (const { args, from } of history) {
    const left = from + BRIEF - performance.now();
    if (args.includes(BRIEF) && left < CLEARANCE * 2) await sleep(Math.max(left + CLEARANCE * 2, 0));
  }
}

/**
 * Has three apps make a seed's calls, between its cuts, recoveries and restarts. `reference` gets each call too, at
 * the same moment. Resolves with each key and its history, once all has been replayed and all brief TTLs have run out.
 */
export async function play(seed, server, reference) {
  const random = new Random(seed, 'model');
  const apps = await Promise.all(['A', 'B', 'C'].map((name) => startApp(name, server)));
  const keys = Object.keys(WRITES).flatMap((type) =>
    Array.from({ length: KEYS_PER_TYPE }, (_, index) => ({
      name: `${seed}:${type}:${index}`,
      type,
      withTtls: index % 2 === 1,
      history: [],
    })),
  );
  const toggle = async (app) => {
    await app.toggle();
    const waiting = keys.flatMap(({ history }) => history).filter((call) => call.app === app.name && !call.arrived);
    for (const call of waiting) call.arrived = performance.now();
  };

  for (let round = 0; round < ROUNDS; round++) {
    const active = keys.filter(() => random.between(0, 2) > 0);
    const plans = active.map((key) => [key, random.pick(apps), chooseCall(random, key, `v${round}`)]);
    await Promise.all(
      plans.map(async ([{ name, history }, app, [command, ...args]]) => {
        await waitOutDeadlines(history);
        const before = await lookAt(name, app, reference);
        const from = performance.now();
        await Promise.all([app.client.call(command, name, ...args), reference.call(command, name, ...args)]);
        const to = performance.now();
        const { cut, run, sawOutage } = app;
        const arrived = cut ? undefined : to;
        history.push({ app: app.name, run, cut, sawOutage, command, args, from, to, arrived, ...before });
      }),
    );
    await sleep(random.between(0, 4) === 0 ? BRIEF : CLEARANCE);
    for (const app of apps) {
      // Outages are long and overlap.
      if (random.between(0, 9) < (app.cut ? 2 : 6)) await toggle(app);
      if (random.between(0, 9) === 0) await app.restart();
    }
  }
  await sleep(random.pick([0, BRIEF]));
  const order = random.deal(apps);
  for (const app of apps.map(() => order.next().value)) if (app.cut) await toggle(app);
  await sleep(BRIEF + CLEARANCE);
  await Promise.all(apps.map(({ client }) => client.close()));
  return keys;
}
