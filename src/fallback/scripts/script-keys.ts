import type { Bytes } from '../../commands/bytes.js';
import { isFinalReply, isOutageReply } from '../../commands/failure.js';
import type { Snapshot } from '../../commands/operation.js';
import { isReplyError, type Reply } from '../../commands/reply.js';
import { Request } from '../../commands/request.js';
import { isScript, scriptOf } from '../../commands/script.js';
import { has } from '../../commands/server.js';
import type { Memory } from '../../local/memory.js';
import { fromSnapshot } from '../../local/snapshot.js';
import type { Router } from '../../routing/router.js';
import type { Topology } from '../../routing/topology/topology.js';
import { now } from '../../time/clock.js';
import { queueMicrotask } from '../../time/timers.js';
import { FIELD_TTLS_LUA, toFieldDeadlines } from '../remembering/field-ttls.js';

/** A key is read after every call, so this bounds what a call costs: a string of 64 KiB, or 1,024 members. */
const MAX_BYTES = 65_536;
const MAX_MEMBERS = 1024;

/** Gives `[type, ttl, items, field TTLs]` for each key, or nil for one that is too large or of another type. */
const READ_KEYS = scriptOf(
  `${FIELD_TTLS_LUA}
local reads = {
  string = {'STRLEN', ${MAX_BYTES}, 'MGET'},
  hash = {'HLEN', ${MAX_MEMBERS}, 'HGETALL'},
  list = {'LLEN', ${MAX_MEMBERS}, 'LRANGE', 0, -1},
  set = {'SCARD', ${MAX_MEMBERS}, 'SMEMBERS'},
  zset = {'ZCARD', ${MAX_MEMBERS}, 'ZRANGE', 0, -1, 'WITHSCORES'},
}
local found = {}
for index, key in ipairs(KEYS) do
  local kind = redis.call('TYPE', key).ok
  local read = reads[kind]
  found[index] = kind == 'none' and {kind, -1, {}}
  if read and redis.call(read[1], key) <= read[2] then
    local items, bytes = redis.call(read[3], key, unpack(read, 4)), 0
    for _, item in ipairs(items) do bytes = bytes + #item end
    local fields = kind == 'hash' and ARGV[1] and field_ttls(key, items, 2) or {}
    found[index] = bytes <= ${MAX_BYTES} and {kind, redis.call('PTTL', key), items, fields}
  end
end
return found
`,
  true,
);

export interface ScriptKeysParts {
  topology: Topology;
  router: Router;
  memory: Memory;
}

/**
 * Remembers what scripts leave in their keys while Redis is healthy, so that a limiter's count carries into an outage.
 * A script's reply does not tell, so one read for each slot follows the scripts of a turn, in the same batch.
 */
export class ScriptKeys {
  readonly #parts: ScriptKeysParts;
  /** By slot and key: whether a script may change it, so that what memory holds is wrong unless it is read. */
  readonly #wanted = new Map<number, Map<Bytes, boolean>>();

  constructor(parts: ScriptKeysParts) {
    this.#parts = parts;
  }

  beforeSend({ slot, commands, parts, lease }: Request): void {
    for (const { spec, keys } of commands) {
      // Limiters that use no script slide their window in a transaction, whose replies tell only a count.
      const slides = parts !== undefined && !lease && spec.name === 'zremrangebyscore';
      if (!(isScript(spec) || slides) || keys.length === 0) continue;
      // On a connection of its own, a script could be overtaken by the read.
      if (lease) {
        for (const key of keys) this.#parts.memory.forget(key);
        continue;
      }
      if (this.#wanted.size === 0) queueMicrotask(() => this.#readAll());
      const wanted = this.#wanted.get(slot) ?? new Map<Bytes, boolean>();
      for (const key of keys) wanted.set(key, !slides || wanted.get(key) === true);
      this.#wanted.set(slot, wanted);
    }
  }

  #readAll(): void {
    const wanted = [...this.#wanted];
    this.#wanted.clear();
    for (const [slot, keys] of wanted) this.#read(slot, keys);
  }

  #read(slot: number, keys: Map<Bytes, boolean>): void {
    const { topology, router, memory } = this.#parts;
    const owner = topology.owners[slot];
    if (!owner?.usable) return;
    const askedAt = now();
    const request = Request.script(
      READ_KEYS,
      [...keys.keys()],
      has(owner.server, 'fieldDeadlines') ? ['fields'] : [],
      slot,
    );
    void router.ask(owner, request);
    // These take the promise's place, which would settle only after the replies to later commands had been learned.
    request.resolve = (found: Reply[]) => this.#learn(keys, found, askedAt);
    request.reject = (error) => {
      // When an outage begins, the last count is the best that there is.
      if (!isReplyError(error) || isOutageReply(error)) return;
      for (const [key, changed] of keys) if (changed) memory.forget(key);
      if (!isFinalReply(error)) return;
      const message = `What scripts write is not remembered, so their counts start from zero in an outage: ${error.message}`;
      topology.report('scripts', new Error(message, { cause: error }));
    };
  }

  #learn(keys: Map<Bytes, boolean>, found: Reply[], askedAt: number): void {
    const { memory } = this.#parts;
    for (const [index, [key, changed]] of [...keys].entries()) {
      if (changed || found[index]) memory.forget(key);
      if (!Array.isArray(found[index])) continue;
      const [type, ttl, items, fields] = found[index] as [Snapshot['type'], number, Bytes[], Reply?];
      const deadline = ttl < 0 ? undefined : askedAt + Number(ttl);
      const entry = fromSnapshot({ key, type, items, deadline, fieldDeadlines: toFieldDeadlines(fields, askedAt) });
      entry.learnedAt = askedAt;
      memory.put(entry);
    }
  }
}
