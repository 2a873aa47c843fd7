// An app with one client, driven over IPC by test/support/apps.ts.
import { Cluster, Redis } from '../../src/index.js';

const { target, options } = JSON.parse(process.argv[2]);
const realNow = Date.now;
let offset = 0;
Date.now = () => realNow() + offset;

const client = Array.isArray(target) ? new Cluster(target, options) : new Redis({ ...target, ...options });

const actions = {
  stall(ms) {
    const until = performance.now() + ms;
    while (performance.now() < until);
  },
  jumpClock(ms) {
    offset += ms;
  },
  many: (calls) => Promise.all(calls.map(([method, ...args]) => client[method](...args))),
  /** Lets the process end by itself, which it does only if the client has left nothing open. */
  async finish() {
    await client.close();
    setImmediate(() => process.disconnect());
  },
};

process.on('message', async ({ id, method, args }) => {
  try {
    process.send({ id, value: await (actions[method] ?? client[method].bind(client))(...args) });
  } catch (error) {
    process.send({ id, error: { message: error.message, code: error.code } });
  }
});
