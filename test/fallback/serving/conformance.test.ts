import { getKeyIndexes } from '@ioredis/commands';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Cluster, slot } from '../../../src/index.js';
import { newFolder, untilState, useCluster } from '../../support/clients.js';
import { commandSequences, normalizeReply, readsOf } from '../../support/command-arbitraries.js';
import { clusterBehindProxies } from '../../support/networks.js';

const context = useCluster({ masters: 1, replicas: 0 });

/** The same commands go to `{ours}` keys on a degraded slot and to `{real}` keys straight in Redis. */
const NAMES = ['a', 'b', 'c', '__proto__', '\xff\x00\r\n'];
const keysUnder = (tag) => NAMES.map((name) => Buffer.from(`{${tag}}${name}`, 'latin1'));
const [OURS, REAL] = [keysUnder('ours'), keysUnder('real')];

// 64-bit counters are compared digit for digit.
const redisOptions = { stringNumbers: true };

/**
 * A command with a bad number of arguments may lack a key, or get keys of some other slot: a value may stand in a key's place, and
 * ioredis spreads the lone Buffer of an MSET as if it were an object.
 */
function usesOurKeys([name, ...args]) {
  if (name.startsWith('mset') && args.length === 1) return false;
  return getKeyIndexes(name, args).every((index) => OURS.includes(args[index]));
}

const asReal = (command) => command.map((arg) => REAL[OURS.indexOf(arg)] ?? arg);

/** The error for a command that the server lacks quotes the key. */
async function outcomeOf(command, promise) {
  return normalizeReply(
    command,
    await promise.catch((error) => new Error(error.message.replaceAll('{real}', '{ours}'))),
  );
}

async function inTransaction(client, commands) {
  const transaction = client.multi();
  for (const command of commands) transaction.callBuffer(...command);
  const results = await transaction.exec().catch((error) => error);
  if (results instanceof Error) return results.message;
  return results.map(([error, reply], index) => normalizeReply(commands[index], error ?? reply));
}

it.each([
  ['as it is', {}, false, 1],
  ['with a tiny memory limit', { maxBytes: 2500 }, false, 2],
  ['with a restart of the client in the middle', {}, true, 3],
])(
  'a degraded slot answers and resyncs as Redis does, %s',
  async (_name, memory, restarts, seed) => {
    const { cluster } = context;
    const [master] = cluster.nodes;
    const real = cluster.connect({ redisOptions });
    const fallback = {
      dir: newFolder(),
      checkInterval: 5,
      exclusive: 'local',
      unknownKeys: 'reject',
      durability: 'write',
    };
    const started = await clusterBehindProxies(cluster, { memory, fallback, redisOptions });
    const { network } = started;
    const proxy = network.proxyOf(master);
    let { client } = started;
    const sequence = commandSequences(OURS, { maxLength: 60 }).map((commands) => commands.filter(usesOurKeys));

    const property = fc.asyncProperty(sequence, fc.nat(30), async (commands, middle) => {
      const before = commands.slice(0, commands.length / 3);
      const during = commands.slice(before.length);
      await client.flushall();
      for (const command of before)
        await Promise.allSettled([client.callBuffer(...command), real.callBuffer(...asReal(command))]);
      // A key is fully known once it has been read whole. A tiny memory can hold that only of absent keys.
      if (memory.maxBytes) await Promise.all([client.del(OURS), real.del(REAL)]);
      for (const key of OURS) {
        const read = { none: 2, string: 2, hash: 3, list: 4, set: 5, zset: 6 }[await client.type(key)];
        await client.callBuffer(...readsOf(key)[read]);
      }
      await client.ping();
      proxy.refuse();
      await untilState(client, OURS[0], 'degraded');
      // Only a key with a pending write outlives an eviction or a restart, so each gets one that changes nothing.
      if (restarts || memory.maxBytes) {
        const harmless = {
          none: ['del'],
          string: ['append', ''],
          hash: ['hdel', '?'],
          list: ['lrem', 1, '?'],
          set: ['srem', '?'],
          zset: ['zrem', '?'],
        };
        for (const key of OURS) {
          const [name, ...args] = harmless[await client.type(key)];
          await client.call(name, key, ...args);
        }
      }

      for (const [index, command] of during.entries()) {
        if (restarts && index === middle % during.length) {
          await client.close();
          client = new Cluster(network.startupNodes, {
            natMap: network.natMap,
            logger: false,
            memory,
            fallback,
            redisOptions,
          });
        }
        // Of every seven commands, the last three form a transaction.
        if (index % 7 >= 4) {
          const group = during.slice(index, index + 3);
          if (index % 7 === 4)
            expect(await inTransaction(client, group)).toEqual(await inTransaction(real, group.map(asReal)));
          continue;
        }
        const expected = await outcomeOf(command, real.callBuffer(...asReal(command)));
        expect(await outcomeOf(command, client.callBuffer(...command)), command.join(' ')).toEqual(expected);
      }

      await proxy.restore();
      await client.whenSynced({ timeout: 10_000 });
      for (const read of OURS.flatMap(readsOf)) {
        const expected = await outcomeOf(read, real.callBuffer(...asReal(read)));
        expect(await outcomeOf(read, real.callBuffer(...read)), read.join(' ')).toEqual(expected);
      }
      expect(client.stats().counters).toMatchObject({ discarded: 0, conflicts: 0 });
      expect(client.slotState(slot(OURS[0]))).toBe('healthy');
    });
    try {
      await fc.assert(property, { seed, numRuns: Number(process.env.CONFORMANCE_RUNS ?? 50), endOnFailure: true });
    } finally {
      await client.close();
    }
  },
  600_000,
);
