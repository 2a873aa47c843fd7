import { Redis as Ioredis } from 'ioredis';
import { onTestFinished } from 'vitest';
import { proxyCluster, startProxy } from '../../scripts/cluster/index.js';
import { tagOf } from '../../src/commands/slot.js';
import { slot } from '../../src/index.js';
import { readyCluster } from './clients.js';

/** Three masters that do not suspect each other however busy the machine is. */
export const MASTERS_ONLY = { replicas: 0, nodeTimeout: 20_000, persistence: false };
/** One replica each, promoted only when a test asks. */
export const WITH_REPLICAS = { replicas: 1, nodeTimeout: 3000, failover: false };

/** Options under which a slow machine is not taken for a silent node. */
export function patient(options = {}) {
  if (options.fallback === false) return { slotsRefreshTimeout: 20_000, ...options };
  return { slotsRefreshTimeout: 20_000, ...options, fallback: { timeout: 20_000, ...options.fallback } };
}

export function patientCluster(target, options = {}) {
  return readyCluster(target, patient(options));
}

let nextSpareSlot = 200;

/** A hash tag on the first master whose slot no other test of the file uses, so that it may be left moved. */
export function spareTag() {
  return `{${tagOf(nextSpareSlot++)}}`;
}

export async function otherMaster(cluster, key) {
  const owner = await cluster.masterOf(slot(key));
  return (await cluster.masters()).find((master) => master !== owner);
}

export async function moveAway(cluster, key) {
  await cluster.moveSlot(slot(key), await otherMaster(cluster, key));
}

/** Asks the key's master over the launcher's own connection. */
export async function askOwner(cluster, command, key, ...args) {
  return (await cluster.masterOf(slot(key))).call(command, key, ...args);
}

/** How often a node has run a command, not counting the calls that it refused or redirected. */
export async function callsOf(node, command) {
  const match = new RegExp(`^cmdstat_${command}:calls=(\\d+)`, 'm').exec(await node.call('INFO', 'commandstats'));
  return Number(match?.[1] ?? 0);
}

export async function blockedClients(node) {
  return Number(/blocked_clients:(\d+)/.exec(await node.call('INFO', 'clients'))[1]);
}

/** The error that a call rejects with. */
export function failureOf(promise) {
  return promise.then(
    (value) => Promise.reject(new Error(`Expected a rejection, but got ${JSON.stringify(value)}`)),
    (error) => error,
  );
}

export async function proxied(cluster) {
  const network = await proxyCluster(cluster);
  onTestFinished(() => network.close());
  return network;
}

export async function proxyTo(node) {
  const proxy = await startProxy(node);
  onTestFinished(() => proxy.close());
  return proxy;
}

export function plainRedis({ host, port }, options = {}) {
  const connection = new Ioredis({ host, port, ...options });
  onTestFinished(() => connection.disconnect());
  return connection;
}

/** Changes a setting on the nodes for the length of one test. */
export async function configure(nodes, name, value) {
  const [, before] = await nodes[0].call('CONFIG', 'GET', name);
  await Promise.all(nodes.map((node) => node.call('CONFIG', 'SET', name, value)));
  onTestFinished(() => Promise.all(nodes.map((node) => node.call('CONFIG', 'SET', name, before))));
}
