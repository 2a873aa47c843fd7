import type { Reply } from './reply.js';

/** Which server a node runs. The local tier speaks as that server does. */
export interface Server {
  readonly name: 'redis' | 'valkey';
  /** Two digits for each part: 7.0.15 is 70015. */
  readonly version: number;
}

/** The first versions, of Redis and of Valkey, that have each thing. Valkey began as Redis 7.2. */
const SINCE = {
  redis62: [60200, 0],
  redis70: [70000, 0],
  redis72: [70200, 0],
  hscanWithoutValues: [70400, 80000],
  zscanWithoutScores: [Infinity, 80000],
  lremNegatesCount: [70400, 80000],
  unsignedCursor: [70400, 80000],
  bitcountChecksFirst: [70400, 80000],
  bitcountWithoutEnd: [Infinity, 80000],
  fieldDeadlines: [70400, 90000],
  /** Options that are newer than the local tier. */
  laterOptions: [80000, 80100],
} as const;

export type Feature = keyof typeof SINCE;

/** A server that was never seen is taken to have everything: a false error is worse than a dead letter. */
export function has(server: Server | undefined, feature: Feature): boolean {
  return server === undefined || server.version >= SINCE[feature][server.name === 'redis' ? 0 : 1];
}

function toServer(name: Server['name'], text: Reply | undefined): Server | undefined {
  const parts = typeof text === 'string' ? /^(\d+)\.(\d+)\.(\d+)/.exec(text) : null;
  if (parts === null) return undefined;
  return { name, version: parts.slice(1).reduce((version, part) => version * 100 + Math.min(Number(part), 99), 0) };
}

/** Reads the reply to INFO, with its server section, or to HELLO. */
export function parseServer(reply: Reply): Server | undefined {
  if (Array.isArray(reply)) {
    const field = (name: string): Reply | undefined => reply.find((_, at) => at % 2 === 1 && reply[at - 1] === name);
    return toServer(field('server') === 'valkey' ? 'valkey' : 'redis', field('version'));
  }
  if (typeof reply !== 'string') return undefined;
  const version = (name: Server['name']) => toServer(name, new RegExp(`^${name}_version:(.*)`, 'm').exec(reply)?.[1]);
  return version('valkey') ?? version('redis');
}
