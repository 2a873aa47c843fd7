import { Queue, QueueEvents, Worker } from 'bullmq';
import { RateLimiterRedis } from 'rate-limiter-flexible';
import { describe, expect, it } from 'vitest';
import { waitFor } from '../../scripts/cluster/index.js';
import { simulateOutage } from '../../src/testing/index.js';
import { newCluster, newRedis, useCluster, useServer } from '../support/clients.js';
import { blockedClients, failureOf, MASTERS_ONLY, moveAway, patient, spareTag } from '../support/healthy.js';

const context = useCluster(MASTERS_ONLY);
const standalone = useServer({ persistence: false });

/** Connections to the nodes, leaving out the launcher's own. */
async function connectionsTo(nodes) {
  const lists = await Promise.all(nodes.map((node) => node.call('CLIENT', 'LIST')));
  return lists.flatMap((list) => list.trim().split('\n')).filter((line) => line.includes('resp=3')).length;
}

describe.each([
  ['Cluster', () => newCluster(context.cluster, patient()), () => context.cluster.nodes],
  ['Redis', () => newRedis(standalone.server, patient({ maxRetriesPerRequest: null })), () => [standalone.server]],
])('on %s', (name, connect, nodes) => {
  it('BullMQ runs jobs, reports their events and closes cleanly', async () => {
    const options = { connection: connect(), prefix: spareTag() };
    let attempts = 0;
    const run = async (job) => {
      if (job.name === 'flaky' && ++attempts === 1) throw new Error('Try again');
      return `${job.data.text}!`;
    };
    const parts = [
      new Queue('jobs', options),
      new QueueEvents('jobs', { ...options, lastEventId: '0' }),
      new Worker('jobs', run, { ...options, concurrency: 4 }),
    ];
    const [queue, events] = parts;
    const errors = [];
    for (const part of parts) part.on('error', (error) => errors.push(error));
    const completed = [];
    events.on('completed', ({ returnvalue }) => completed.push(returnvalue));
    await Promise.all(parts.map((part) => part.waitUntilReady()));

    await queue.addBulk(Array.from({ length: 20 }, () => ({ name: 'bulk', data: { text: 'é' } })));
    await waitFor(() => completed.length === 20);
    if (name === 'Cluster') await moveAway(context.cluster, options.prefix);
    const job = await queue.add('flaky', { text: 'late' }, { attempts: 2, delay: 20 });
    expect(await job.waitUntilFinished(events, 30_000)).toBe('late!');
    expect(await queue.getJobCounts('completed', 'failed')).toEqual({ completed: 21, failed: 0 });
    expect(await queue.getWorkers()).not.toEqual([]);

    for (const part of parts.toReversed()) await part.close();
    expect([await options.connection.ping(), errors]).toEqual(['PONG', []]);
    await options.connection.quit();
    expect(await waitFor(async () => (await connectionsTo(nodes())) === 0)).toBe(true);
  });

  it.each(['healthy', 'degraded'])('BullMQ closes a worker that waits for a job, %s', async (state) => {
    const worker = new Worker('idle', async () => {}, { connection: connect(), prefix: spareTag() });
    worker.on('error', () => {});
    await waitFor(async () => (await Promise.all(nodes().map(blockedClients))).some(Boolean));
    if (state === 'degraded') await simulateOutage(await worker.backend.blockingClient);
    await worker.close();
  });

  it('rate-limiter-flexible counts, blocks and resets', async () => {
    const storeClient = connect();
    await storeClient.ready();
    const limiter = new RateLimiterRedis({ storeClient, points: 5, duration: 600, rejectIfRedisNotReady: true });
    const results = await Promise.allSettled(Array.from({ length: 8 }, () => limiter.consume('ada')));
    expect(results.map(({ status }) => status === 'fulfilled')).toEqual([
      true,
      true,
      true,
      true,
      true,
      false,
      false,
      false,
    ]);
    expect((await limiter.get('ada')).consumedPoints).toBe(8);
    await limiter.block('grace', 600);
    expect((await failureOf(limiter.consume('grace'))).msBeforeNext).toBeGreaterThan(0);
    await limiter.delete('ada');
    expect((await limiter.consume('ada')).remainingPoints).toBe(4);
  });
});
