import type { Bytes } from '../commands/bytes.js';
import type { Reply } from '../commands/reply.js';

/** How the caller holds the two RESP3 types that RESP2 spells as a string and an array. */
export interface Resp3Types {
  double(text: Bytes): Reply;
  map(pairs: Reply[]): Reply;
}

const SCORES = new Set(['zscore', 'zmscore', 'zincrby', 'zadd']);
const RANKS = new Set(['zrank', 'zrevrank']);
const RANGES = new Set(['zrange', 'zrevrange', 'zrangebyscore', 'zrevrangebyscore']);
const POPS = new Set(['zpopmin', 'zpopmax']);

function listsPairs(name: string, args: readonly Bytes[]): boolean {
  if (name === 'hrandfield' || name === 'zrandmember') return args.length === 3;
  return RANGES.has(name) ? args.slice(3).some((arg) => /^withscores$/i.test(arg)) : POPS.has(name);
}

/** The local tier answers in RESP2's shapes. This gives them RESP3's, and leaves a reply from Redis as it is. */
export function asResp3(name: string, args: readonly Bytes[], reply: Reply, types: Resp3Types): Reply {
  const score = (item: Reply): Reply => (typeof item === 'string' ? types.double(item) : item);
  if (SCORES.has(name)) return Array.isArray(reply) ? reply.map(score) : score(reply);
  if (!Array.isArray(reply) || Array.isArray(reply[0])) return reply;
  if (name === 'hgetall') return types.map(reply);
  if (RANKS.has(name)) return reply.map(score);
  if (!listsPairs(name, args)) return reply;
  const pairs: Reply[][] = [];
  for (let index = 0; index < reply.length; index += 2) {
    const value = reply[index + 1] ?? null;
    pairs.push([reply[index] ?? null, name === 'hrandfield' ? value : score(value)]);
  }
  return POPS.has(name) && args.length === 1 ? pairs.flat() : pairs;
}
