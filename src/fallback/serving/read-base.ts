import type { Bytes } from '../../commands/bytes.js';
import { isFinalReply } from '../../commands/failure.js';
import type { Snapshot } from '../../commands/operation.js';
import type { Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import { scriptOf } from '../../commands/script.js';
import { isError, toError } from '../../errors.js';
import type { Router } from '../../routing/router.js';
import type { Node } from '../../routing/topology/node.js';
import { now } from '../../time/clock.js';
import { FIELD_TTLS_LUA, toFieldDeadlines } from '../remembering/field-ttls.js';

/**
 * KEYS: the key, then marks. ARGV: a limit in bytes, then members. Of a value over the limit it gives the length, those
 * members, and one more that shows the key to exist.
 */
const READ_BASE = scriptOf(
  `${FIELD_TTLS_LUA}
local key, marks = KEYS[1], {}
for index = 2, #KEYS do marks[index - 1] = redis.call('GET', KEYS[index]) or '' end
local kind = redis.call('TYPE', key).ok
if kind == 'none' then return {kind, -1, {}, marks, {}} end
if kind == 'stream' then
  local last = redis.pcall('XREVRANGE', key, '+', '-', 'COUNT', 1)[1]
  return {kind, redis.call('PTTL', key), {last and last[1] or '0-0'}, marks, {}}
end
local reads = {
  string = {length = 'STRLEN', each = 1, all = {'MGET', key}},
  list = {length = 'LLEN', each = 32, all = {'LRANGE', key, 0, -1}},
  hash = {length = 'HLEN', each = 64, all = {'HGETALL', key}, one = 'HGET', any = 'HRANDFIELD'},
  set = {length = 'SCARD', each = 32, all = {'SMEMBERS', key}, one = 'SISMEMBER', any = 'SRANDMEMBER'},
  zset = {length = 'ZCARD', each = 64, all = {'ZRANGE', key, 0, -1, 'WITHSCORES'}, one = 'ZSCORE', any = 'ZRANDMEMBER'},
}
local read = reads[kind]
if not read then return false end
local ttl = redis.call('PTTL', key)
local size = kind ~= 'string' and redis.pcall('MEMORY', 'USAGE', key)
if type(size) ~= 'number' then size = redis.call(read.length, key) * read.each end
local function answer(items, ...)
  return {kind, ttl, items, marks, kind == 'hash' and field_ttls(key, items, 2) or {}, ...}
end
if size <= tonumber(ARGV[1]) then return answer(redis.call(unpack(read.all))) end

local items, absent = {}, {}
local function ask(member)
  local item = redis.call(read.one, key, member)
  if not item or item == 0 then absent[#absent + 1] = member return end
  items[#items + 1] = member
  if kind ~= 'set' then items[#items + 1] = item end
end
if read.one then
  for index = 2, #ARGV do ask(ARGV[index]) end
  local sample = redis.pcall(read.any, key)
  if type(sample) == 'string' then ask(sample) end
end
return answer(items, absent, redis.call(read.length, key))
`,
  true,
);

type Answer = [
  type: Snapshot['type'] | 'stream',
  ttl: number,
  items: Bytes[],
  marks: Bytes[],
  fieldTtls: Reply[],
  absent?: Bytes[],
  length?: number,
];

export interface Question {
  key: Bytes;
  slot: number;
  /** Read together with the value, to say which pending writes it already includes. */
  marks: Bytes[];
  maxBytes: number;
  /** What to ask of a value that is larger than that. */
  members: Bytes[];
}

export interface Base {
  /** Of a stream it holds only the last id, which no record keeps. */
  snapshot: Snapshot | (Omit<Snapshot, 'type'> & { type: 'stream' });
  askedAt: number;
  marks: Map<Bytes, Bytes>;
  /** Only if the snapshot is a part: the length of the whole. */
  length: number | undefined;
}

/** Gives `null` if the node will never give the value, and `undefined` if it could not just now. */
export async function readBase(router: Router, node: Node, question: Question): Promise<Base | null | undefined> {
  const { key, slot, marks: names, maxBytes, members } = question;
  const askedAt = now();
  const request = Request.script(READ_BASE, [key, ...names], [`${maxBytes}`, ...members], slot);
  // Whatever stops the source from answering, the tiers below it still can.
  const reply = await router.ask(node, request).catch(toError);
  if (isError(reply)) return isFinalReply(reply) ? null : undefined;
  if (!Array.isArray(reply)) return null;
  const [type, ttl, items, marks, fieldTtls, absent, length] = reply as Answer;
  const deadline = ttl < 0 ? undefined : askedAt + Number(ttl);
  return {
    snapshot: { key, type, items, absent, deadline, fieldDeadlines: toFieldDeadlines(fieldTtls, askedAt) },
    askedAt,
    marks: new Map(names.map((name, index) => [name, marks[index] ?? ''])),
    length: length === undefined ? undefined : Number(length),
  };
}
