import cluster from 'node:cluster';
import { once } from 'node:events';
import fs from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { Journal } from '../../src/journal/journal.js';

const role = process.argv[2];
const options = JSON.parse(process.argv[3]);
const say = (message) => fs.writeSync(1, `${JSON.stringify(message)}\n`);
const stay = () => process.stdin.resume();

function open() {
  return Journal.open({
    name: 'test',
    target: [],
    durability: 'fsync',
    flushInterval: 50,
    maxQueue: 1000,
    maxBytes: 2 ** 20,
    onProblem: () => {},
    onRecord: () => {},
    isExpired: () => true,
    ...options,
  });
}

function write(journal, key, value = 'v', slot = 1) {
  const draft = { slot, at: Date.now(), operations: [{ name: 'set', key, args: [value] }] };
  return new Promise((resolve) => journal.append(draft, resolve));
}

const roles = {
  async hold() {
    const journal = await open();
    await write(journal, 'held');
    say({ id: journal.id, pid: process.pid });
    stay();
  },

  async forget() {
    await write(await open(), 'forgotten');
  },

  /** Slot 1 only grows. Slot 2 comes and goes, which keeps compaction busy. */
  async churn() {
    const journal = await open();
    for (let count = 0; count < 100_000; count++) {
      await Promise.all([write(journal, `${options.run}:${count}`), write(journal, 'passing', 'x'.repeat(9000), 2)]);
      say(count);
      journal.drop(2, journal.id, Number.POSITIVE_INFINITY);
      void journal.sweep();
    }
  },

  async race() {
    say('ready');
    await once(process.stdin, 'data');
    const journal = await open();
    await journal.whenRead();
    say(journal.origins(1));
    stay();
  },

  async overflow() {
    const journal = await open();
    const outcomes = [await write(journal, 'before')];
    outcomes.push(...(await Promise.all([write(journal, 'beside'), write(journal, 'huge', 'x'.repeat(300_000))])));
    outcomes.push(await write(journal, 'after'));
    say(outcomes.map((error) => (error ? `${error.code} ${error.cause.code}` : 'ok')));
    stay();
  },

  async worker() {
    if (cluster.isWorker) return roles.hold();
    cluster.fork();
  },

  async heap() {
    const journal = await open();
    setFlagsFromString('--expose-gc');
    const collect = runInNewContext('gc');
    const used = () => {
      collect();
      return process.memoryUsage().heapUsed;
    };
    const before = used();
    for (let count = 0; count < 200; count++) {
      const request = `${count}:`.padEnd(200_000, 'x');
      await write(journal, request.slice(0, 40), request.slice(40));
    }
    for (let round = 0; round < 50; round++) {
      await Promise.all(Array.from({ length: 1000 }, (_, index) => write(journal, `key:${round}:${index}`)));
    }
    say(used() - before);
  },
};

roles[role]();
