// An app in a heap that is too small for what it asks, run by test/fallback/small-heap.test.ts. It prints its tallies.
// It loads the built package, as a TypeScript loader would take a third of that heap.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Cluster } from '../../dist/index.mjs';

const { scenario, nodes, dir } = JSON.parse(process.argv[2]);
const open = () => new Cluster(nodes, { logger: false, fallback: { dir, name: 'app', durability: 'write' } });
const LISTS = [...'abcdefghijkl'];
const textOf = (index) => Buffer.alloc(900, `${index},`).toString();

/** Writes far faster than the journal can, and awaits nothing. */
async function flood(calls, perTurn, write) {
  const client = open();
  await client.set('first', 'write');
  const outcomes = { OK: 0 };
  let unsettled = 0;
  const count = (outcome) => {
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
    unsettled--;
  };
  for (let index = 0; index < calls; index++) {
    unsettled++;
    write(client, index).then(count, ({ code }) => count(code));
    if (index % perTurn === 0) await nextTurn();
  }
  while (unsettled > 0) await nextTurn();
  await client.set('last', 'write');
  const pending = client.stats().pending.writes;
  await client.close();
  return { outcomes, pending };
}

const scenarios = {
  flood: () => flood(80_000, 2000, (client, index) => client.set(`key:${index}`, textOf(index))),

  floodAcrossSlots: () =>
    flood(60_000, 5000, (client, index) => client.mset([...'abcd'].flatMap((name) => [name + index, index]))),

  floodOfLocks: () => flood(60_000, 2000, (client, index) => client.set(`lock:${index}`, 1, 'NX')),

  floodOfPipelines: () =>
    flood(8000, 200, async (client, index) => {
      const results = await client.pipeline([...'abcdefghij'].map((name) => ['incr', name + index])).exec();
      const [error] = results.find(([each]) => each) ?? [];
      if (error) throw error;
      return 'OK';
    }),

  /** Leaves a backlog of records with many elements, for `resync`. */
  async lists() {
    const client = open();
    for (let round = 0; round < 300; round++) {
      const elements = Array.from({ length: 600 }, (_, index) => `${round + index}`);
      await Promise.all(LISTS.map((list) => client.rpush(list, elements)));
    }
    await client.close();
    return {};
  },

  async resync() {
    const client = open();
    await client.whenSynced();
    const lengths = await Promise.all(LISTS.map((list) => client.llen(list)));
    await client.close();
    return { lengths };
  },

  /** Locks need Redis, so early in an outage they wait for it. */
  async locks() {
    const client = open();
    await client.set('first', 'write');
    const codes = new Set();
    let unsettled = 0;
    for (let index = 0; index < 12_000; index++) {
      unsettled++;
      client.set(`lock:${index}`, textOf(index).repeat(8), 'NX').catch(({ code }) => {
        codes.add(code);
        unsettled--;
      });
      if (index % 100 === 0) await nextTurn();
    }
    while (unsettled > 0) await nextTurn();
    await client.close();
    return { codes: [...codes].sort() };
  },

  /** Each client writes more than its memory holds, and then falls idle. */
  async clients() {
    const clients = Array.from({ length: 6 }, open);
    for (const [number, client] of clients.entries()) {
      for (let first = 0; first < 15_000; first += 250) {
        const write = (_, index) => client.set(`${number}:${first + index}`, textOf(first + index));
        await Promise.all(Array.from({ length: 250 }, write));
      }
    }
    const bytes = clients.map((client) => client.stats().memory.bytes);
    await Promise.all(clients.map((client) => client.close()));
    return { bytes };
  },
};

scenarios[scenario]().then((result) => console.log(JSON.stringify(result)));
