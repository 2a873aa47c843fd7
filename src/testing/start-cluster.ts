import type { RedisKey } from 'ioredis';
import { slot } from '../client/keys.js';
import { check, checkGroup, invalidOption, wholeNumber } from '../client/options/checks.js';
import { findServer } from './servers/find-server.js';
import { launchCluster } from './servers/local-cluster.js';
import type { LocalNode } from './servers/local-node.js';
import { nativeRunner } from './servers/runner.js';

export interface TestClusterOptions {
  /** Default: 3. */
  masters?: number;
  /** For each master. One takes over about two seconds after its master is killed. Default: 0. */
  replicas?: number;
  password?: string;
  /** The path of `redis-server` or `valkey-server`. Default: `REDIS_SERVER`, or else the first on `PATH`. */
  server?: string;
  /** More lines of redis.conf for every node, such as `{ maxmemory: '10mb' }`. */
  config?: Record<string, string>;
}

/** One server of a test cluster. It can be given to `Cluster` as a startup node. */
export interface TestNode {
  readonly host: string;
  readonly port: number;
  /** Ends the server with SIGKILL. */
  kill(): Promise<void>;
  /** Starts it again on the same port, with its data unless `empty` is set. Resolves when it answers. */
  restart(options?: { empty?: boolean }): Promise<void>;
}

export interface TestCluster {
  /** The first masters in slot order, then their replicas. */
  readonly nodes: TestNode[];
  /** The node that is now the master of a key, as Redis sees the key: with any `keyPrefix`. */
  masterOf(key: RedisKey): Promise<TestNode>;
  /** Ends the servers and removes their files. That also happens when this process ends, however it ends. */
  stop(): Promise<void>;
}

const LINE = {
  expected: 'one line of text',
  test: (value: unknown) => typeof value === 'string' && !/[\r\n]/.test(value),
};
const RULES = {
  masters: wholeNumber(1, 100),
  replicas: wholeNumber(0, 10),
  password: { expected: 'a string', test: (value: unknown) => typeof value === 'string' },
  server: LINE,
  config: { expected: 'an object', test: (value: unknown) => typeof value === 'object' && value !== null },
};

/** Starts a real Redis Cluster on free loopback ports, and resolves when it serves. */
export async function startCluster(options?: TestClusterOptions): Promise<TestCluster> {
  const { server, ...given } = checkGroup<TestClusterOptions>('startCluster', options, RULES);
  for (const [name, value] of Object.entries(given.config ?? {})) check(`startCluster.config.${name}`, value, LINE);
  const binary = await findServer(server);
  if (!binary) {
    throw invalidOption(
      'startCluster found neither redis-server nor valkey-server on PATH. Install one, or give its path as the ' +
        'server option or in REDIS_SERVER.',
    );
  }
  const cluster = await launchCluster({ replicas: 0, ...given }, () => nativeRunner(binary));
  const nodes = cluster.nodes.map(toTestNode);
  return {
    nodes,
    masterOf: async (key) => nodes[cluster.nodes.indexOf(await cluster.masterOf(slot(key)))] as TestNode,
    stop: () => cluster.stop(),
  };
}

/** The methods are inherited, since clients take all of a startup node's own properties for options. */
function toTestNode(node: LocalNode): TestNode {
  const faults: Omit<TestNode, 'host' | 'port'> = {
    kill: () => node.kill(),
    restart: (options) => node.restart(options),
  };
  return Object.assign(Object.create(faults), { host: node.host, port: node.port });
}
