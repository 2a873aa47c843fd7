import type { Bytes } from '../../commands/bytes.js';
import { MAX_OPERATION_ARGS, type Snapshot } from '../../commands/operation.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import type { Request, Source } from '../../commands/request.js';
import { has } from '../../commands/server.js';
import type { Memory } from '../../local/memory.js';
import { HashValue } from '../../local/values/hash.js';
import { now } from '../../time/clock.js';

/**
 * Lua: `field_ttls(key, items, stride)` gives each field that has a TTL, followed by it. The fields are every
 * `stride`th item. Where the server lacks HPTTL or denies it, that is none, and the error comes second.
 */
export const FIELD_TTLS_LUA = `
local function field_ttls(key, items, stride)
  local found = {}
  for first = 1, #items, 1000 * stride do
    local fields = {}
    for at = first, math.min(#items, first + 1000 * stride - 1), stride do fields[#fields + 1] = items[at] end
    local ttls = redis.pcall('HPTTL', key, 'FIELDS', #fields, unpack(fields))
    if ttls.err then return {}, ttls end
    for at, ttl in ipairs(ttls) do
      if ttl ~= -1 then found[#found + 1] = fields[at]; found[#found + 1] = ttl end
    end
  end
  return found
end
`;

const OF_ALL_FIELDS = `${FIELD_TTLS_LUA}
local found, refusal = field_ttls(KEYS[1], redis.call('HKEYS', KEYS[1]), 1)
return refusal or found
`;

/** Others may give a field a TTL without changing its value, so one in use is asked about again this often. */
const REFRESH = 8000;
const DENIED = /NOPERM|ACL|unknown (redis )?command/i;
/** Commands that teach a field's value and not its TTL. HSET is none of them: it removes the TTL. */
const TEACHING = new Set(['hget', 'hmget', 'hincrby', 'hincrbyfloat', 'hgetall']);

/** A node, or one link to it. */
type Channel = Pick<Source, 'server' | 'call'>;

/** Reads what `field_ttls` gave. A field that had just gone has a deadline in the past. */
export function toFieldDeadlines(ttls: Reply | undefined, askedAt: number): Snapshot['fieldDeadlines'] {
  if (!Array.isArray(ttls) || ttls.length === 0) return undefined;
  return Array.from({ length: ttls.length / 2 }, (_, at) => [String(ttls[2 * at]), askedAt + Number(ttls[2 * at + 1])]);
}

/** `undefined` stands for all of them. */
function fieldsOf({ spec, args }: Request): Bytes[] | undefined {
  return spec.name === 'hgetall' ? undefined : args.slice(1, spec.name === 'hmget' ? undefined : 2);
}

/** Where fields can expire, learns the TTLs of those that are remembered. It asks nothing of other servers. */
export class FieldTtls {
  readonly #memory: Memory;
  readonly #report: (error: Error) => void;
  /** Requests with a question right behind them, until they are answered. */
  readonly #followed = new WeakSet<Request>();
  #denied = false;

  constructor(memory: Memory, report: (error: Error) => void) {
    this.#memory = memory;
    this.#report = report;
  }

  /** The question travels in the request's batch, so the caller waits for nothing. */
  afterSend(request: Request, node: Channel): void {
    if (!this.#applies(node) || !(request.parts || TEACHING.has(request.spec.name))) return;
    for (const part of request.commands) if (this.#askIfNeeded(part, node)) this.#followed.add(part);
  }

  /** The reply may have shown that what was checked is out of date. */
  afterLearning(request: Request, link: Channel): void {
    if (!this.#applies(link) || !TEACHING.has(request.spec.name) || this.#followed.delete(request)) return;
    if (this.#hashOf(request.key)) this.#askIfNeeded(request, link);
  }

  #applies({ server }: Channel): boolean {
    return server !== undefined && has(server, 'fieldDeadlines') && !this.#denied;
  }

  #hashOf(key: Bytes | undefined): HashValue | undefined {
    const entry = key === undefined ? undefined : this.#memory.peek(key);
    return entry?.generation === 0 && entry.value instanceof HashValue ? entry.value : undefined;
  }

  #askIfNeeded(request: Request, channel: Channel): boolean {
    const { key } = request;
    if (key === undefined || !TEACHING.has(request.spec.name) || request.asking) return false;
    const [fields, askedAt] = [fieldsOf(request), now()];
    if (fields?.length === 0 || this.#hashOf(key)?.wasChecked(fields, askedAt - REFRESH)) return false;
    if (this.#memory.peek(key)?.value === null && !request.write) return false;
    // A script costs Redis more, so it is kept for fields that cannot be named, or are too many for one call.
    const named = fields !== undefined && fields.length <= MAX_OPERATION_ARGS ? fields : undefined;
    const answer = named
      ? channel.call('hpttl', key, 'FIELDS', `${named.length}`, ...named)
      : channel.call('eval', OF_ALL_FIELDS, '1', key);
    answer.then(
      (ttls) => this.#learn(key, named, ttls as Reply[], askedAt),
      (error: Error) => this.#fail(key, request, error),
    );
    return true;
  }

  #learn(key: Bytes, fields: Bytes[] | undefined, ttls: Reply[], askedAt: number): void {
    const hash = this.#hashOf(key);
    const entry = this.#memory.peek(key);
    if (hash === undefined || entry === undefined) return;
    const pairs = fields?.flatMap((field, at) => (ttls[at] === -1 ? [] : [field, ttls[at] ?? null])) ?? ttls;
    for (const [field, deadline] of toFieldDeadlines(pairs, askedAt) ?? []) {
      // The reply to a later command may have been learned first, so a deadline only ever comes closer.
      hash.setDeadline(field, Math.min(hash.deadlineOf(field), deadline));
    }
    hash.noteChecked(fields, askedAt);
    this.#memory.put(entry);
  }

  #fail(key: Bytes, request: Request, cause: Error): void {
    if (isReplyError(cause) && DENIED.test(cause.message)) {
      const message = 'A remembered hash field may be served after its TTL has run out. Allow HPTTL, HKEYS and EVAL.';
      if (!this.#denied) this.#report(new Error(`${message} Redis said: ${cause.message}`, { cause }));
      this.#denied = true;
      return;
    }
    // If the request itself was answered, it taught fields that may expire at any moment.
    if (!this.#followed.has(request) && this.#hashOf(key)?.wasChecked(fieldsOf(request), 0) === false) {
      this.#memory.forget(key);
    }
  }
}
