import { type Bytes, toText } from '../../commands/bytes.js';
import { type Reply, replyError } from '../../commands/reply.js';
import type { Server } from '../../commands/server.js';
import { MapReply, type ReplyFormat, toDouble } from '../../connection/resp/reply-parser.js';
import { formatScore } from '../../local/numbers/scores.js';
import { asResp3, type Resp3Types } from '../../local/resp3.js';
import type { ScriptValue } from '../../local/scripts/values.js';

const STATUSES = new Set('set setex psetex mset hmset ltrim lset rename type'.split(' '));
const SETS = new Set('smembers sinter sunion sdiff spop'.split(' '));

// `asResp3` only places what these give, so it need not be a reply.
const TYPES: Resp3Types = {
  double: (text) => ({ double: toDouble(text) }) as never,
  map: (pairs) => ({ map: pairs }) as never,
};

function givesStatus(name: string, args: Bytes[]): boolean {
  return STATUSES.has(name) && !(name === 'set' && args.slice(2).some((arg) => /^get$/i.test(arg)));
}

export function formatDouble(number: number, server: Server | undefined): Bytes {
  return Number.isNaN(number) ? 'nan' : formatScore(number, server);
}

/** A local command's reply as a script gets it from Redis. */
export function toScriptValue(name: string, args: Bytes[], reply: Reply, protocol: 2 | 3): ScriptValue {
  if (typeof reply === 'string' && givesStatus(name, args)) return { ok: reply };
  if (protocol === 2) return reply as ScriptValue;
  if (SETS.has(name) && Array.isArray(reply)) return { set: reply as Bytes[] };
  return asResp3(name, args, reply, TYPES) as ScriptValue;
}

/** A script's result as the reply parser would give it. */
export function toReply(value: ScriptValue, format: ReplyFormat, server: Server | undefined): Reply {
  if (typeof value === 'boolean') return format.resp3 ? value : Number(value);
  if (typeof value !== 'object' || value === null) return value;
  const all = (items: ScriptValue[]): Reply[] => items.map((item) => toReply(item, format, server));
  if (Array.isArray(value)) return all(value);
  if ('ok' in value) return value.ok;
  if ('err' in value) return replyError(toText(value.err));
  if ('set' in value) return all(value.set);
  if ('map' in value) return format.resp3 ? MapReply.from(all(value.map)) : all(value.map);
  if (format.resp3 && !format.stringNumbers) return value.double;
  return formatDouble(value.double, server);
}
