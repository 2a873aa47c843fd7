import { expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { slot } from '../../src/index.js';
import { useCluster } from '../support/clients.js';
import { askOwner, MASTERS_ONLY, patientCluster, spareTag } from '../support/healthy.js';

const context = useCluster(MASTERS_ONLY);
const MOVES = 24;
const MAX_ROUNDS = 20_000;

function valuesOf(results) {
  for (const [error] of results) if (error) throw error;
  return results.map(([, value]) => value);
}

/** Ways to append `n` to a list, each giving the list's new length. None waits before it makes its calls. */
const STYLES = [
  (client, list, n) => client.rpush(list, n),
  (client, list, n) =>
    client
      .pipeline()
      .incr(`${list}:piped`)
      .rpush(list, n)
      .get('elsewhere')
      .exec()
      .then((results) => valuesOf(results)[1]),
  (client, list, n) =>
    client
      .multi()
      .rpush(list, n)
      .set(`${list}:last`, n)
      .exec()
      .then((results) => valuesOf(results)[0]),
  (client, list, n) => client.push(list, n),
  (client, list, n) =>
    Promise.all([
      client.mset(`${list}:last`, n, 'elsewhere', n),
      client.rpush(list, n),
      client.get(`${list}:last`),
    ]).then(([, length, last]) => (last === `${n}` ? length : `read ${last} after writing ${n}`)),
];

it.each([
  ['the fallback', {}],
  ['fallback: false', { fallback: false }],
])('resharding under load shows no error and no reordering, with %s', async (_, options) => {
  const { cluster } = context;
  // TRYAGAIN is retried for maxRedirections times retryDelayOnTryAgain, and a busy machine migrates slowly.
  const client = await patientCluster(cluster, { ...options, maxRedirections: 200 });
  client.defineCommand('push', { lua: 'return redis.call("rpush", KEYS[1], ARGV[1])', numberOfKeys: 1 });
  const tags = [spareTag(), spareTag(), spareTag()];
  const lists = tags.flatMap((tag) => [`${tag}a`, `${tag}b`]);
  let resharding = true;

  const append = async (list, offset) => {
    let count = 0;
    for (let round = 0; resharding && round < MAX_ROUNDS; round++) {
      const numbers = Array.from({ length: 8 }, () => ++count);
      const styleOf = (n) => STYLES[(n * (1 + (round % 4)) + offset) % STYLES.length];
      expect(await Promise.all(numbers.map((n) => styleOf(n)(client, list, n)))).toEqual(numbers);
    }
    return count;
  };
  const reshard = async () => {
    await waitFor(() => askOwner(cluster, 'EXISTS', `${lists[0]}:last`));
    for (let move = 0; move < MOVES && resharding; move++) {
      const tag = tags[move % tags.length];
      const source = cluster.nodes.indexOf(await cluster.masterOf(slot(tag)));
      const migration = await cluster.beginMigration(slot(tag), cluster.nodes[(source + 1 + (move % 2)) % 3]);
      if (move === 0) {
        // Left to chance, a run can end without a transaction having met its keys on two nodes.
        await migration.moveKeys([`${lists[0]}:last`]);
        await waitFor(() => !resharding || client.stats().counters.tryAgain > 0);
      }
      for (const key of await migration.source.call('CLUSTER', 'GETKEYSINSLOT', slot(tag), 4))
        await migration.moveKeys([key]);
      await migration.finish();
    }
  };
  const stop = () => {
    resharding = false;
  };
  const [, ...counts] = await Promise.all([reshard(), ...lists.map(append)].map((task) => task.finally(stop)));

  for (const [index, list] of lists.entries()) {
    expect(await askOwner(cluster, 'LRANGE', list, 0, -1)).toEqual(
      Array.from({ length: counts[index] }, (_, n) => `${n + 1}`),
    );
  }
  const { moved, ask, tryAgain, localCalls } = client.stats().counters;
  expect([moved > 0, ask > 0, tryAgain > 0, localCalls]).toEqual([true, true, true, 0]);
});
