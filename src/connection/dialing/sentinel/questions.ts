// What a sentinel is asked, and how its replies are read.
import type { Redis, RedisOptions, SentinelAddress } from 'ioredis';
import { isReplyError } from '../../../commands/reply.js';
import { FallbackError } from '../../../errors.js';
import { type Address, mapAddress } from '../../settings.js';

export type Sentinel = Address & Pick<SentinelAddress, 'family'>;

/** A server that a sentinel named, and the role that it must say it has. */
export interface Candidate extends Address {
  role: 'master' | 'slave';
}

export interface SentinelAnswer {
  /** The best first. */
  candidates: Candidate[];
  /** The other sentinels that it knows, unless it was not asked or would not say. */
  others: (Sentinel & { connected: boolean })[] | undefined;
}

/** One entry of SENTINEL SLAVES or SENTINEL SENTINELS. */
interface Instance {
  ip: string;
  port: string;
  flags?: string;
}

async function list(sentinel: Redis, kind: 'slaves' | 'sentinels', name: string): Promise<Instance[]> {
  const entries = await sentinel.call('sentinel', kind, name);
  return (Array.isArray(entries) ? entries : []).map(
    (fields): Instance =>
      Object.fromEntries(
        fields.flatMap((field: string, index: number) => (index % 2 === 0 ? [[field, fields[index + 1]]] : [])),
      ) as Instance,
  );
}

function addressOf({ ip, port }: Instance, { natMap }: RedisOptions): Address {
  return mapAddress(natMap, { host: ip, port: Number(port) });
}

/** Those that `preferredSlaves` picks come first, and the rest in random order. */
function byPreference(replicas: Instance[], { preferredSlaves = [] }: RedisOptions): Instance[] {
  if (replicas.length === 0) return [];
  const picks = [typeof preferredSlaves === 'function' ? preferredSlaves(replicas) : preferredSlaves].flat();
  const rankOf = ({ ip, port }: Instance): number => {
    const pick = picks.find((each) => each?.ip === ip && String(each.port) === port);
    return pick ? ((pick as { prio?: number }).prio ?? 1) : 2 ** 32 + Math.random();
  };
  const ranked = replicas.map((replica) => ({ replica, rank: rankOf(replica) }));
  return ranked.sort((a, b) => a.rank - b.rank).map(({ replica }) => replica);
}

function wrongName(name: string): Error {
  return new FallbackError(
    'INVALID_OPTION',
    `it watches no master named ${JSON.stringify(name)}. Check the name option`,
  );
}

async function findCandidates(sentinel: Redis, options: RedisOptions): Promise<Candidate[]> {
  const { name = '', role = 'master' } = options;
  const listed = role === 'master' ? [] : await list(sentinel, 'slaves', name);
  const live = listed.filter(({ flags }) => flags && !/disconnected|s_down|o_down/.test(flags));
  const replicas = byPreference(live, options).map(
    (each): Candidate => ({ ...addressOf(each, options), role: 'slave' }),
  );
  if (role === 'slave') return replicas;
  const master = await sentinel.call('sentinel', 'get-master-addr-by-name', name);
  if (!Array.isArray(master)) throw wrongName(name);
  return [...replicas, { ...addressOf({ ip: master[0], port: master[1] }, options), role: 'master' }];
}

function explain(error: Error, name: string): Error {
  if (!isReplyError(error)) return error;
  if (/No such master/.test(error.message)) return wrongName(name);
  if (error.message.startsWith('NOPERM')) return new FallbackError('INVALID_OPTION', error.message);
  if (!/unknown command/i.test(error.message)) return error;
  return new FallbackError('INVALID_OPTION', 'it is not a sentinel. Sentinels mostly listen on port 26379');
}

export async function askSentinel(sentinel: Redis, options: RedisOptions): Promise<SentinelAnswer> {
  const { name = '', updateSentinels = true } = options;
  const [candidates, others] = await Promise.all([
    findCandidates(sentinel, options).catch((error) => Promise.reject(explain(error, name))),
    updateSentinels ? list(sentinel, 'sentinels', name).catch(() => undefined) : undefined,
  ]);
  const describe = (other: Instance) => ({
    ...addressOf(other, options),
    connected: !other.flags?.includes('disconnected'),
  });
  return { candidates, others: others?.filter(({ ip, port }) => ip && port).map(describe) };
}

/** The role that a server says it has. One that will not say is taken at the sentinel's word. */
export async function askRole(server: Redis): Promise<string | undefined> {
  const info = await server
    .call('info', 'replication')
    .catch((error) => (isReplyError(error) ? '' : Promise.reject(error)));
  return /^role:(\w+)/m.exec(String(info))?.[1];
}
