import type { LocalNode } from '../../src/testing/servers/local-node.js';
import { waitFor } from '../../src/testing/servers/wait-for.js';
import { startServer } from './launch.js';

export interface SentinelOptions {
  /** Default: 3. */
  sentinels?: number;
  /** Default: 1. */
  replicas?: number;
  /** How long the master must be silent before it is replaced, in ms. Default: 30,000, so that only a test does it. */
  downAfter?: number;
  /** Of the master and its replicas. */
  password?: string;
  sentinelPassword?: string;
}

export interface SentinelGroup {
  readonly name: string;
  /** The first began as the master. */
  readonly servers: LocalNode[];
  readonly sentinels: LocalNode[];
  /** For a client: ioredis's `name` and `sentinels`. */
  readonly options: { name: string; sentinels: { host: string; port: number }[] };
  /** The master, once the sentinels that answer agree on it. */
  master(): Promise<LocalNode>;
  /** Has a sentinel promote a replica while the master lives, and resolves with the new master. */
  failover(): Promise<LocalNode>;
  /** Resolves when every replica follows the master, and every sentinel knows them and its peers. */
  whenStable(): Promise<void>;
  stop(): Promise<void>;
}

const NAME = 'main';
const SLOW = { timeout: 40_000, interval: 25 };

function answering(nodes: LocalNode[]): LocalNode[] {
  return nodes.filter(({ running, frozen }) => running && !frozen);
}

async function startSentinel(master: LocalNode, quorum: number, options: SentinelOptions): Promise<LocalNode> {
  const sentinel = await startServer({
    persistence: false,
    password: options.sentinelPassword,
    flags: ['--sentinel'],
    config: {
      'sentinel monitor': `${NAME} ${master.host} ${master.port} ${quorum}`,
      'sentinel down-after-milliseconds': `${NAME} ${options.downAfter ?? 30_000}`,
      'sentinel failover-timeout': `${NAME} 3000`,
      ...(options.password && { 'sentinel auth-pass': `${NAME} ${JSON.stringify(options.password)}` }),
    },
  });
  // Sentinels meet, and mend an old master, on timers of seconds. Before Redis 7 those cannot be shortened.
  await sentinel.call('SENTINEL', 'DEBUG', 'publish-period', 200, 'info-period', 200).catch(() => {});
  return sentinel;
}

async function isInSync(replica: LocalNode, master: LocalNode): Promise<boolean> {
  const [role, , port, state] = await replica.call<[string, string, number, string]>('ROLE');
  return role === 'slave' && port === master.port && state === 'connected';
}

/** How many instances of a kind the sentinel knows, and finds nothing wrong with. */
async function countSound(sentinel: LocalNode, kind: 'slave' | 'sentinel'): Promise<number> {
  const instances = await sentinel.call<string[][]>('SENTINEL', `${kind}s`, NAME);
  const isSound = (fields: string[]): boolean =>
    fields[fields.indexOf('flags') + 1] === kind &&
    (kind === 'sentinel' || fields[fields.indexOf('master-link-status') + 1] === 'ok');
  return instances.filter(isSound).length;
}

/** Starts a master, its replicas and the sentinels that watch them, on free loopback ports. */
export async function startSentinels(options: SentinelOptions = {}): Promise<SentinelGroup> {
  const { sentinels: count = 3, replicas = 1, password } = options;
  const servers: LocalNode[] = [];
  const sentinels: LocalNode[] = [];
  const stop = async (): Promise<void> => {
    await Promise.all([...sentinels, ...servers].map((node) => node.stop()));
  };
  const master = (): Promise<LocalNode> =>
    waitFor(async () => {
      const asked = answering(sentinels).map((each) =>
        each.call<string[]>('SENTINEL', 'get-master-addr-by-name', NAME),
      );
      const ports = new Set((await Promise.all(asked)).map(([, port]) => Number(port)));
      return ports.size === 1 && answering(servers).find(({ port }) => ports.has(port));
    }, SLOW);
  const whenStable = async (): Promise<void> => {
    const isStable = async (): Promise<boolean> => {
      const leader = await master();
      const followers = answering(servers).filter((server) => server !== leader);
      const live = answering(sentinels);
      const checks = [
        ...followers.map((replica) => isInSync(replica, leader)),
        ...live.map(async (each) => (await countSound(each, 'slave')) >= followers.length),
        ...live.map(async (each) => (await countSound(each, 'sentinel')) >= live.length - 1),
      ];
      if (!(await Promise.all(checks)).every(Boolean)) return false;
      // After a full sync a master holds back its writes until the replica's first acknowledgement.
      await leader.call('PUBLISH', 'launcher', '');
      return (await leader.call<number>('WAIT', followers.length, 100)) >= followers.length;
    };
    await waitFor(isStable, { ...SLOW, message: 'the sentinels to settle' });
  };
  const failover = async (): Promise<LocalNode> => {
    const old = await master();
    await waitFor(() => answering(sentinels)[0]?.call('SENTINEL', 'FAILOVER', NAME), SLOW);
    return waitFor(async () => [await master()].find((now) => now !== old), SLOW);
  };

  try {
    const first = await startServer({ persistence: false, password });
    servers.push(first);
    for (let index = 0; index < replicas; index++) {
      const replica = await startServer({ persistence: false, password });
      servers.push(replica);
      await replica.call('REPLICAOF', first.host, first.port);
      await waitFor(() => isInSync(replica, first), SLOW);
    }
    while (sentinels.length < count) sentinels.push(await startSentinel(first, Math.floor(count / 2) + 1, options));
    await whenStable();
  } catch (error) {
    await stop();
    throw error;
  }
  const addresses = sentinels.map(({ host, port }) => ({ host, port }));
  return {
    name: NAME,
    servers,
    sentinels,
    options: { name: NAME, sentinels: addresses },
    master,
    failover,
    whenStable,
    stop,
  };
}
