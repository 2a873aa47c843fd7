import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, onTestFinished } from 'vitest';
import { type LocalCluster, type LocalNode, startCluster, startServer, waitFor } from '../../scripts/cluster/index.js';
import { tagOf } from '../../src/commands/slot.js';
import { Cluster, Redis, slot } from '../../src/index.js';

/** One cluster for the enclosing file or `describe`, healed and emptied after each test. */
export function useCluster(options = {}) {
  const context = {} as { cluster: LocalCluster };
  beforeAll(async () => {
    context.cluster = await startCluster(options);
  });
  afterEach(async () => {
    await closeClients();
    await context.cluster.heal();
    await Promise.all((await context.cluster.masters()).map((master) => master.call('FLUSHALL')));
  });
  afterAll(() => context.cluster?.stop());
  return context;
}

/** The same for one standalone server. */
export function useServer(options = {}) {
  const context = {} as { server: LocalNode };
  beforeAll(async () => {
    context.server = await startServer(options);
  });
  afterEach(async () => {
    await closeClients();
    if (context.server.frozen) await context.server.thaw();
    if (!context.server.running) await context.server.restart();
    await context.server.call('FLUSHALL');
  });
  afterAll(() => context.server?.stop());
  return context;
}

/** A folder that is removed when the test ends. */
export function newFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'rcf-test-'));
  onTestFinished(async () => {
    await closeClients();
    rmSync(folder, { recursive: true, force: true });
  });
  return folder;
}

const open = new Set<Cluster | Redis>();

async function closeClients() {
  const clients = [...open];
  open.clear();
  await Promise.all(clients.map((client) => client.close()));
}

function withDefaults(options) {
  const fallback = options.fallback !== false && { dir: newFolder(), checkInterval: 50, ...options.fallback };
  return { ...(options.log ? {} : { logger: false }), ...options, fallback };
}

function track(client) {
  open.add(client);
  onTestFinished(closeClients);
  return client;
}

/** A client with a folder of its own, quick probes and no log. It is closed when the test ends. */
export function newCluster({ startupNodes }, options = {}): Cluster {
  return track(new Cluster(startupNodes, withDefaults(options)));
}

export function newRedis({ host, port }, options = {}): Redis {
  return track(new Redis(port, host, withDefaults(options)));
}

/** As `newCluster`, once it is ready and connected to every master that it can reach. */
export async function readyCluster(target, options = {}) {
  const client = newCluster(target, options);
  await client.ready();
  await waitFor(() => client.stats().nodes.every(({ role, state }) => role === 'replica' || state !== 'idle'));
  return client;
}

/** Three hash tags, one for each master of a cluster whose slots have not been moved. */
export const [A, B, C] = [100, 6000, 12000].map((index) => `{${tagOf(index)}}`);

export function untilState(client, key, state) {
  return waitFor(() => client.slotState(slot(key)) === state, { message: `the slot of ${key} to be ${state}` });
}

/** Kills the key's master, and waits until the client has noticed. */
export async function killMaster(cluster, client, key): Promise<LocalNode> {
  const master = await cluster.masterOf(slot(key));
  await master.kill();
  await untilState(client, key, 'degraded');
  return master;
}

export async function restartAndSync(node, ...clients) {
  await node.restart();
  await Promise.all(clients.map((client) => client.whenSynced({ timeout: 30_000 })));
}

/** Collects the payloads of an event. */
export function record(client, event) {
  const payloads = [];
  client.on(event, (payload) => payloads.push(payload));
  return payloads;
}

/** A logger that keeps its lines. */
export function memoryLogger() {
  const lines = [];
  const method = (level) => (fields, message) => lines.push({ level, ...fields, message });
  return { lines, info: method('info'), warn: method('warn'), error: method('error') };
}
